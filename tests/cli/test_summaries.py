"""What `sepnet separate` says of a recording: its line, its turns and its time line."""

import json
import re

import parselmouth
import pytest
import torch
from parselmouth.praat import call

import sepnet
from sepnet.cli import main
from sepnet.data.audio import read_audio, resample, write_audio
from sepnet.data.labels.turns import write_turns
from sepnet.data.scenes.synthetic import voice
from sepnet.inference.enrolment import enrol, template_of
from sepnet.metrics import si_sdr, snr
from sepnet.models import Grouping, TemporalCoherence
from sepnet.report.timeline import clock
from testbed import streaming
from testbed.dialogues import Conversation, read_rttm
from testbed.strangers import Strangers

RATE = 16000


@pytest.fixture
def separate(capsys, tmp_path):
    """Returns the result, with what was printed, and the sources."""

    def run(audio, *arguments):
        write_audio(tmp_path / "talk.wav", audio, RATE)
        assert main([*map(str, ("separate", tmp_path / "talk.wav", "-o", tmp_path, *arguments))]) == 0
        printed = "".join(capsys.readouterr())
        result = json.loads((tmp_path / "talk" / "result.json").read_text())
        assert f"talk.wav: {result['found']}\n" in printed
        result["printed"] = printed
        return result, torch.cat([read_audio(tmp_path / "talk" / own["file"])[0] for own in result["sources"]])

    return run


def speech(real_data, name, seconds, skip=0):
    files = Strangers(real_data).speakers(name)[name]
    sound = torch.cat([read_audio(file)[0][0] for file in files[skip : skip + 14]])[: seconds * RATE]
    return 0.05 * sound / sound.std()


def test_turns_are_read_by_praat_and_as_rttm(tmp_path):
    turns = [(0.5, 2.0, "source_1"), (1.5, 3.0, "source_2"), (2.75, 4.0, "source_1")]
    write_turns(tmp_path, "a talk", turns, 4.0)
    grid = parselmouth.read(str(tmp_path / "turns.TextGrid"))
    assert [call(grid, "Get tier name", tier) for tier in (1, 2)] == ["source_1", "source_2"]
    labels = [
        call(grid, "Get label of interval", 1, call(grid, "Get interval at time", 1, t)) for t in (0.2, 1, 2.5, 3)
    ]
    assert labels == ["", "source_1", "", "source_1"]
    assert read_rttm(tmp_path / "turns.rttm", 400).sum(1).tolist() == [275, 150]
    assert (tmp_path / "turns.rttm").read_text().split()[:5] == ["SPEAKER", "a_talk", "1", "0.500", "1.500"]
    assert (tmp_path / "turns.txt").read_text().splitlines()[1] == "1.500000\t3.000000\tsource_2"


def test_times_read_as_on_a_clock():
    assert [clock(seconds) for seconds in (0, 3.5, 59.97, 123, 3723)] == ["0:00", "0:03.5", "1:00", "2:03", "1:02:03"]


def test_the_line_counts_the_talkers_and_names_what_is_silent(separate, two_voices):
    assert separate(two_voices.references[0])[0]["found"] == "one talker; source_2 is silent"
    assert separate(two_voices.audio)[0]["found"] == "2 talkers"
    assert separate(torch.zeros(1, RATE))[0]["found"] == "only silence"


def test_the_background_gets_a_labelled_file_or_is_said_to_share_one(separate, real_data):
    talkers, hiss = speech(real_data, "bdl", 5) + speech(real_data, "slt", 5), 0.02 * torch.randn(1, 5 * RATE)
    assert separate(talkers + hiss)[0]["found"].startswith("2 talkers and background; they share 2 files")
    result, sources = separate(talkers + hiss, "model.streams=auto")
    assert result["found"] == "2 talkers and background"
    assert [source.get("label") for source in result["sources"]] == [None, None, "background"]
    assert si_sdr(sources[2], hiss[0]) > si_sdr(talkers + hiss[0], hiss[0]) + 10


def test_sounds_without_speech_keep_their_files_over_chunks_and_have_no_turns(separate, tmp_path):
    tones = streaming.alternating()
    tones = tones.repeat(1, 25 * RATE // tones.shape[1] + 1)
    tones[0, 8 * RATE : 20 * RATE] = 0  # so the second chunk has the high tone alone
    result, sources = separate(tones.sum(0, keepdim=True))
    assert result["found"] == "2 sources and no speech" and si_sdr(sources, tones).min() > 10
    assert result["turns"] == [] and not (tmp_path / "talk" / "turns.rttm").read_text()


def test_other_models_have_a_time_line_and_leave_no_stale_turns(separate, two_voices, tmp_path):
    separate(two_voices.audio)
    result, _ = separate(two_voices.audio, "model=coherence_untrained")
    assert result["found"] == "2 sources" and result["turns"] is None and not list(tmp_path.glob("talk/turns.*"))
    assert (tmp_path / "report.html").read_text().count('class="lane"') == 2
    with pytest.raises(sepnet.SepnetError, match="learned channels"):
        sepnet.diarize(sepnet.create("coherence_untrained"), two_voices.audio, RATE)


def test_the_report_has_a_button_for_each_turn_of_the_whole_recording(separate, tmp_path):
    sound = torch.cat([voice(14.0, 115), torch.zeros(3 * RATE), voice(4.0, 115, seed=1)])[None]
    result, _ = separate(sound)
    page = (tmp_path / "report.html").read_text()
    starts = [float(start) for start in re.findall(r'<button [^>]*data-start="([\d.]+)"', page)]
    assert starts == [turn["start"] for turn in result["turns"]] and any(abs(start - 17) < 0.3 for start in starts)
    assert not any(14.5 < start < 16.5 for start in starts) and "the first 10 s" in page
    turns = sepnet.diarize(sepnet.create("coherence"), sound, RATE)
    assert [turn.start for turn in turns] == pytest.approx(starts, abs=0.1)


TOO_ALIKE = pytest.mark.xfail(strict=True, reason="a known fault: the voiceprint needs longer to part these two women")


@pytest.mark.parametrize("names", [("bdl", "nsh"), pytest.param(("slt", "allison"), marks=TOO_ALIKE)])
def test_a_quiet_second_talker_in_a_short_clip_gets_a_file(separate, real_data, tmp_path, names):
    talkers = torch.block_diag(speech(real_data, names[0], 4), 0.25 * speech(real_data, names[1], 4))
    result, sources = separate(talkers.sum(0, keepdim=True))
    assert result["found"] == "2 talkers" and si_sdr(sources, talkers).min() > 10
    truth = Conversation(talkers.sum(0), read_rttm(tmp_path / "talk" / "turns.rttm", 800))
    assert truth.agreement(torch.arange(800) // 400) > 0.95


def test_talkers_keep_their_files_through_turns_and_a_pause(separate, real_data):
    turns = torch.zeros(2, 5, 12 * RATE)  # she begins, and the third turn is nobody's
    turns[1, [0, 3]], turns[0, [1, 4]] = (speech(real_data, name, 24).view(2, -1) for name in ("slt", "bdl"))
    result, sources = separate(turns.sum(0).view(1, -1), "model.streams=auto")
    assert result["found"] == "2 talkers" and si_sdr(sources, turns.flatten(1)).min() > 20


@pytest.mark.parametrize("before", ["hiss", "bdl"])
def test_a_sample_is_known_by_its_main_talker_alone(real_data, tmp_path, caplog, before):
    model, own = sepnet.create("coherence"), speech(real_data, "slt", 6)
    other = 0.005 * own.std() * torch.randn(25 * RATE) if before == "hiss" else speech(real_data, "bdl", 4)
    write_audio(tmp_path / "anna.wav", torch.cat([other, own]), RATE)
    enrol(model, tmp_path / "anna.wav")
    assert torch.cosine_similarity(model.memory, template_of(model, own[None]), 0) > 0.95
    assert ("2 talkers" in caplog.text) == (before == "bdl")


def test_an_absent_voice_leaves_the_first_output_silent_or_warns(separate, real_data, tmp_path):
    write_audio(tmp_path / "anna.wav", speech(real_data, "allison", 6)[None], RATE)
    men = torch.stack([speech(real_data, name, 6) for name in ("bdl", "nsh")])
    result, sources = separate(men[:1], "--voice", tmp_path / "anna.wav")
    assert result["found"] == "one talker; the wanted voice is not among them; source_1 is silent"
    assert snr(sources[1], men[0]) > 25
    result, _ = separate(men.sum(0, keepdim=True), "--voice", tmp_path / "anna.wav")
    assert "holds the most alike" in result["printed"] and "label" not in result["sources"][0]


@pytest.mark.parametrize("clue", ["pitch", "anchor"])
@pytest.mark.parametrize("name", ["bdl", "slt"])
def test_another_clue_gives_no_stranger_the_wanted_name(separate, real_data, tmp_path, clue, name):
    write_audio(tmp_path / "anna.wav", speech(real_data, "slt", 6, skip=14)[None], RATE)
    clues = ["model.pitch_range=[80,300]"] if clue == "pitch" else ["--anchor", tmp_path / "talk.wav"]
    result, _ = separate(speech(real_data, name, 4)[None], "--voice", tmp_path / "anna.wav", *clues)
    assert (result["sources"][0].get("label") == "anna") == (name == "slt") == ("not found" not in result["printed"])


def test_the_background_takes_an_offset(real_data):
    noisy = speech(real_data, "slt", 3) + 0.01 * torch.randn(3 * RATE)
    talker, background = sepnet.separate(sepnet.create("coherence"), noisy + 0.1, RATE)
    assert (talker.mean(), background.mean()) == pytest.approx((0, 0.1), abs=1e-3)


def test_silence_has_no_pitch(separate):
    result, _ = separate(torch.zeros(1, RATE))
    assert result["found"] == "only silence" and not any("pitch_hz" in source for source in result["sources"])


def test_a_free_stream_gets_no_offset_and_no_treble(two_voices):
    audio = resample(two_voices.references[0], RATE, 48000) + 0.01
    treble = torch.sin(torch.arange(audio.shape[1]) * 2.0)  # at 15 kHz
    first, second = sources = sepnet.separate(sepnet.create("coherence"), audio + 0.003 * treble, 48000)
    assert second.norm() < 2e-4 * first.norm()
    torch.testing.assert_close(sources.sum(0), audio + 0.003 * treble)


def test_no_sound_but_speech_takes_the_name_of_a_voice(separate, two_voices, tmp_path):
    write_audio(tmp_path / "anna.wav", two_voices.references[1], RATE)
    result, sources = separate(streaming.alternating().sum(0, keepdim=True), "--voice", tmp_path / "anna.wav")
    assert re.search(r"not found in \S*talk.wav; the first output is silent", result["printed"])
    assert sources[0].norm() < 2e-4 * sources[1].norm() and not any("label" in source for source in result["sources"])


def test_a_sample_with_no_speech_is_doubted(separate, two_voices, tmp_path):
    write_audio(tmp_path / "anna.wav", streaming.alternating().sum(0), RATE)
    assert (
        "anna.wav: seems to hold no speech"
        in separate(two_voices.audio, "--voice", tmp_path / "anna.wav")[0]["printed"]
    )


def test_the_line_counts_the_files_that_are_shared(separate, real_data, tmp_path):
    write_audio(tmp_path / "anna.wav", speech(real_data, "allison", 6)[None], RATE)
    result, _ = separate(speech(real_data, "bdl", 6) + 0.01 * torch.randn(6 * RATE), "--voice", tmp_path / "anna.wav")
    assert "they share one file" in result["found"] and result["found"].endswith("source_1 is silent")


def test_a_subclass_that_groups_in_its_own_way_is_obeyed():
    class Halves(TemporalCoherence):
        def group(self, mixture, anchor=None):
            return Grouping(torch.full_like(super().group(mixture).masks, 0.5))

    sound = voice(14.0, 115)[None].double()
    sources = sepnet.separate(Halves(channels="learned").double(), sound, RATE)
    torch.testing.assert_close(sources, sound.expand(2, 1, -1) / 2, atol=1e-5, rtol=0)
