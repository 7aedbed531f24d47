import json

import mir_eval
import numpy as np
import parselmouth
import pytest
import torch
from parselmouth.praat import call

import sepnet
from sepnet.data.audio import resample, write_audio
from sepnet.data.scenes.synthetic import tone_bursts
from sepnet.frontend import OnsetFilter
from sepnet.inference.segmenting import segment_blocks
from sepnet.metrics import boundary_scores
from sepnet.models.onsets import boundaries
from testbed.detectors import detector, scores

ONSETS = [0.2, 0.55, 0.8, 1.3]
MELODY = tone_bursts([400, 3000, 900, 1800], ONSETS, 0.15, 1.7)[None]
NAMES = ["onsets", "onsets_paper", "onsets_speech"]


def test_the_filter_crosses_zero_at_23_39_ms():
    onset_filter = OnsetFilter()
    response = onset_filter(torch.ones(400))
    assert onset_filter.zero_crossing == pytest.approx(0.02339, abs=1e-5)
    assert response.argmax() == 46 and response[-1].abs() < 1e-5


@pytest.mark.parametrize("name", NAMES[:2])
def test_onsets_and_their_bands(name):
    model = sepnet.create(name)
    result = model(resample(MELODY, 16000, model.sample_rate)[None])
    assert result.boundaries[0].tolist() == pytest.approx(ONSETS, abs=0.015)
    low, high = (np.median(segment.bands) for segment in result.segments[0][:2])
    assert low < 800 and high > 2000


@pytest.mark.parametrize("name", NAMES)
def test_level_silence_and_steady_noise(name):
    detect = detector(name)
    assert detect(MELODY / 100, 16000) == pytest.approx(detect(MELODY, 16000), abs=0.001)
    assert detect(0 * MELODY, 16000) == []
    in_steady_noise = [time for time in detect(torch.randn(1, 96000), 16000) if time > 0.1]
    assert bool(in_steady_noise) == (name == "onsets_paper")  # which measures absolute change, and so hears it flicker


@pytest.mark.parametrize("name", NAMES[1:])
def test_blocks_give_the_same_spikes_as_the_whole(name):
    model, audio, state, parts = sepnet.create(name), MELODY[None], None, []
    blocks = audio.tensor_split([1, 3000, 3333, 20000], dim=-1)
    for block in blocks:
        maps, state = model.feed(block, state, last=block is blocks[-1])
        parts.append(torch.stack(list(maps)))
    assert torch.equal(torch.cat(parts, -1), torch.stack(list(model(audio).maps))) and parts[-1].any()


@pytest.mark.parametrize("rule", [boundaries.peaks, boundaries.first_crossings])
def test_boundaries_do_not_depend_on_the_blocks_that_are_searched(rule, monkeypatch):
    counts = torch.poisson(torch.full((3000,), 0.3))
    whole = rule(counts, 4, 11, 7)
    monkeypatch.setattr(boundaries, "_STEPS_AT_ONCE", 50)
    assert rule(counts, 4, 11, 7) == whole and len(whole) > 20


def test_a_stream_gives_the_segments_of_one_call():
    model, audio = sepnet.create("onsets_paper"), MELODY.repeat(1, 8)
    assert (
        segment_blocks(model, audio.split(50_000, 1), 16000, audio.shape[1]).segments == model(audio[None]).segments[0]
    )


def test_scores_are_mir_evals():
    generator = np.random.default_rng(0)
    for count in range(1, 40):
        estimated, reference = np.sort(generator.random(count)), np.sort(generator.random(20))
        assert tuple(boundary_scores(estimated, reference).values()) == pytest.approx(
            mir_eval.onset.f_measure(reference, estimated)
        )


def test_segment_writes_files_that_praat_opens(cli, tmp_path):
    write_audio(tmp_path / "tune.wav", torch.cat([MELODY] * 8, 1), 16000)  # longer than one piece
    cli("segment", tmp_path / "tune.wav", "-o", tmp_path)
    times = np.loadtxt(tmp_path / "tune" / "onsets.txt")
    assert times == pytest.approx([1.7 * n + onset for n in range(8) for onset in ONSETS], abs=0.015)
    grid = parselmouth.read(str(tmp_path / "tune" / "segments.TextGrid"))
    assert call(grid, "Get number of intervals", 1) == 33
    assert call(grid, "Get start time of interval", 1, 3) == pytest.approx(times[1], abs=1e-4)
    assert np.loadtxt(tmp_path / "tune" / "segments.txt", usecols=0) == pytest.approx(times, abs=1e-4)


def test_evaluate_scores_against_label_files(cli, tmp_path):
    write_audio(tmp_path / "data" / "tune.wav", MELODY, 16000)
    (tmp_path / "data" / "tune.txt").write_text("0.2\n0.55\n0.8\n1.05\n1.3\n")
    cli("evaluate", "--data", tmp_path / "data", "-o", tmp_path, "model=onsets", "examples=0")
    metrics = json.loads((tmp_path / "summary.json").read_text())["metrics"]
    assert (metrics["precision"]["mean"], metrics["recall"]["mean"]) == (1, 0.8)


def test_real_drums(real_data):
    files = sorted((real_data / "onsets" / "drums").glob("*.flac"))[1::2]
    assert scores(detector("onsets"), files, 0.05)["f_measure"]["mean"] > 0.92


def hits(times, rate, duration=3.0):
    age = torch.arange(round(duration * rate)) / rate - torch.tensor(times)[:, None]
    return 0.3 * (torch.randn(age.shape) * torch.exp(-age.abs() / 0.04) * (age >= 0)).sum(0, keepdim=True)


@pytest.mark.parametrize("rate", [16000, 44100])
@pytest.mark.parametrize("background", [0, 1e-3, 3e-2])
@pytest.mark.parametrize("times", [[1.0, 2.0], [0.0, 1.0, 2.0], [1.0, 2.98]])
def test_only_true_onsets_from_the_first_sample_to_the_last(rate, background, times):
    sound = hits(times, rate) + 0.3 * background * torch.randn(3 * rate)
    assert detector("onsets")(sound, rate) == pytest.approx(times, abs=0.02)


def test_a_sound_cut_off_by_the_end_has_no_boundary_there():
    tone = torch.sin(2 * torch.pi * 500 * torch.arange(24000) / 24000)[None]
    padded = torch.stack([torch.nn.functional.pad(tone, (0, 9000)), hits([0.5], 24000, 1.375)])
    first, second = sepnet.create("onsets")(padded, torch.tensor([24000, 33000])).boundaries
    assert first.tolist() == pytest.approx([0], abs=0.015) and second.tolist() == pytest.approx([0.5], abs=0.015)


def test_neither_an_encoders_lead_in_nor_an_offset_is_an_onset():
    floor = 0.006 * torch.randn(3 * 44100) * (torch.arange(3 * 44100) > 3000)
    for background in floor, 0.3:
        assert detector("onsets")(hits([1.0, 2.0], 44100) + background, 44100) == pytest.approx([1, 2], abs=0.02)
