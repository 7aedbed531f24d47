"""What the student hears: a voice that may give way to another, in a room, among rivals and noise, through a mask.

All of it is done to the cells' power, which is several times as quick as making the sound.
"""

import random
from collections.abc import Sequence
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.data.scenes import effects
from sepnet.data.scenes.backgrounds import Backgrounds
from sepnet.data.scenes.dynamic import Augmentation
from sepnet.models.coherence.voiceprint import STEP, STRIDE
from sepnet.training.voiceprint.lessons import Analyse, StoredLessons

WINDOW = 10  # steps, 0.64 s; the talker changes only between windows
_FRAMES = WINDOW * STEP // STRIDE  # that are heard in a window
_CHANGES = 0.3  # of the stretches; the others have one talker
_DULL, _TOPS = 0.5, (4500.0, 8000.0)  # the share that loses its top, and from what Hz; a top gives a speed away
_CLEAN = 0.35  # of the stretches, which pass no mask
_WITH_RIVAL, _RIVAL_LEVELS = 0.35, (-12.0, 3.0)  # the share of the others that a talker overlaps, and by what dB
_NOISY = 0.6  # of the same
_MASK_ERROR, _MASK_GRAIN = 1.5, (4, 8)  # the spread of a mask's log odds, and the frames and bands that share an error
_RESPONSE, _LEAD = 20, 2  # frames of a room's response, and of the silence that its first frame needs before it


class Stretches(NamedTuple):
    """Two sides, which have the same voices with other words, rooms and noises.

    Attributes:
        power: (side, stretch, frame, band).
        voices: whose each window is, (side, stretch, window).
        embeddings: the teacher's, (voice, size).
    """

    power: Tensor
    voices: Tensor
    embeddings: Tensor


class Surroundings(NamedTuple):
    """A stock of each, as power, (one, frame, band). A room's response adds up to one, and there may be no rooms."""

    backgrounds: Tensor
    responses: Tensor

    @classmethod
    def of(
        cls, backgrounds: Backgrounds, rooms: Sequence[Path], count: int, samples: int, analyse: Analyse
    ) -> "Surroundings":
        chance, places = random.Random(0), effects.Rooms(rooms, backgrounds.sounds)
        sounds = (torch.fft.irfft(backgrounds.spectrum(samples, chance), samples) for _ in range(count))
        powers = torch.cat([analyse(nn.functional.normalize(sound[None]) * samples**0.5) for sound in sounds])
        if not places:
            return cls(powers, powers[:0])
        impulses = (torch.fft.irfft(places.transfer_functions(1, samples, chance)) for _ in range(count))
        lead = _LEAD * samples // powers.shape[1]
        responses = torch.cat([analyse(impulse.roll(lead))[:, _LEAD : _LEAD + _RESPONSE] for impulse in impulses])
        return cls(powers, responses / responses.mean(2, keepdim=True).sum(1, keepdim=True))


class RandomStretches(torch.utils.data.Dataset):
    """Item `n` is a batch that depends on the seed and `n` alone. Both talkers of a stretch share a room and a colour.

    Args:
        frequencies: of the bands, in Hz.
    """

    def __init__(
        self,
        lessons: StoredLessons,
        surroundings: Surroundings,
        frequencies: Tensor,
        size: int,
        augmentation: Augmentation,
        seed: int,
    ) -> None:
        self.lessons, self.surroundings, self.frequencies = lessons, surroundings, frequencies
        self.size, self.augmentation, self.seed = size, augmentation, seed

    def __getitem__(self, index: int) -> Stretches:
        chance = random.Random(f"{self.seed} {index}")
        lessons = self.lessons.draw(self.size, chance)
        heard = [self._stretches(excerpts, chance) for excerpts in lessons.power.unbind(1)]
        power, voices = map(torch.stack, zip(*heard, strict=True))
        return Stretches(power, voices, lessons.embeddings)

    def _stretches(self, excerpts: Tensor, chance: random.Random) -> tuple[Tensor, Tensor]:
        """One excerpt of each voice -> the `power` and the `voices` of one side."""
        size, windows, gain = self.size, excerpts.shape[1] // _FRAMES, self.augmentation.gain

        # After its change, a stretch goes on with the voice of the next, so that little of a lesson goes unheard.
        changes = [chance.randrange(1, windows) if chance.random() < _CHANGES else windows for _ in range(size)]
        is_second = torch.arange(windows) >= torch.tensor(changes)[:, None]
        levels = torch.tensor([10 ** (chance.uniform(-gain, gain) / 10) for _ in range(size)])[:, None, None]
        power = torch.where(is_second.repeat_interleave(_FRAMES, 1)[..., None], levels * excerpts.roll(-1, 0), excerpts)

        power = self._as_separated(torch.stack([self._as_recorded(own, chance) for own in power]), chance)
        return power, (torch.arange(size)[:, None] + is_second) % size

    def _as_recorded(self, power: Tensor, chance: random.Random) -> Tensor:
        """(frame, band), with a colour and perhaps a room and a narrow band."""
        settings, responses, frames = self.augmentation, self.surroundings.responses, len(power)
        gains = effects.equaliser(int(self.frequencies[-1]) + 1, settings.colour, chance)[self.frequencies.long()]
        if chance.random() < settings.bands:
            gains = gains * effects.band_pass(self.frequencies, *chance.choice(effects.BANDS), order=4)
        elif chance.random() < _DULL:
            gains = gains * effects.band_pass(self.frequencies, 1, chance.uniform(*_TOPS), order=4)
        if len(responses) and chance.random() < settings.rooms:
            dry, power = power, torch.zeros_like(power)
            for delay, echo in enumerate(responses[chance.randrange(len(responses))]):
                power[delay:].addcmul_(dry[: frames - delay], echo)
        return power * gains.square()

    def _as_separated(self, speech: Tensor, chance: random.Random) -> Tensor:
        """(stretch, frame, band), among rivals and noises, and then through a flawed mask."""
        generator, backgrounds = torch.Generator().manual_seed(chance.getrandbits(32)), self.surroundings.backgrounds
        size, frames, bands = speech.shape

        def uniform(low: float, high: float) -> Tensor:
            return low + (high - low) * torch.rand(size, 1, 1, generator=generator)

        rival = speech.roll(size // 2, 0) * ((uniform(0, 1) < _WITH_RIVAL) * 10 ** (uniform(*_RIVAL_LEVELS) / 10))
        noise = backgrounds[torch.randint(len(backgrounds), (size,), generator=generator)]
        rest = rival + noise * ((uniform(0, 1) < _NOISY) * 10 ** (-uniform(*self.augmentation.snr) / 10))
        errors = torch.randn(size, 1, frames // _MASK_GRAIN[0] + 1, bands // _MASK_GRAIN[1], generator=generator)
        errors = _MASK_ERROR * nn.functional.interpolate(errors, (frames, bands), mode="bilinear")[:, 0]
        mask = (uniform(0.3, 1) * ((speech + 1e-12) / (rest + 1e-12)).log() + errors).sigmoid()
        return torch.where(uniform(0, 1) < _CLEAN, speech, mask.square() * (speech + rest))
