"""Training scenes of every kind that a user may bring: one to three sources, in any room and band."""

import copy
import math
import random
from collections.abc import Mapping, Sequence
from fnmatch import fnmatch
from itertools import accumulate
from pathlib import Path
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from sepnet.data import effects, random_sounds
from sepnet.data.corpus import Corpus
from sepnet.data.dynamic import Augmentation
from sepnet.data.mixing import loop
from sepnet.data.sound_cache import SoundCache
from sepnet.errors import SepnetError, require, require_choice

# A kind of scene: its talkers, and whether noise joins them. The synthetic kinds have no talker.
KINDS = {
    "one_talker": (1, False),
    "two_talkers": (2, False),
    "three_talkers": (3, False),
    "one_in_noise": (1, True),
    "two_in_noise": (2, True),
    "noise": (0, True),
    "tones": (0, False),
    "synthetic_voices": (0, False),
}
PERSONAS = 5  # each talker is also heard at other speeds and colours, as if they were other people
NOT_SPEECH, UNNAMED_VOICE = -2, -1  # in place of a persona's number

LENGTHS = (1, 0.5, 1, 2)  # of the scenes of successive batches, or the network would hold for one length only
_LEVEL = 0.05
_SPEED_STEPS = 50  # to double the speed; keeps FFT sizes smooth
_NOISE_SPEED, _NOISE_COLOUR = 0.4, 6.0  # noises are few, so they are bent further than talkers
_FAINTEST, _TRIES = 5e-3, 100  # a share of the loudest talker's power
_FADE = 0.02  # seconds, where a turn begins or ends
_BANDS = ((300, 3400), (300, 3400), (60, 3900), (100, 7000))  # Hz: telephones, 8 kHz files, wide-band calls


class Scenes(NamedTuple):
    """Scenes with the same number of sources.

    Attributes:
        references: (scene, source, time).
        personas: (scene, source), who speaks; or `NOT_SPEECH`, or `UNNAMED_VOICE`.
    """

    references: Tensor
    personas: Tensor


class RandomScenes(torch.utils.data.Dataset):
    """Item `n` is a batch, as one `Scenes` for each number of sources. It depends on the seed and `n` alone.

    Args:
        rooms: impulse responses.
        samples, batch_size: of the usual batch; others have shorter or longer scenes, and as much sound in all.
        shares: how often each of `KINDS` is drawn. A kind with more talkers than the corpus is left out.
        favour: how many times as often to draw the talkers whose names match each pattern, such as `ls*`.
        lengths: of the scenes of successive batches, as multiples of `samples`.
    """

    def __init__(
        self,
        corpus: Corpus,
        noises: Sequence[Path],
        rooms: Sequence[Path],
        shares: Mapping[str, float],
        sample_rate: int,
        samples: int,
        batch_size: int,
        augmentation: Augmentation,
        seed: int,
        favour: Mapping[str, float] | None = None,
        lengths: Sequence[float] = LENGTHS,
    ) -> None:
        for kind in shares:
            require_choice("training.scenes", kind, KINDS)
        self.shares = {kind: share for kind, share in shares.items() if share > 0 and KINDS[kind][0] <= len(corpus)}
        require(self.shares, f"training.scenes gives no share to a kind that {len(corpus)} talkers can make")
        self.talkers, self.noises, self.rooms = list(corpus.values()), noises, rooms
        self.sample_rate, self.samples, self.batch_size = sample_rate, samples, batch_size
        require(lengths and min(lengths) > 0, "training.lengths must hold positive numbers")
        self.augmentation, self.seed, self.lengths = augmentation, seed, lengths
        self.sounds = SoundCache(sample_rate)
        self.frequencies = torch.fft.rfftfreq(samples, 1 / sample_rate)
        # By the root of their files: neither the long-winded nor the few seconds of the others are learned by heart.
        weights = [
            len(files) ** 0.5 * math.prod(times for pattern, times in (favour or {}).items() if fnmatch(name, pattern))
            for name, files in corpus.items()
        ]
        require(min(weights) > 0, "training.favour must hold positive numbers; data.sources leaves talkers out")
        self.cumulative_weights = list(accumulate(weights))

    def __getitem__(self, index: int) -> list[Scenes]:
        chance, stretch = random.Random(f"{self.seed} {index}"), self.lengths[index % len(self.lengths)]
        maker = copy.copy(self)  # shares the recordings
        maker.samples = round(stretch * self.samples)
        maker.frequencies = torch.fft.rfftfreq(maker.samples, 1 / self.sample_rate)
        kinds = chance.choices(list(self.shares), list(self.shares.values()), k=math.ceil(self.batch_size / stretch))
        scenes = [maker._audible_scene(kind, chance) for kind in kinds]
        groups = [[scene for scene in scenes if len(scene[1]) == count] for count in (1, 2, 3)]
        return [Scenes(torch.stack([s[0] for s in g]), torch.tensor([s[1] for s in g])) for g in groups if g]

    def _audible_scene(self, kind: str, chance: random.Random) -> tuple[Tensor, list[int]]:
        """An excerpt or a turn can fall in a pause, and a source that is not there cannot be separated."""
        for _ in range(_TRIES):
            sources, personas = self._scene(kind, chance)
            power = sources.square().mean(1)
            voices = power[: max(1, sum(persona != NOT_SPEECH for persona in personas))]
            if voices.min() > _FAINTEST * voices.max() and power.min() > 0:
                return sources, personas
        raise SepnetError(f"{_TRIES} training scenes in a row had a silent source; is the audio silent?")

    def _scene(self, kind: str, chance: random.Random) -> tuple[Tensor, list[int]]:
        bend, (talkers, has_noise) = self.augmentation, KINDS[kind]
        if kind == "tones":
            count = chance.choice((1, 2, 2, 2, 2, 3))
            tones = random_sounds.tone_sequences(chance, count, self.samples, self.sample_rate)
            return self._levelled(tones, chance), [NOT_SPEECH] * count
        if kind == "synthetic_voices":
            voices = random_sounds.voices(chance, chance.choice((1, 1, 2, 2)), self.sample_rate)
            spectra = [self._excerpt(voice, chance.uniform(-0.1, 0.1), chance) for voice in voices]
            personas = [UNNAMED_VOICE] * len(voices)
            has_noise = len(voices) == 1 and chance.random() < 0.75
        else:
            personas = self._cast(talkers, chance)
            spectra = [self._speech(persona, chance) for persona in personas]
        speakers = len(personas)
        takes_turns = speakers > 0 and chance.random() < bend.turns
        if takes_turns and talkers == 1:  # or a cut alone would tell of a new talker
            spectra[0] = self._two_turns(spectra[0], self._speech(personas[0], chance), chance)
        if has_noise:
            spectra.append(self._noise(chance, is_synthetic=kind == "synthetic_voices"))
            personas.append(NOT_SPEECH)

        sources = self._levelled(self._transmit(torch.stack(spectra), chance), chance)
        if has_noise and speakers:
            sources[-1] *= 10 ** (-chance.uniform(*bend.snr) / 20)
        if takes_turns and speakers > 1:
            sources[:speakers] *= self._turns(speakers, chance)
        return sources, personas

    def _cast(self, count: int, chance: random.Random) -> list[int]:
        talkers: list[int] = []
        while len(talkers) < count:
            (talker,) = chance.choices(range(len(self.talkers)), cum_weights=self.cumulative_weights)
            talkers += [talker] * (talker not in talkers)
        variants = PERSONAS if self.augmentation.speed else 1
        return [talker * PERSONAS + chance.randrange(variants) for talker in talkers]

    def _speech(self, persona: int, chance: random.Random) -> Tensor:
        """A spectrum, (bin,). The persona fixes the speed and half of the colour."""
        bend, (talker, variant) = self.augmentation, divmod(persona, PERSONAS)
        speed = bend.speed * (2 * variant / (PERSONAS - 1) - 1 + chance.uniform(-0.15, 0.15))
        spectrum = self._excerpt(self.sounds[chance.choice(self.talkers[talker])], speed, chance)
        own = effects.equaliser(len(spectrum), bend.colour / 2**0.5, random.Random(persona))
        return spectrum * (own * effects.equaliser(len(spectrum), bend.colour / 2**0.5, chance))

    def _noise(self, chance: random.Random, is_synthetic: bool) -> Tensor:
        """The spectrum of one noise or two: recorded, babble or synthetic."""
        shares: dict[Any, float] = {random_sounds.siren: 0.09, random_sounds.melody: 0.08, random_sounds.hiss: 0.1}
        if not is_synthetic:
            shares |= {"babble": 0.13 * (len(self.talkers) > 20), "recorded": 0.65 * bool(self.noises)}
        total = torch.zeros(len(self.frequencies), dtype=torch.complex64)
        for kind in chance.choices(list(shares), list(shares.values()), k=chance.choice((1, 1, 2))):
            if callable(kind):
                spectrum = torch.fft.rfft(kind(chance, self.samples, self.sample_rate))
            else:
                sound = self._babble(chance) if kind == "babble" else self.sounds[chance.choice(self.noises)]
                reach = self.augmentation.speed if kind == "babble" else _NOISE_SPEED
                spectrum = self._excerpt(sound, chance.uniform(-reach, reach), chance)
            spectrum = spectrum * effects.equaliser(len(spectrum), _NOISE_COLOUR, chance)
            total += spectrum * (chance.uniform(0.3, 1) / (torch.view_as_real(spectrum).norm() + 1e-20))
        return total

    def _babble(self, chance: random.Random) -> Tensor:
        sounds = [self.sounds[chance.choice(files)] for files in chance.sample(self.talkers, chance.randint(6, 14))]
        length = round(self.samples * (1 + self.augmentation.speed))
        return torch.stack([_somewhere(sound, length, chance) for sound in sounds]).sum(0)

    def _excerpt(self, sound: Tensor, speed: float, chance: random.Random) -> Tensor:
        """The spectrum of a stretch of `sound`, played faster, and so higher, by the share `speed`."""
        length = self.samples + self.samples * round(speed * _SPEED_STEPS) // _SPEED_STEPS
        spectrum = torch.fft.rfft(_somewhere(sound, length, chance))
        return nn.functional.pad(spectrum, (0, len(self.frequencies) - len(spectrum)))

    def _transmit(self, spectra: Tensor, chance: random.Random) -> Tensor:
        """(source, bin) -> (source, time), perhaps through rooms, a narrow band and a codec."""
        bend = self.augmentation
        if self.rooms and chance.random() < bend.rooms:
            spectra = spectra * torch.stack([self._room(chance) for _ in spectra])
        is_narrow = chance.random() < bend.bands
        if is_narrow:
            spectra = spectra * effects.band_pass(self.frequencies, *chance.choice(_BANDS), chance.choice((2, 4, 8)))
        sources = torch.fft.irfft(spectra, self.samples)
        if is_narrow and chance.random() < bend.codecs:
            codec = chance.choice(effects.CODECS)
            sources = torch.stack([effects.through_codec(source, self.sample_rate, codec) for source in sources])
        return sources

    def _room(self, chance: random.Random) -> Tensor:
        """A room's transfer function, with a direct path that stands for a nearer microphone."""
        response = self.sounds[chance.choice(self.rooms)]
        response = nn.functional.normalize(response[int(response.abs().argmax()) :], dim=0)
        return torch.fft.rfft(response, self.samples) + chance.uniform(0, 3) * response[0].sign()

    def _levelled(self, sources: Tensor, chance: random.Random) -> Tensor:
        reach = self.augmentation.gain * chance.choice((0.5, 1, 1, 2))
        gains = torch.tensor([10 ** (chance.uniform(-reach, reach) / 20) for _ in sources])
        return nn.functional.normalize(sources, dim=1) * (_LEVEL * self.samples**0.5 * gains[:, None])

    def _turns(self, count: int, chance: random.Random, may_overlap: bool = True) -> Tensor:
        """Gates (talker, time) that open one after another, with a gap or an overlap."""
        edges = torch.tensor([-1.0, *((n + chance.uniform(-0.35, 0.35)) / count for n in range(1, count)), 2.0])
        overlap = chance.uniform(0, 0.4) if may_overlap and chance.random() < 0.35 else chance.uniform(-0.08, 0)
        place = torch.linspace(0, 1, self.samples)
        inside = torch.minimum(place - edges[:-1, None], edges[1:, None] - place) + overlap
        return (inside * self.samples / (_FADE * self.sample_rate)).clamp(0, 1)

    def _two_turns(self, first: Tensor, second: Tensor, chance: random.Random) -> Tensor:
        """The spectrum of two excerpts in a row; now and then one is silence."""
        sounds = self._levelled(torch.fft.irfft(torch.stack([first, second]), self.samples), chance)
        sounds[chance.randrange(2)] *= chance.random() < 0.75
        return torch.fft.rfft((sounds * self._turns(2, chance, may_overlap=False)).sum(0))


def _somewhere(sound: Tensor, length: int, chance: random.Random) -> Tensor:
    return loop(sound, length, chance.randrange(max(1, len(sound) - length + 1)))
