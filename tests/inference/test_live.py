import itertools
import logging
import time
from dataclasses import replace

import numpy as np
import pytest
import torch

import sepnet
from sepnet.data.audio import find_audio, read_audio, resample
from sepnet.data.audio.windowing import Windows
from sepnet.frontend import STFT
from sepnet.inference.diarization.voices import Voices
from sepnet.inference.enrolment import template_of
from sepnet.inference.live.tracker import Tracker
from sepnet.metrics import assign, si_sdr
from sepnet.models import Grouping, Separator
from sepnet.models.coherence import incremental
from testbed.dialogues import dialogues
from testbed.strangers import Strangers
from testbed.streaming import alternating, shares


@pytest.fixture(scope="module")
def model():
    return sepnet.create("coherence")


def live(model, audio, rate=16000, sizes=None, **settings):
    stream, parts, start = sepnet.stream(model, rate, **settings), [], 0
    for size in itertools.cycle(sizes or [audio.shape[-1]]):
        parts.append(stream.feed(audio[..., start : start + size]))
        start += size
        if start >= audio.shape[-1]:
            return torch.cat([*parts, stream.flush()], -1)


def gain(sources, mixture):
    wanted = mixture.references[: mixture.targets]
    return float((si_sdr(sources[assign(sources, wanted)], wanted) - si_sdr(mixture.audio, wanted)).mean())


class Crossover(Separator):
    """Parts the sound at 1 kHz, and gives the two parts in another order each time."""

    def __init__(self, pause=0.0):
        super().__init__()
        self.sample_rate, self.frontend, self.pause, self.calls = 16000, STFT(16000), pause, 0

    def group(self, mixture):
        time.sleep(self.pause)
        self.calls += 1
        low = (
            (self.frontend.frequencies < 1000).float()[:, None].expand(-1, self.frontend.frame_count(mixture.shape[-1]))
        )
        return Grouping(torch.stack([low, 1 - low])[None].roll(self.calls, 1))


def test_windows_are_the_slices_that_their_spans_name():
    sound, spans = torch.arange(100.0), [(0, 4), (0, 9), (3, 9), (9, 40), (30, 99), (98, 500)]
    windows = Windows(iter(spans))
    found = [window for block in sound.split([0, 3, 1, 50, 0, 46]) for window in windows.feed(block)]
    assert [window.tolist() for window in found] == [sound[start:stop].tolist() for start, stop in spans[:-1]]
    assert windows.rest().tolist() == [98, 99]


def test_with_every_frame_revised_the_incremental_network_is_the_whole_one(model, two_voices, monkeypatch):
    monkeypatch.setattr(incremental, "_REVISED", 1000)
    channels, sound = incremental.IncrementalChannels(model.channels), 10 * two_voices.audio
    channels(sound[:, :8192], 0)
    torch.testing.assert_close(vars(channels(sound, 0)), vars(model.channels(sound)), atol=1e-3, rtol=1e-3)


def test_the_incremental_network_stays_near_the_whole_one_as_its_window_slides(model, two_voices):
    channels, sound = incremental.IncrementalChannels(model.channels), two_voices.audio / two_voices.audio.std()
    for frame in range(10, 121, 5):
        first = max(0, frame - 100)
        cells = channels(window := sound[:, 256 * first : 256 * frame], first)
    whole = model.channels(window)
    likeness = torch.cosine_similarity(cells.features, whole.features, dim=2)
    assert (likeness * whole.power).sum() > 0.9 * whole.power.sum()


@pytest.mark.parametrize(("rate", "channels"), [(16000, 1), (8000, 1), (44100, 2), (22051, 1)])
def test_the_cut_changes_nothing_and_the_sources_add_up(model, two_voices, rate, channels):
    audio = resample(two_voices.audio[:, :24000], 16000, rate) * torch.tensor([[1.0], [0.5]])[:channels] + 0.01
    whole = live(model, audio, rate)
    assert whole.shape == (2, *audio.shape)
    assert torch.equal(live(model, audio, rate, [0, 1, 700, 0, 9001, 33]), whole)
    torch.testing.assert_close(whole.sum(0), audio, atol=1e-5, rtol=0)


def test_the_background_takes_an_offset(model, real_data):
    speech = read_audio(find_audio(real_data / "speech" / "bdl" / "test")[0])[0][:, :32000]
    offsets = live(model, speech + 0.2)[:, 0, 16000:].mean(-1)
    assert offsets.tolist() == pytest.approx([0, 0.2], abs=0.01)


@pytest.mark.parametrize(("rate", "latency"), [(16000, 0.2), (7350, 0.064), (11025, 0.5)])
def test_no_sample_waits_for_or_depends_on_sound_later_than_the_latency(model, two_voices, rate, latency):
    audio, stream, given = resample(two_voices.audio[:, :16000], 16000, rate), sepnet.stream(model, rate, latency), []
    for received, sample in enumerate(audio.T, 1):
        given.append(stream.feed(sample).shape[-1] + (given[-1] if given else 0))
        assert received - given[-1] <= stream.latency * rate
    assert latency - 0.016 < stream.latency <= latency

    change = int(0.7 * rate)
    changed = torch.cat([audio[:, :change], 100 * torch.randn(1, rate)], 1)
    safe = change - int(stream.latency * rate)
    assert torch.equal(*(live(model, sound, rate, latency=latency)[..., :safe] for sound in (audio, changed)))


@pytest.mark.parametrize(("log_odds", "outputs"), [([[0.5], [4.0]], [1, 0]), ([[6.4], [9.0]], [0, 1])])
def test_only_a_doubtful_sound_that_came_first_gives_way_to_a_talker(model, log_odds, outputs):
    tracker, directions = Tracker(model, 2), np.eye(128)[:2, None]
    for steps in range(4, 40, 2):
        power = np.stack([np.ones(steps), np.arange(steps) >= 6])
        talkers = np.eye(3)[power.sum(0).astype(int)]
        voices = Voices(directions.repeat(steps, 1), power, power * log_odds, None, talkers, None)
        members, allocation = tracker(voices, 0)
    assert allocation.outputs[members[:, -1].argmax(1)].tolist() == outputs


@pytest.mark.parametrize(("p_overlap", "talkers"), [(0.05, 1), (0.7, 2)])
def test_a_likely_overlap_parts_two_like_voices_in_their_first_second(model, p_overlap, talkers):
    prints = (np.eye(128)[0] + 0.5 * np.eye(128)[1:3])[:, None].repeat(10, 1)
    power, p_count = np.ones((2, 10)), np.array([[0, 1 - p_overlap, p_overlap]] * 10)
    allocation = Tracker(model, 2)(Voices(prints, power, power, None, p_count, None), 0)[1]
    assert len(allocation.outputs) == talkers


@pytest.mark.parametrize("outputs", [[0, 1], [1, 0]])
def test_like_voices_stay_in_the_outputs_that_have_had_their_speech(model, outputs):
    tracker, power, p_count = Tracker(model, 2), np.ones((2, 10)), np.eye(3)[[2] * 10]
    prints = (np.eye(128)[0] + 0.5 * np.eye(128)[1:3])[:, None].repeat(10, 1)
    voices = Voices(prints, power, power, None, p_count, None)
    tracker(voices, 0)
    members, allocation = tracker(voices, 0, np.eye(2)[outputs, None].repeat(10, 1))
    assert allocation.outputs[members[:, -1].argmax(1)].tolist() == outputs


@pytest.mark.parametrize("latency", [0.064, 0.2, 4.0])
def test_the_tracker_is_told_which_output_has_had_each_voice(model, two_voices, latency, monkeypatch):
    told, call = [], Tracker.__call__
    monkeypatch.setattr(Tracker, "__call__", lambda *args: told.append(args[-1]) or call(*args))
    live(model, two_voices.audio.repeat(1, 8)[:, : round(16000 * (3 + 2 * latency))], latency=latency)
    given = told[-2]  # (unit, step, output)
    assert given[:, 0].sum(-1) == pytest.approx(1, abs=1e-3)
    assert not given[:, -1].any()
    assert sorted(given.sum(1).argmax(1)) == [0, 1]


def test_a_stranger_is_not_joined_to_the_wanted_voice_for_want_of_evidence():
    model, (wanted, other) = sepnet.create("coherence"), np.eye(128)[:2]
    model.remember(torch.from_numpy(wanted))
    prints = np.stack([wanted] * 12 + [0.3 * wanted + 0.95 * other] * 12)[None]
    power, talkers = np.ones((1, 24)), np.eye(3)[[1] * 24]
    members, allocation = Tracker(model, 2)(Voices(prints, power, power, None, talkers, None), 0)
    assert allocation.outputs[members[0, [0, -1]].argmax(1)].tolist() == [0, 1]


def test_a_newcomer_gets_an_output_within_seconds_after_half_an_hour(model):
    chance, tracker = np.random.default_rng(0), Tracker(model, 2)
    moods = (0.15 * chance.normal(size=(1400, 8)) @ np.eye(128)[2:10]).repeat(
        20, 0
    )  # so one voice fills the summary with groups
    prints = np.eye(128)[0] + moods + 0.1 * chance.normal(size=moods.shape)
    prints[-100:, :2] += [-0.7, 0.95]
    power, talkers = np.ones((1, 40)), np.eye(3)[[1] * 40]
    for start in range(0, len(prints) - 39, 20):
        members, allocation = tracker(
            Voices(prints[None, start : start + 40], power, power, None, talkers, None), start
        )
    assert allocation.outputs[members[0, -1].argmax()] == 1


def test_a_voice_that_is_remembered_late_and_does_not_come_is_told(two_voices, caplog):
    model = sepnet.create("coherence")
    stream = sepnet.stream(model, 16000, latency=0.5)
    stream.feed(torch.zeros(0))
    model.remember(-template_of(model, two_voices.references[0]))
    stream.feed(two_voices.references[0].repeat(1, 3))
    assert caplog.text.count("the wanted voice has not been found") == 1


def test_autocast_changes_nothing(model, two_voices):
    with torch.autocast("cpu"):
        sources = live(model, two_voices.audio[:, :8000])
    assert torch.equal(sources, live(model, two_voices.audio[:, :8000]))


def test_two_voices_are_parted_nearly_as_in_a_file(model, two_voices):
    assert gain(live(model, two_voices.audio), two_voices) > 6


def test_sounds_that_are_no_speech_are_parted(model):
    parts = alternating()
    late = slice(16000, None)
    found = shares(live(model, parts.sum(0))[:, 0, late], parts[:, late])
    assert found.argmax(1).tolist() in ([0, 1], [1, 0]) and found.amax(1).min() > 0.8


def test_a_model_with_no_order_is_kept_in_one():
    times = torch.arange(3 * 48000) / 48000
    tones = torch.sin(2 * torch.pi * torch.tensor([[300.0], [3000.0]]) * times)
    sources = live(Crossover(), tones.sum(0), 48000)[:, 0]
    assert si_sdr(sources[assign(sources, tones)], tones).min() > 30


@pytest.mark.parametrize(
    ("name", "settings", "outputs"),
    [
        ("coherence", {"streams": "auto"}, 5),
        ("coherence", {"pitch_range": [160, 300]}, 2),
        ("coherence", {"spatial": True}, 2),
        ("coherence_untrained", {}, 2),
        ("oscillator", {}, 2),
        ("oscillator_learned", {}, 2),
        ("binaural", {}, 4),
    ],
)
def test_every_separator_is_served(name, settings, outputs, two_voices):
    low, high = two_voices.references[:, 0, :20000]
    stereo = torch.stack([low + high.roll(8), low.roll(8) + high])
    stereo[:, 9000:14000] = 0
    sources = live(sepnet.create(name, **settings), stereo, latency=0.5)
    assert len(sources) == outputs
    torch.testing.assert_close(sources.sum(0), stereo, atol=1e-4, rtol=0)


def test_a_trained_model_keeps_its_order(fhmm_checkpoint, two_voices):
    sources = live(sepnet.load(fhmm_checkpoint), two_voices.audio)
    assert (si_sdr(sources, two_voices.references) > 4).all()


def test_a_model_that_cannot_keep_up_says_so(caplog):
    with caplog.at_level(logging.WARNING, "sepnet"):
        live(Crossover(pause=0.2), torch.randn(4000), latency=0.048)
    assert len(caplog.records) == 1 and "cannot keep up" in caplog.text


def test_it_says_so_again_after_it_has_caught_up(caplog):
    slow = Crossover()
    stream = sepnet.stream(slow, 16000, latency=0.5)
    for _ in range(2):
        slow.pause = 0
        while stream.feed(torch.randn(6400)).shape[-1] == 0 or stream.behind:
            pass
        slow.pause = 1.0
        stream.feed(torch.randn(6400))
    assert caplog.text.count("cannot keep up") == 2


def test_an_empty_block_says_nothing_of_the_sound(model, two_voices):
    stream, stereo = sepnet.stream(model, 16000), two_voices.audio[:, :8000].repeat(2, 1)
    assert stream.feed(np.zeros(0)).numel() == 0
    parts = [stream.feed(stereo), stream.feed(torch.zeros(0)), stream.flush()]
    torch.testing.assert_close(torch.cat(parts, -1), live(model, stereo), atol=0, rtol=0)
    with pytest.raises(sepnet.SepnetError, match="no channels"):
        sepnet.stream(model, 16000).feed(np.zeros((0, 2)))


def bytes_in(value, seen):
    if id(value) in seen or isinstance(value, type) or (torch.is_tensor(value) and value.is_mkldnn):
        return 0
    seen[id(value)] = value
    if isinstance(value, torch.Tensor | np.ndarray):
        return value.untyped_storage().nbytes() if torch.is_tensor(value) else value.nbytes
    parts = value if isinstance(value, list | tuple | dict) else getattr(value, "__dict__", ())
    return sum(bytes_in(part, seen) for part in (parts.values() if isinstance(parts, dict) else parts))


def test_memory_is_flat(model, two_voices):
    stream, sizes = sepnet.stream(model, 16000, latency=1.0), []
    for _ in range(3):
        for _ in range(10):
            stream.feed(two_voices.audio[:, :12800])
        sizes.append(bytes_in(stream, {}))
    assert sizes[2] - sizes[0] < 100_000  # the summary of the talkers may still fill; 16 s of sound would be 1 MB


def test_a_buffer_may_be_used_again(model, two_voices):
    stream, buffer, parts = sepnet.stream(model, 16000), np.zeros(800, "float32"), []
    for block in two_voices.audio[0, :8000].split(800):
        buffer[:] = block.numpy()
        parts.append(stream.feed(torch.from_numpy(buffer)))
    torch.testing.assert_close(torch.cat([*parts, stream.flush()], -1).sum(0), two_voices.audio[:, :8000])


def test_mistakes_are_named_and_leave_the_stream_as_it_was(model, two_voices):
    for name, message in ("oracle", "references"), ("onsets", "does not separate"):
        with pytest.raises(sepnet.SepnetError, match=message):
            sepnet.stream(sepnet.create(name), 16000)
    for name, message in ("fhmm", "untrained"), ("binaural", "two channels"):
        with pytest.raises(sepnet.SepnetError, match=message):
            sepnet.stream(sepnet.create(name), 16000).feed(torch.zeros(1, 0))
    for latency in 0.01, 200, "low", float("nan"):
        with pytest.raises(sepnet.SepnetError, match="latency must be"):
            sepnet.stream(model, 16000, latency)

    stream, audio = sepnet.stream(model, 16000), two_voices.audio[:, :8000]
    first = stream.feed(audio[:, :5000])
    bad = {"NaN": audio * torch.nan, "channels": audio.repeat(2, 1), "floats": audio.short(), "shape": audio[None]}
    for message, block in bad.items():
        with pytest.raises(sepnet.SepnetError, match=message):
            stream.feed(block)
    assert torch.equal(torch.cat([first, stream.feed(audio[:, 5000:]), stream.flush()], -1), live(model, audio))
    assert stream.flush().shape == sepnet.stream(model, 16000).flush().shape == (2, 1, 0)
    with pytest.raises(sepnet.SepnetError, match="flushed"):
        stream.feed(audio)


def test_real_pairs_lose_little_once_both_have_been_heard(model, real_data):
    losses = []
    for mixture in Strangers(real_data, False, 5).unknown_pair("MF"):
        late = replace(mixture, references=mixture.references[..., 16000:])
        whole, streamed = sepnet.separate(model, mixture.audio, 16000), live(model, mixture.audio)
        losses.append(gain(whole[..., 16000:], late) - gain(streamed[..., 16000:], late))
    assert np.median(losses) < 1


def test_a_talker_keeps_their_output_through_turns_and_a_long_pause(model, real_data):
    talk = next(dialogues(Strangers(real_data, False, None).everyone(), 1, seconds=20))
    pause = torch.zeros(1, 8 * 16000)
    sources = live(model, torch.cat([talk.audio, pause, talk.audio], 1), latency=0.5)
    before, after = sources[..., : talk.audio.shape[1]], sources[..., -talk.audio.shape[1] :]
    assert talk.in_right_file(before) > 0.85 and talk.in_right_file(after) > 0.85
    assert assign(before, talk.references) == assign(after, talk.references)


def test_the_wanted_voice_comes_first_and_alone(real_data):
    def said(name):
        return torch.cat([read_audio(file)[0] for file in find_audio(real_data / "readers" / name)], 1)

    model, wanted, other = sepnet.create("coherence"), said("ls121"), said("ls1089")[:, :64000]
    model.remember(template_of(model, wanted[:, 64000:]))
    sources = live(model, torch.cat([other, wanted[:, :64000]], 1))
    first = sources[0, 0].view(16, -1).square().sum(1) / sources.sum(0).view(16, -1).square().sum(1)  # by half seconds
    assert first[:8].max() < 0.05
    assert first[11:].min() > 0.9  # a new voice is known after 1.5 s, and never lost again
