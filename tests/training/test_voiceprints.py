"""The voiceprint learns from a teacher, which most of these tests stand in for."""

import json
import math
import random
import shutil
from importlib.util import find_spec

import pytest
import soundfile
import torch

import sepnet
from sepnet.data.audio import find_audio, read_audio
from sepnet.data.audio.cache import SoundCache
from sepnet.data.scenes import new_voices
from sepnet.models.layers import running_mean
from sepnet.training.voiceprint import learner, teacher
from sepnet.training.voiceprint.agreement import agreement
from testbed.strangers import Strangers

BRIEF = (
    *("experiment=coherence_voiceprint", "training.epochs=1", "training.voices=32"),
    *("training.batch_size=8", "training.segment=1.28", "training.validation_batches=2"),
)


@pytest.fixture(autouse=True)
def few_talkers_do(monkeypatch):
    monkeypatch.setattr(learner, "_ENOUGH_TALKERS", 0)


class BySpectrum(torch.nn.Module):
    """A teacher whose embedding is the mean spectrum."""

    calls = 0

    def __init__(self, file):
        super().__init__()

    def forward(self, sounds):
        BySpectrum.calls += 1
        spectra = torch.stft(sounds, 1024, 320, window=torch.hann_window(1024), return_complex=True).abs().sqrt()
        return torch.nn.functional.normalize(spectra[:, : teacher.SIZE].mean(-1))


def test_it_learns_what_the_teacher_says_and_leaves_the_features_alone(cli, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(teacher, "Teacher", BySpectrum)
    (tmp_path / "pretrained.pt").touch()
    command = "train", "--data", corpus, "-o", tmp_path / "run", *BRIEF, f"training.teacher={tmp_path}"
    cli(*command, "training.steps=60")
    metrics = json.loads((tmp_path / "run/training.json").read_text())["metrics"]
    # By chance, the cosine is zero, as the targets have no mean, and one voice in eight is recognised.
    assert metrics["train/cosine"] > 0.3
    assert metrics["validation/recognised"] > 0.25
    shipped, taught = sepnet.create("coherence").state_dict(), sepnet.load(tmp_path / "run/model.ckpt").state_dict()
    assert all(torch.equal(shipped[key], taught[key]) != (".voiceprint." in key) for key in shipped)

    asked = BySpectrum.calls
    cli(*command, "training.steps=60", "--resume")
    assert BySpectrum.calls == asked


@pytest.fixture
def brief(corpus, tmp_path, monkeypatch):
    """The command for two steps, on a copy of the corpus."""
    monkeypatch.setattr(teacher, "Teacher", BySpectrum)
    (tmp_path / "pretrained.pt").touch()
    data = shutil.copytree(corpus, tmp_path / "data")
    return "train", "--data", data, "-o", tmp_path / "run", *BRIEF, f"training.teacher={tmp_path}", "training.steps=2"


def test_changed_audio_gets_new_lessons_and_a_resumed_run_keeps_its_targets(cli, brief, tmp_path):
    def state():
        axes = torch.load(tmp_path / "run/resume.ckpt")["state_dict"]["axes"]
        return axes, set((tmp_path / "run/lessons").glob("training_*"))

    cli(*brief)
    axes, (folder,) = state()
    for file in find_audio(tmp_path / "data"):
        sound, rate = soundfile.read(file)
        soundfile.write(file, sound[::-1], rate)
    cli(*brief, "training.epochs=2", "--resume")
    later_axes, (later_folder,) = state()
    assert later_folder != folder and torch.equal(later_axes, axes)


def test_too_few_talkers_get_a_warning(cli_warnings, brief, monkeypatch):
    monkeypatch.setattr(learner, "_ENOUGH_TALKERS", 200)
    assert "talkers are too few" in cli_warnings(*brief)


def test_a_run_that_diverges_says_so_and_saves_nothing(cli_error, brief, tmp_path):
    assert "diverged" in cli_error(*brief, "training.learning_rate=1e30")
    assert not (tmp_path / "run/model.ckpt").exists()


def test_a_missing_or_foreign_teacher_is_named(cli_error, corpus, tmp_path, monkeypatch):
    monkeypatch.setattr(teacher, "find_spec", lambda name: None)
    command = "train", "--data", corpus, "-o", tmp_path / "run", *BRIEF
    assert "pip install --no-deps resemblyzer" in cli_error(*command)
    assert "pretrained.pt does not exist" in cli_error(*command, f"training.teacher={tmp_path}")
    torch.save({"model_state": {}}, tmp_path / "pretrained.pt")
    assert "does not hold the weights" in cli_error(*command, f"training.teacher={tmp_path}")


@pytest.mark.skipif(not find_spec("resemblyzer"), reason="needs the teacher's weights")
def test_the_teacher_knows_real_talkers_by_their_other_recordings(real_data):
    men = list(Strangers(real_data, True, None).talkers("M").values())
    sounds = torch.stack([read_audio(file)[0][0, :32000] for files in men for file in files[:2]])
    first, second = (
        teacher.Teacher(teacher.find_weights(None))(sounds / sounds.std(1, keepdim=True)).view(30, 2, -1).unbind(1)
    )
    assert ((first @ second.T).argmax(1) == torch.arange(30)).sum() >= 22


def test_the_losses_are_those_of_each_voiceprint_taken_alone():
    windows, targets = torch.randn(2, 3, 2, 5), torch.nn.functional.normalize(torch.randn(3, 5))
    voices = torch.tensor([[[0, 1], [1, 1], [2, 0]], [[0, 0], [1, 2], [2, 2]]])
    turns = [torch.stack([windows[side][voices[side] == voice].sum(0) for voice in range(3)]) for side in (0, 1)]
    each = []
    for side in 0, 1:
        for vector, voice in [
            *zip(windows[side].flatten(0, 1), voices[side].flatten(), strict=True),
            *zip(turns[side], range(3), strict=True),
        ]:
            cosines = torch.cosine_similarity(vector[None], turns[1 - side])
            own = (
                torch.cosine_similarity(vector, targets[voice], 0),
                -(15 * cosines).log_softmax(0)[voice],
                cosines.argmax() == voice,
            )
            each.append(torch.tensor(own))
    torch.testing.assert_close(torch.stack(agreement(windows, voices, targets)), torch.stack(each).mean(0))


def vowel(samples=16000):
    """A pitch of 100 Hz, and one formant at 2 kHz."""
    harmonics = 100 * torch.arange(1, 80)
    envelope = 0.03 + torch.exp(-(((harmonics - 2000) / 400) ** 2))
    return envelope @ torch.cos(
        2 * torch.pi * harmonics[:, None] * torch.arange(samples) / 16000 + harmonics[:, None] ** 2.0
    )


def formant(power):
    return power @ torch.arange(8001.0) / power.sum(-1)


def test_other_formants_move_the_envelope_and_not_the_harmonics():
    power = torch.fft.rfft(new_voices.with_other_formants(vowel()[None], torch.full((1, 2), -0.2))[0]).abs().square()
    assert float(formant(power)) == pytest.approx(2000 * math.exp(0.2), rel=0.04)
    assert power[::100].sum() > 0.8 * power.sum()  # a hundredth of the bins


def test_a_new_voice_keeps_its_formants_while_its_pitch_varies(tmp_path, monkeypatch):
    monkeypatch.setattr(new_voices, "_SYNTHETIC", 0)
    soundfile.write(tmp_path / "a.wav", vowel(48000) / 20, 16000)
    voices = new_voices.NewVoices({"a": [tmp_path / "a.wav"]}, SoundCache(16000), 0.1, {})
    power = torch.fft.rfft(voices.draw(24, 16000, random.Random(0))).abs().square()
    pitches = 16000 / (120 + torch.fft.irfft(power)[..., 120:220].argmax(-1))
    pitch_changes, formant_changes = (values.log().diff().std() for values in (pitches, formant(power)))
    assert pitch_changes > 0.03 > 2 * formant_changes
    assert formant(power).log().std() > 0.05


def test_a_running_mean_is_that_of_the_frames_within_reach():
    values = torch.randn(2, 3, 9)
    expected = torch.stack([values[..., max(0, frame - 2) : frame + 3].mean(-1) for frame in range(9)], -1)
    torch.testing.assert_close(running_mean(values, 2), expected)
