"""Match another tool's separated files with their references."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import torch
from torch import Tensor

from sepnet.data.audio import read_audio
from sepnet.data.corpora import source_names
from sepnet.data.corpora.separated_layouts import duration_of, find_groups, mixtures_by_name
from sepnet.frontend.level import mono
from sepnet.validation.errors import SepnetError, require

_COMPARED_RATE = 8000  # Hz
_CLEARLY_ALIKE, _UNRELATED = 0.3, 0.1  # correlations
_TIE = 0.01  # between two correlations
_ONLY = ""  # the name of the mixture where a folder holds just one


@dataclass(frozen=True)
class Separated:
    """One mixture's files. There may be no estimates, and no mixture."""

    name: str
    estimates: tuple[Path, ...]
    references: tuple[Path, ...]
    mixture: Path | None

    @property
    def files(self) -> tuple[Path, ...]:
        return (*self.references, *self.estimates, *([self.mixture] if self.mixture else []))

    def label(self, file: Path) -> str:
        """What tells a source from the others of its mixture: its folder, its name or its ending."""
        name = self.name.rpartition("/")[2]
        return file.parent.name if file.stem == name else re.sub(rf"^{re.escape(name)}[_. -]+", "", file.stem)

    def source(self, file: Path) -> str:
        return source_names.spelled_alike(self.label(file))

    def namesakes(self) -> list[Path | None]:
        """For each reference, the first estimate with its label."""
        estimates = {self.source(file): file for file in reversed(self.estimates)}
        return [estimates.get(self.source(file)) for file in self.references]

    def by_name(self) -> list[Path | None] | None:
        """Each reference's estimate, where the names decide. None where the best assignment does."""
        namesakes, labels = self.namesakes(), [self.label(file) for file in self.references]
        spare = [file for file in self.estimates if file not in namesakes]
        if any(own and source_names.is_stem(label) for own, label in zip(namesakes, labels, strict=True)):
            of_two = len(self.references) == len(self.estimates) == 2
            for number, label in enumerate(labels):
                synonyms = [file for file in spare if source_names.are_synonyms(label, self.label(file), of_two)]
                if not namesakes[number] and len(synonyms) == 1:  # as no_vocals is, for accompaniment
                    namesakes[number] = spare.pop(spare.index(synonyms[0]))
            return namesakes
        is_numbered = any(map(source_names.is_numbered, labels))
        return namesakes if None in namesakes and not spare and not is_numbered and any(namesakes) else None


def pair_up(
    estimates: Path, references: Path, mixtures: Path | None, layouts: tuple[str, str]
) -> tuple[list[Separated], list[Path]]:
    """Every group of references with what belongs to it, and the estimates that belong to no reference."""
    named = mixtures_by_name(mixtures) if mixtures else {}
    wanted, beside = find_groups(references, layouts[1], "references", named)
    found, copies = find_groups(estimates, layouts[0], "estimates", {*wanted, *named})
    if len(wanted) == 1 == len(found) and (_ONLY in {*wanted, *found} or estimates.is_file() or references.is_file()):
        found = dict(zip(wanted, found.values(), strict=True))
    if mixtures and len(wanted) == 1 == len(named):
        named = dict(zip(wanted, named.values(), strict=True))
    for name in wanted.keys() - named.keys():  # such as talk_noise, for talk
        longer = [file for own, file in named.items() if source_names.without_ending(own) == name]
        named |= {name: longer[0]} if len(longer) == 1 else {}
    require(
        wanted.keys() & found.keys(),
        f"no mixture has both estimates and references: {estimates} has {_some(found)}, and {references} has "
        f"{_some(wanted)}; rename the files, or set layout.estimates and layout.references",
    )
    for name in wanted.keys() & found.keys():
        require(not mixtures or name in named, f"{mixtures}: has no mixture named '{name}'; it has {_some(named)}")
        shared = {file.resolve() for file in wanted[name]} & {file.resolve() for file in found[name]}
        require(not shared, f"{min(shared, default='')}: is both an estimate and a reference; keep them in two folders")
    clips = [
        Separated(str(Path(name).with_name(file.stem)), (copies[name],), (beside.pop(name),), None)
        for name, file in list(beside.items())
        if name and name in copies and not _could_hold(file, wanted.get(name, []))
    ]
    pairs = [
        _without_unasked_noise(Separated(name, tuple(found.get(name, ())), tuple(files), (named or beside).get(name)))
        for name, files in wanted.items()
    ]
    pairs = [part for pair in pairs if pair.references for part in _as_clips(pair)] + clips
    pairs = [part for pair in pairs for part in _as_versions(pair)]
    require(pairs, f"{references}: holds no references, only noise and mixtures")
    used = {file for pair in pairs for file in pair.by_name() or pair.estimates}
    return pairs, [file for files in found.values() for file in files if file not in used]


def _without_unasked_noise(pair: Separated) -> Separated:
    """In LibriMix and WHAM!, the noise lies among the references, and is nobody's target."""
    if "noise" in map(pair.source, pair.estimates):
        return pair
    return replace(pair, references=tuple(file for file in pair.references if pair.source(file) != "noise"))


def _as_clips(pair: Separated) -> list[Separated]:
    """clip_1 and clip_2 of one length may be two clips or the sources of one mixture. They are sources if the mixture
    is there, or if an estimate is clearly another number's. Files that each have a length of their own are clips."""
    if pair.mixture or len(pair.references) < 2:
        return [pair]
    is_numbered = pair.name != _ONLY and all(pair.source(file).isdecimal() for file in pair.files)
    if not (is_numbered or _have_own_lengths(pair)) or _is_reordered(pair):
        return [pair]
    folder = "".join(pair.name.rpartition("/")[:2])
    return [
        Separated(
            folder + source_names.without_tag(file.stem) if is_numbered else str(Path(pair.name, pair.label(file))),
            tuple(own for own in pair.estimates if pair.source(own) == pair.source(file)),
            (file,),
            None,
        )
        for file in pair.references
    ]


def _have_own_lengths(pair: Separated) -> bool:
    """Whether the estimates are as long as their namesakes, and the references differ in length."""
    if set(pair.namesakes()) - {None} != set(pair.estimates) or not pair.estimates:
        return False
    lengths = [duration_of(file) for file in pair.references]
    namesakes = zip(pair.namesakes(), lengths, strict=True)
    return len(set(lengths) - {None}) > 1 and all(duration_of(own) == length for own, length in namesakes if own)


def _as_versions(pair: Separated) -> list[Separated]:
    """talk_0dB and talk_10dB are two tries at the lone reference talk, and each gets its score."""
    if len(pair.references) > 1 or len(pair.estimates) < 2:
        return [pair]
    have_endings = all(pair.label(file) not in (file.stem, file.parent.name) for file in pair.estimates)
    if not have_endings or any(source_names.is_numbered(pair.label(file)) for file in pair.estimates):
        return [pair]
    likenesses = _likenesses(pair.estimates, pair.references)
    if likenesses is None or likenesses.min() < _CLEARLY_ALIKE:  # then they are its sources, such as talk_A and talk_B
        return [pair]
    return [replace(pair, name=str(Path(pair.name).with_name(file.stem)), estimates=(file,)) for file in pair.estimates]


def _is_reordered(pair: Separated) -> bool:
    if (likenesses := _likenesses(pair.estimates, pair.references)) is None:
        return False
    is_namesake = torch.tensor([[pair.source(a) == pair.source(b) for b in pair.references] for a in pair.estimates])
    to_beat = ((likenesses * is_namesake).amax(1) + _TIE).clamp(min=_CLEARLY_ALIKE)
    return bool((likenesses.amax(1) > to_beat).any())


def _could_hold(mixture: Path, sources: Sequence[Path]) -> bool:
    """A file may only be named like a mixture, as final_mix.wav is, or intro.wav beside intro_music.wav."""
    likenesses = _likenesses([mixture], sources)
    return bool(sources) and (likenesses is None or bool(likenesses.max() > _UNRELATED))


def _likenesses(files: Sequence[Path], others: Sequence[Path]) -> Tensor | None:
    """The size of their correlations, (file, other). None if there are none, or a file cannot be read."""
    if not files or not others:
        return None
    try:
        sounds = [mono(read_audio(file, _COMPARED_RATE)[0]) for file in (*files, *others)]
    except SepnetError:  # its scores will say what is wrong
        return None
    length = min(map(len, sounds))
    first, second = torch.stack([sound[:length] for sound in sounds]).split([len(files), len(others)])
    return torch.cosine_similarity(first[:, None], second, -1).abs()


def _some(names: Collection[str]) -> str:
    return ", ".join(f"'{name}'" for name in list(names)[:3]) + (", ..." if len(names) > 3 else "")
