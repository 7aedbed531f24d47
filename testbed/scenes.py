"""The seeded mixtures of the experiments, from the benchmark audio that docs/data.md describes."""

import csv
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.audio import find_audio, read_audio
from sepnet.data.corpora.layouts import Corpus, read_corpus
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.scenes.mixing import loop, plan_mixtures, set_levels
from sepnet.data.scenes.spatial import through, with_reverberation
from sepnet.data.scenes.synthetic import ring, siren
from sepnet.frontend import STFT, PitchGram

# Table 1 of Rouat and Pichevar: the SNR, and a recording's name or a maker of 16 kHz sound.
INTRUSIONS: dict[str, tuple[float, str | Callable[[torch.Generator], torch.Tensor]]] = {
    "tone": (-2, lambda _: siren(12, depth=0)),
    "siren": (-5, lambda _: siren(12)),
    "recorded siren": (-5, "siren"),
    "ring": (3, lambda _: ring(12)),
    "recorded ring": (3, "telephone"),
    "white noise": (-5, lambda generator: torch.randn(192_000, generator=generator)),
}
_SYLLABLE = 0.35  # seconds


@dataclass
class Scenes:
    """With `tuning`: training utterances, the first half of each sex's talkers and every second noise.

    Without it, the rest.
    """

    root: Path
    tuning: bool = False
    limit: int | None = None

    def count(self, wanted: int) -> int:
        return min(wanted, self.limit or wanted)

    def speakers(self, *names: str) -> Corpus:
        return read_corpus(self.root / "speech", "train" if self.tuning else "test", names or None)

    def talkers(self, sex: str) -> Corpus:
        everyone = read_corpus(self.root / "talkers", "test")
        with (self.root / "manifest.csv").open(encoding="utf-8") as file:
            names = sorted({row["speaker"] for row in csv.DictReader(file) if row["sex"] == sex} & set(everyone))
        half = len(names) // 2
        return {name: everyone[name] for name in (names[:half] if self.tuning else names[half:])}

    def noises(self) -> list[Path]:
        return find_audio(self.root / "noise")[int(not self.tuning) :: 2]

    def noise(self, name: str) -> Path:
        return self.root / "noise" / f"{name}.flac"

    def known_pair(self, first: str, second: str, count: int = 50, snr: float = 0.0) -> list[Mixture]:
        return self._mix([self.speakers(first), self.speakers(second)], count, snr)

    def unknown_pair(self, sexes: str = "MF", count: int = 100) -> list[Mixture]:
        return self._mix([self.talkers(sex) for sex in sexes], count, 0.0)

    def in_noise(self, noises: Sequence[Path], count: int = 24, snr: float = 0.0) -> list[Mixture]:
        return self._mix([self.talkers("M") | self.talkers("F")], count, snr, noises)

    def with_intrusion(self, name: str, count: int = 16) -> list[Mixture]:
        """Speech with one of `INTRUSIONS`, at its SNR."""
        snr, sound = INTRUSIONS[name]
        if isinstance(sound, str):
            return self.in_noise([self.noise(sound)], count, snr)
        generator, mixtures = torch.Generator().manual_seed(0), []
        for mixture in self.in_noise([self.noise("rain")], count):
            speech = mixture.references[0]
            intrusion = loop(sound(generator), speech.shape[-1], int(torch.randint(16000, (), generator=generator)))
            mixtures.append(
                Mixture(set_levels(torch.stack([speech, intrusion[None]]), snr), 16000, ["speech", name], 1)
            )
        return mixtures

    def at_lags(self, lags_ms: Sequence[float], count: int = 12) -> list[Mixture]:
        """A different speaker at each lag."""
        recipes = plan_mixtures([self.speakers()] * len(lags_ms), self.count(count))
        return [replace(recipe, lags_ms=tuple(lags_ms)).render() for recipe in recipes]

    def around_a_head(self, count: int = 12, t60: float = 0.0, snr: float | None = None) -> list[Mixture]:
        """Two speakers at +-30 degrees; `t60` adds a tail 6 dB under the direct sound, and `snr` white noise."""
        heads = [read_audio(self.root / "hrir" / f"az{angle:03}.wav", 16000)[0] for angle in (30, 330)]
        heads = [with_reverberation(head, 16000, t60, 6, n) if t60 else head for n, head in enumerate(heads)]
        generator, mixtures = torch.Generator().manual_seed(0), self._mix([self.speakers()] * 2, count, 0.0)
        for mixture in mixtures:
            images = set_levels(torch.stack([through(s[0], h) for s, h in zip(mixture.references, heads, strict=True)]))
            hiss = images.sum(0).std() * 10 ** (-(snr or 0) / 20) * torch.randn(images[:1].shape, generator=generator)
            mixture.references = images if snr is None else torch.cat([images, hiss])
        return mixtures

    def _mix(self, pools: Sequence[Corpus], count: int, snr: float, noises: Sequence[Path] = ()) -> list[Mixture]:
        return [recipe.render() for recipe in plan_mixtures(pools, self.count(count), [snr], noises)]


def syllables(scenes: Scenes, count: int = 8) -> list[Mixture]:
    """The most strongly voiced stretches of a man's and a woman's utterances, at equal power."""
    stft, length = STFT(16000, 0.064, 0.016), round(_SYLLABLE * 16000)
    pitchgram = PitchGram(stft.frequencies, high=400)

    def most_voiced(audio: Tensor) -> Tensor:
        voicing = pitchgram(stft.magnitude(audio[0])).amax(0).unfold(0, length // stft.hop_length + 2, 1).amin(1)
        start = int(voicing.argmax()) * stft.hop_length
        return audio[:, start : start + length] * torch.hann_window(length) ** 0.1

    pairs = list(zip(*scenes.speakers("bdl", "slt").values(), strict=False))[: scenes.count(count)]
    parts = (torch.stack([most_voiced(read_audio(file)[0]) for file in pair]) for pair in pairs)
    return [Mixture(set_levels(part), 16000, ["bdl", "slt"], 2) for part in parts]
