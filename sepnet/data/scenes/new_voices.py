"""Voices that nobody has, made from a corpus's talkers. A network cannot learn them by heart, as it can the talkers.

This is speaker augmentation, by the perturbation of speed (Ko et al.) and of vocal tract length (Jaitly and Hinton).
"""

import random
from collections.abc import Mapping

import torch
from torch import Tensor, nn

from sepnet.data.audio.cache import SoundCache
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.scenes import effects, random_sounds
from sepnet.data.scenes.backgrounds import favoured
from sepnet.data.scenes.mixing import loop

_SYNTHETIC = 0.015  # of the voices, which are like the demo's
_INTONATION = 0.035  # the spread of one voice's pitch between excerpts; talk varies more than the read speech here
_WINDOW = 512  # samples
_CEPSTRUM = 28  # coefficients, which hold the formants and not the pitch
_KNOTS = 7
_SHIFT, _BEND = 0.05, 0.04  # the spread of the log of all the formants' frequencies, and of that at each knot


class NewVoices:
    """Draws talkers, and shifts their speed and formants.

    Args:
        speed: by which a voice may be played faster or slower, as a share. That moves its pitch and its formants.
        favour: how many times as often to draw the talkers whose names match each pattern.
    """

    def __init__(self, corpus: Corpus, sounds: SoundCache, speed: float, favour: Mapping[str, float]) -> None:
        self.sounds, self.speed = sounds, speed
        self.files = [file for files in corpus.values() for file in files]
        self.weights = [favoured(name, favour) / len(files) ** 0.5 for name, files in corpus.items() for _ in files]

    def draw(self, count: int, samples: int, chance: random.Random) -> Tensor:
        """Two excerpts of each voice, each at unit power: (voice, 2, time)."""
        sounds, warps = map(torch.cat, zip(*(self._excerpts(samples, chance) for _ in range(count)), strict=True))
        return nn.functional.normalize(with_other_formants(sounds, warps)).view(count, 2, samples) * samples**0.5

    def _excerpts(self, samples: int, chance: random.Random) -> tuple[Tensor, Tensor]:
        """Two that share no sound if the recording is long enough, (2, time), and the `warps` that they need."""
        sound, speed = self._recording(chance), chance.uniform(-self.speed, self.speed)
        lengths = [effects.length_at_speed(samples, speed + chance.gauss(0, _INTONATION)) for _ in range(2)]
        first = chance.randrange(len(sound))
        second = first + lengths[0] + chance.randint(0, max(0, len(sound) - sum(lengths)))
        parts = [loop(sound, length, start) for length, start in zip(lengths, (first, second), strict=True)]
        excerpts = torch.fft.irfft(torch.stack([effects.spectrum_as(part, samples) for part in parts]), samples)

        shift = chance.gauss(0, _SHIFT)
        warp = torch.tensor([shift + chance.gauss(0, _BEND) for _ in range(_KNOTS)])
        intonations = (torch.tensor(lengths) / (samples * (1 + speed))).log()
        return excerpts, warp + intonations[:, None]  # so only the pitch follows the intonation

    def _recording(self, chance: random.Random) -> Tensor:
        if chance.random() >= _SYNTHETIC:
            return self.sounds[chance.choices(self.files, self.weights)[0]]
        (sound,) = random_sounds.voices(chance, 1, self.sounds.sample_rate)
        return sound / sound.std()


def with_other_formants(sounds: Tensor, warps: Tensor) -> Tensor:
    """Warp the spectral envelope of each of (sound, time), near unit power. The pitch stays.

    `warps`, (sound, knot), are the logs of how far the formants fall, at even steps from 0 Hz to half the rate.
    """
    taper, frequencies = torch.hann_window(_WINDOW), torch.linspace(0, 1, _WINDOW // 2 + 1)
    curves = nn.functional.interpolate(warps[:, None], len(frequencies), mode="linear", align_corners=True)
    warped = (frequencies * curves.exp()).clamp(max=1)

    spectra = torch.stft(sounds, _WINDOW, _WINDOW // 2, window=taper, return_complex=True).mT
    log_power = (spectra.real.square() + spectra.imag.square() + 1e-4).log()
    cepstra = torch.fft.irfft(log_power)[..., :_CEPSTRUM]
    # log envelope(f) = sum_n cepstrum_n cos(pi n f), and the term of n = 0 cancels in the difference.
    turns = torch.pi * torch.arange(_CEPSTRUM)[:, None]
    gains = (cepstra @ ((turns * warped).cos() - (turns * frequencies).cos())).exp()
    return torch.istft((spectra * gains).mT, _WINDOW, _WINDOW // 2, window=taper, length=sounds.shape[1])
