import pytest
import torch

import sepnet
from sepnet.data.audio import write_audio
from sepnet.data.audio.cache import SoundCache
from sepnet.data.labels.columns import LabelSettings
from sepnet.data.scenes.labelled_clips import read_clips
from sepnet.data.scenes.mixing import Recipe
from sepnet.frontend.level import mono
from sepnet.metrics import si_sdr

TIME = torch.arange(16000) / 16000


@pytest.mark.parametrize(
    "gains",
    [
        [[1, -0.8], [1, 1]],
        [[0.2, -0.2], [1, 1]],
        [[1, -1], [1, 1], [0, 1], [1, 0]],
        [[1, -1, 1, -1], [1, 1, 1, 1]],
        [[1, 1, -2], [0, 0, 1]],
        [[1, -1, 0, 0], [0, 0, 1, -1]],
        [[1, -0.8, 0.1, 0.1], [0.1, 0.1, 1, -0.8], [1, 1, 1, 1]],
        [[1, -1, 0, 0, 0, 0], [0, 0, 1, 0, 0, 0], [0, 0, 0, 0, 1, -1]],
    ],
)
def test_no_source_cancels(gains):
    gains, pitches = torch.tensor(gains).float(), [300, 1100, 1900, 2700][: len(gains)]
    mixed = mono(gains.T @ torch.sin(2 * torch.pi * torch.tensor(pitches)[:, None] * TIME))
    amplitudes = torch.fft.rfft(mixed).abs()[pitches] / 8000
    assert (amplitudes > 0.45 * gains.abs().amax(1) / gains.shape[1] ** 0.5).all()


def test_ordinary_stereo_gives_its_mean(two_voices):
    panned = torch.tensor([[1, 0.3], [0.1, 1]]) @ two_voices.references[:, 0]
    for audio in panned, two_voices.audio.expand(2, -1), two_voices.references[:, 0], torch.randn(2, 32000):
        assert torch.equal(mono(audio), audio.mean(0))


def test_a_voice_in_opposite_phase_over_centred_noise_gains_as_any_other(two_voices):
    voice, noise, gains = two_voices.references[1], 0.05 * torch.randn(32000), []
    for right in 0.8, -0.8:
        image = torch.tensor([[1], [right]]) * voice
        first = sepnet.separate(sepnet.create("coherence"), image + noise, 16000)[0]
        gains.append((si_sdr(first, image) - si_sdr(image + noise, image)).mean())
    assert gains[0] > 6 and gains[1] > gains[0] - 1


def test_training_and_evaluation_hear_a_file_with_an_inverted_channel(two_voices, tmp_path):
    voice, path = two_voices.references[0], tmp_path / "a.wav"
    write_audio(path, torch.cat([voice, -voice]), 16000)
    (tmp_path / "a.txt").write_text("0.5\n")
    heard = SoundCache(16000)[path], next(read_clips(path, 16000, LabelSettings())).sound
    assert all(si_sdr(sound, voice[0]) > 50 for sound in (*heard, Recipe((path,), ("a",)).render().audio[0]))
