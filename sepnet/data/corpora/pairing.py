"""Match another tool's separated files with their references. docs/commands.md lists the layouts."""

import re
from collections import defaultdict
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from pathlib import Path

import torch

from sepnet.data.audio import find_audio, open_audio, read_audio
from sepnet.frontend.level import mono
from sepnet.validation.errors import SepnetError, require, require_choice

LAYOUTS = ("auto", "by_mixture", "by_source", "flat")
Groups = dict[str, list[Path]]  # by the mixture's name

_NUMBERED = r"(s|src|source|spk|speaker|talker|est|estimate|ref|reference|out|output|sep|stream)[_ -]?\d{1,2}"
# Names that say what a source is, where a number or a talker's name only tells it from the others.
_STEM = (
    r"(no_)?(vocals?|voices?|drums?|bass|guitars?|piano)|other|accompaniment|instrumental|percussion|keys|synths?|strings"
    r"|brass|winds|violin|cello|flute|speech|dialog(ue)?|music|effects|s?fx|ambience|background|noise"
)
_SOURCE = rf"{_NUMBERED}(_?(hat|est|estimate|ref))?|{_STEM}"
_MIXTURE = r"mix(ture|ed)?(_(clean|both|single))?|noisy"
_TAG = r"est|estimated?|enh|enhanced|denoised|separated|clean|ref|reference|target|out|output"
_ENDING = re.compile(rf"(.+?)[_. -]({_SOURCE}|{_MIXTURE}|{_TAG})", re.IGNORECASE)
_MOST_NUMBERED = 5  # more files that differ only in a number are clips, and not the sources of one mixture
_COMPARED_RATE, _CLEARLY_ALIKE = 8000, 0.3  # Hz, and a correlation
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
        return file.parent.name if file.stem == name else file.stem.removeprefix(name).strip("_. -")

    def namesakes(self) -> list[Path | None]:
        """For each reference, the estimate with its label."""
        estimates = {_without_tag(self.label(file)).casefold(): file for file in self.estimates}
        return [estimates.get(_without_tag(self.label(file)).casefold()) for file in self.references]

    def by_name(self) -> list[Path | None] | None:
        """Each reference's estimate, where the names decide. None where the best assignment does."""
        namesakes, labels = self.namesakes(), [_without_tag(self.label(file)) for file in self.references]
        spare = [file for file in self.estimates if file not in namesakes]
        if any(own and _is(_STEM, label) for own, label in zip(namesakes, labels, strict=True)):
            is_left_over = len(spare) == namesakes.count(None) == 1  # as no_vocals is, for accompaniment
            return [own or (spare[0] if is_left_over else None) for own in namesakes]
        is_numbered = any(_is(rf"{_NUMBERED}.*|\d*", label) for label in labels)
        return namesakes if None in namesakes and not spare and not is_numbered and any(namesakes) else None


def pair_up(
    estimates: Path, references: Path, mixtures: Path | None, layouts: tuple[str, str]
) -> tuple[list[Separated], list[Path]]:
    """Every group of references with what belongs to it, and the estimates that belong to none."""
    named = _mixtures_by_name(mixtures) if mixtures else {}
    wanted, beside = _groups(references, layouts[1], "references", named)
    found, _ = _groups(estimates, layouts[0], "estimates", {*wanted, *named})
    if len(wanted) == 1 == len(found) and (_ONLY in {*wanted, *found} or estimates.is_file() or references.is_file()):
        found = dict(zip(wanted, found.values(), strict=True))
    if mixtures and len(wanted) == 1 == len(named):
        named = dict(zip(wanted, named.values(), strict=True))
    require(
        wanted.keys() & found.keys(),
        f"no mixture has both estimates and references: {estimates} has {_some(found)}, and {references} has "
        f"{_some(wanted)}; rename the files, or set layout.estimates and layout.references",
    )
    for name in wanted.keys() & found.keys():
        require(not mixtures or name in named, f"{mixtures}: has no mixture named '{name}'; it has {_some(named)}")
        shared = {file.resolve() for file in wanted[name]} & {file.resolve() for file in found[name]}
        require(not shared, f"{min(shared, default='')}: is both an estimate and a reference; keep them in two folders")
    pairs = [
        Separated(name, tuple(found.get(name, ())), tuple(files), (named or beside).get(name))
        for name, files in wanted.items()
    ]
    pairs = [part for pair in pairs for part in _as_clips(pair)]
    return pairs, [file for name, files in found.items() if name not in wanted for file in files]


def _as_clips(pair: Separated) -> list[Separated]:
    """clip_1 and clip_2 of one length may be two clips or the sources of one mixture. They are sources if the mixture
    is there, or if an estimate is clearly another number's."""
    namesakes = pair.namesakes()
    is_numbered = all(_without_tag(pair.label(file)).isdecimal() for file in (*pair.references, *pair.estimates))
    if pair.mixture or len(pair.references) < 2 or not is_numbered or pair.name == _ONLY:
        return [pair]
    if set(pair.estimates) - set(namesakes) or _is_reordered(pair.references, namesakes):
        return [pair]
    folder = "".join(pair.name.rpartition("/")[:2])
    return [
        Separated(folder + _without_tag(file.stem), (own,) if own else (), (file,), None)
        for file, own in zip(pair.references, namesakes, strict=True)
    ]


def _is_reordered(references: Sequence[Path], namesakes: Sequence[Path | None]) -> bool:
    try:
        sounds = {file: mono(read_audio(file, _COMPARED_RATE)[0]) for file in (*references, *namesakes) if file}
    except SepnetError:  # its scores will say what is wrong
        return False
    length = min(map(len, sounds.values()))
    wanted = torch.stack([sounds[file][:length] for file in references])
    for number, file in enumerate(namesakes):
        likeness = torch.cosine_similarity(wanted, sounds[file][:length], -1).abs() if file else torch.zeros(1)
        if likeness.max() > _CLEARLY_ALIKE and likeness.argmax() != number:
            return True
    return False


def _mixtures_by_name(root: Path) -> dict[str, Path]:
    mixtures: dict[str, Path] = {}
    files = _audio(root)
    for file in [file for file in files if _is(_MIXTURE, file.stem)] or files:
        parts = _parts(file, root)
        name = "/".join(parts[:-1] if _is(_MIXTURE, file.stem) else (*parts[:-1], _without_ending(parts[-1])))
        require(name not in mixtures, f"{file} and {mixtures.get(name)} are both the mixture '{name}'")
        mixtures[name] = file
    return mixtures


def _groups(root: Path, layout: str, role: str, known: Collection[str]) -> tuple[Groups, dict[str, Path]]:
    """The sources under `root` by mixture, and the mixtures that lie among them."""
    require_choice(f"layout.{role}", layout, LAYOUTS)
    paths = {file: _parts(file, root) for file in _audio(root)}
    layout = _layout(root, paths, role, known) if layout == "auto" else layout
    names = _flat_names(paths, known) if layout == "flat" else {}
    with_sources = {name for file, name in names.items() if not _is(f"|{_MIXTURE}", _ending(paths[file], name))}
    groups: Groups = defaultdict(list)
    mixtures: dict[str, list[Path]] = defaultdict(list)
    for file, parts in paths.items():
        if layout == "by_mixture":
            name, source = "/".join(parts[:-1]), parts[-1]
        elif layout == "by_source":
            name, source = "/".join((*parts[1:-1], _without_ending(parts[-1]))), parts[0]
        else:
            name, source = names[file], _ending(parts, names[file])
        is_bare = layout == "flat" and not source and name in with_sources  # talk.wav beside talk_s1.wav
        if is_bare or _is(_MIXTURE, source):
            mixtures[name].append(file)
        elif not (source == "noise" and role == "references"):  # as in LibriMix, where it is nobody's target
            groups[name].append(file)
    require(groups, f"{root}: holds no {role}, only mixtures")
    # Of several kinds of mixture, only the user knows which was separated.
    return groups, {name: files[0] for name, files in mixtures.items() if len(files) == 1}


def _layout(root: Path, paths: dict[Path, tuple[str, ...]], role: str, known: Collection[str]) -> str:
    def name_sources(names: Collection[str]) -> bool:
        return all(_is(f"{_SOURCE}|{_MIXTURE}", name) for name in names)

    if name_sources({parts[-1] for parts in paths.values()}):
        return "by_mixture"
    if any(len(parts) == 1 for parts in paths.values()):
        return "flat"
    if name_sources({parts[0] for parts in paths.values()}):
        return "by_source"
    keys = {
        "by_mixture": lambda parts: parts[:-1],
        "by_source": lambda parts: parts[1:],
        "flat": lambda parts: (*parts[:-1], _without_ending(parts[-1])),
    }
    # The sources of one mixture have one length, and a name that the other folders know.
    durations, fitting = {file: _duration(file) for file in paths}, []
    for layout, key in keys.items():
        groups = defaultdict(list)
        for file, parts in paths.items():
            groups["/".join(key(parts))].append(durations[file])
        is_even = all(len(set(members) - {None}) <= 1 for members in groups.values())
        if groups.keys() & set(known) if known else is_even and len(groups) < len(paths):
            fitting.append(layout)
    require(len(fitting) < 2, f"{root}: could be {' or '.join(fitting)}; set layout.{role} to the one that it is")
    return fitting[0] if fitting else "flat"


def _flat_names(paths: dict[Path, tuple[str, ...]], known: Collection[str]) -> dict[Path, str]:
    """A file's mixture is its name, less an ending that tells the source."""
    names = {}
    numbered = defaultdict(list)
    for file, parts in paths.items():
        whole = "/".join(parts)
        beginnings = [whole, *(whole[: cut.start()] for cut in reversed(list(re.finditer(r"[_. -]", whole))))]
        names[file] = next((name for name in beginnings if name in known), _without_ending(whole))
        if names[file] not in known and (match := re.fullmatch(r"(.+)[_. -]\d+", names[file])):
            numbered[match[1]].append(file)
    for name, files in numbered.items():  # talk_1 and talk_2 are sources of one mixture if they have one length
        if 1 < len(files) <= _MOST_NUMBERED and len({_duration(file) for file in files} - {None}) == 1:
            names |= dict.fromkeys(files, name)
    return names


def _ending(parts: tuple[str, ...], name: str) -> str:
    """What a file's name has after that of its mixture."""
    return parts[-1][len(name.rpartition("/")[2]) + 1 :]


def _audio(root: Path) -> list[Path]:
    files = find_audio(root)
    require(files, f"{root}: holds no audio files")
    return files


def _parts(file: Path, root: Path) -> tuple[str, ...]:
    return (file.stem,) if file == root else (*file.relative_to(root).parts[:-1], file.stem)


def _is(pattern: str, name: str) -> bool:
    return bool(re.fullmatch(pattern, name, re.IGNORECASE))


def _without_ending(name: str) -> str:
    match = _ENDING.fullmatch(name)
    return match[1] if match else name


def _without_tag(name: str) -> str:
    return re.sub(rf"[_. -]({_TAG})$", "", name, flags=re.IGNORECASE)


def _duration(file: Path) -> float | None:
    try:
        with open_audio(file) as audio:
            return round(audio.length / audio.sample_rate, 3)
    except SepnetError:  # its mixture's scores will say what is wrong
        return None


def _some(names: Collection[str]) -> str:
    return ", ".join(f"'{name}'" for name in list(names)[:3]) + (", ..." if len(names) > 3 else "")
