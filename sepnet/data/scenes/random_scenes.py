"""Training scenes of every kind that a user may bring: up to four talkers and a background, in any room and band."""

import math
import random
from collections.abc import Mapping, Sequence
from itertools import accumulate, groupby
from pathlib import Path
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.data.audio.cache import SoundCache
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.scenes import effects, random_sounds
from sepnet.data.scenes.backgrounds import Backgrounds, favoured
from sepnet.data.scenes.dynamic import Augmentation
from sepnet.data.scenes.mixing import somewhere
from sepnet.data.scenes.turn_taking import gated, plan_turns
from sepnet.validation.errors import SepnetError, require, require_choice

# A kind of scene: its talkers, and whether noise joins them. The synthetic kinds have no talker.
KINDS = {
    "one_talker": (1, False),
    "two_talkers": (2, False),
    "three_talkers": (3, False),
    "four_talkers": (4, False),
    "one_in_noise": (1, True),
    "two_in_noise": (2, True),
    "three_in_noise": (3, True),
    "noise": (0, True),
    "tones": (0, False),
    "synthetic_voices": (0, False),
}
LENGTHS = (1, 0.5, 1, 2)  # of the scenes of successive batches, or the network would hold for one length only
_OVERDRIVEN = 0.04  # the share of the voices that clip, whose distortion is not a background
_LEVEL = 0.05
_FAINTEST, _TRIES = 1e-2, 100  # a share of the loudest talker's power
_USUAL_LENGTH = 4.0  # seconds; talkers take turns more often in a scene that is longer
_REACHES = (0.3, 0.6, 1, 2)  # of the levels in a scene, as multiples of the gain; talkers in turns have the last
_MUFFLED = (60, 1100)  # Hz, as through a wall or a pocket; such a voice must not pass for a band of noise
_BANDS = (effects.BANDS[0], *effects.BANDS, _MUFFLED)  # telephones twice as often


class Scenes(NamedTuple):
    """Scenes with the same number of sources.

    Attributes:
        references: the talkers, or the sounds of a scene with no talker, (scene, source, time).
        background: what sounds behind the talkers, which may be silence, (scene, time).
        has_speech: (scene,).
    """

    references: Tensor
    background: Tensor
    has_speech: Tensor

    @property
    def mixture(self) -> Tensor:
        return self.references.sum(-2) + self.background


class RandomScenes(torch.utils.data.Dataset):
    """Item `n` is a batch, as one `Scenes` for each number of sources. It depends on the seed and `n` alone.

    Args:
        rooms: impulse responses.
        samples, batch_size: of the usual batch; others have shorter or longer scenes, and as much sound in all.
        shares: how often each of `KINDS` is drawn. A kind with more talkers than the corpus is left out.
        favour: how many times as often to draw the talkers and noises whose names match each pattern, such as `ls*`.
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
        require(lengths and min(lengths) > 0, "training.lengths must hold positive numbers")
        favour = favour or {}
        require(
            all(times > 0 for times in favour.values()),
            "training.favour must hold positive numbers; data.sources leaves talkers out",
        )
        self.sample_rate, self.samples, self.batch_size = sample_rate, samples, batch_size
        self.augmentation, self.seed, self.lengths = augmentation, seed, lengths
        self.talkers, self.sounds = list(corpus.values()), SoundCache(sample_rate)
        self.rooms = effects.Rooms(rooms, self.sounds)
        self.backgrounds = Backgrounds(noises, self.talkers, self.sounds, favour)
        # A talker weighs the root of their number of files. Even weights would wear out the few seconds of a small
        # set, and weights by size would let a few talkers rule.
        weights = (len(files) ** 0.5 * favoured(name, favour) for name, files in corpus.items())
        self.cumulative_weights = list(accumulate(weights))

    def __getitem__(self, index: int) -> list[Scenes]:
        chance, stretch = random.Random(f"{self.seed} {index}"), self.lengths[index % len(self.lengths)]
        kinds = chance.choices(list(self.shares), list(self.shares.values()), k=math.ceil(self.batch_size / stretch))
        scenes = [self._audible_scene(kind, round(stretch * self.samples), chance) for kind in kinds]
        groups = groupby(sorted(scenes, key=_count), _count)
        return [Scenes(*map(torch.stack, zip(*group, strict=True))) for _, group in groups]

    def _audible_scene(self, kind: str, samples: int, chance: random.Random) -> Scenes:
        """An excerpt or a turn can fall in a pause, and a source that is not there cannot be separated."""
        for _ in range(_TRIES):
            scene = self._scene(kind, samples, chance)
            power = scene.references.square().mean(1)
            if power.min() > _FAINTEST * power.max():
                return scene
        raise SepnetError(f"{_TRIES} training scenes in a row had a silent source; is the audio silent?")

    def _scene(self, kind: str, samples: int, chance: random.Random) -> Scenes:
        """One scene, with no leading axis."""
        settings, silence = self.augmentation, torch.zeros(samples)
        talkers, has_noise = KINDS[kind]
        if kind == "tones":
            tones = random_sounds.tone_sequences(chance, chance.choice((1, 1, 2, 2, 2, 3)), samples, self.sample_rate)
            return Scenes(self._levelled(tones, chance.choice(_REACHES), chance), silence, torch.tensor(False))
        if kind == "noise":
            noise = self._transmit(self.backgrounds.spectrum(samples, chance)[None], samples, chance)
            return Scenes(self._levelled(noise, 0, chance), silence, torch.tensor(False))

        is_synthetic = kind == "synthetic_voices"
        if is_synthetic:
            voices = [[voice] for voice in random_sounds.voices(chance, chance.choice((1, 1, 2, 2)), self.sample_rate)]
            has_noise = chance.random() < 0.75 / len(voices) ** 2
        else:
            voices = [self._recordings(talker, chance) for talker in self._draw_talkers(talkers, chance)]
        takes_turns = chance.random() < settings.turns * samples / (_USUAL_LENGTH * self.sample_rate)
        spectra = self._speech(voices, samples, takes_turns, chance)
        if has_noise:
            spectra.append(self.backgrounds.spectrum(samples, chance, is_synthetic))

        sounds = self._transmit(torch.stack(spectra), samples, chance)
        speech = self._levelled(sounds[: len(voices)], _REACHES[-1] if takes_turns else chance.choice(_REACHES), chance)
        if not has_noise:
            return Scenes(speech, silence, torch.tensor(True))
        low, high = settings.snr
        snr = chance.triangular(low, high, low + (high - low) / 6)  # loud noise has the most to teach
        noise = nn.functional.normalize(sounds[-1], dim=0) * speech.norm(dim=1).max() * 10 ** (-snr / 20)
        return Scenes(speech, noise, torch.tensor(True))

    def _draw_talkers(self, count: int, chance: random.Random) -> list[int]:
        talkers: list[int] = []
        while len(talkers) < count:
            (talker,) = chance.choices(range(len(self.talkers)), cum_weights=self.cumulative_weights)
            if talker not in talkers:
                talkers.append(talker)
        return talkers

    def _recordings(self, talker: int, chance: random.Random) -> list[Tensor]:
        return [self.sounds[file] for file in chance.choices(self.talkers[talker], k=2)]

    def _speech(
        self, voices: list[list[Tensor]], samples: int, takes_turns: bool, chance: random.Random
    ) -> list[Tensor]:
        """Each voice's spectrum, (bin,), from its recordings, at a speed and in a colour of its own."""
        settings, spectra = self.augmentation, []
        turns = plan_turns(max(2, len(voices)), samples / self.sample_rate, chance) if takes_turns else []
        for number, recordings in enumerate(voices):
            length = effects.length_at_speed(samples, chance.uniform(-settings.speed, settings.speed))
            sound = somewhere(recordings[0], length, chance)
            if chance.random() < _OVERDRIVEN:
                sound = effects.overdriven(sound, chance)
            if turns:
                sound = gated(sound, turns[number], self.sample_rate)
            if turns and len(voices) == 1:  # or a cut, or a change of level, would alone tell of a new talker
                gain = chance.choice((0, 1, 1, 1)) * 10 ** (chance.uniform(-2, 2) * settings.gain / 20)
                sound = sound + gain * gated(somewhere(recordings[-1], length, chance), turns[1], self.sample_rate)
            spectrum = effects.spectrum_as(sound, samples)
            spectra.append(spectrum * effects.equaliser(len(spectrum), settings.colour, chance))
        return spectra

    def _transmit(self, spectra: Tensor, samples: int, chance: random.Random) -> Tensor:
        """(source, bin) -> (source, time), perhaps through a room, a narrow band and a codec."""
        settings = self.augmentation
        if self.rooms and chance.random() < settings.rooms:
            spectra = spectra * self.rooms.transfer_functions(len(spectra), samples, chance)
        is_narrow = chance.random() < settings.bands
        if is_narrow:
            frequencies = torch.fft.rfftfreq(samples, 1 / self.sample_rate)
            spectra = spectra * effects.band_pass(frequencies, *chance.choice(_BANDS), chance.choice((2, 4, 8)))
        sources = torch.fft.irfft(spectra, samples)
        if is_narrow and chance.random() < settings.codecs:
            codec = chance.choice(effects.CODECS)
            sources = torch.stack([effects.through_codec(source, self.sample_rate, codec) for source in sources])
        return sources

    def _levelled(self, sources: Tensor, reach: float, chance: random.Random) -> Tensor:
        """At one power, and then up to `reach` times the gain away from it."""
        gains = torch.tensor([10 ** (chance.uniform(-reach, reach) * self.augmentation.gain / 20) for _ in sources])
        return nn.functional.normalize(sources, dim=1) * (_LEVEL * sources.shape[1] ** 0.5 * gains[:, None])


def _count(scene: Scenes) -> int:
    return len(scene.references)
