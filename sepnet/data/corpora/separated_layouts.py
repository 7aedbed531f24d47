"""Sort a folder of separated files by mixture. docs/commands.md lists the layouts."""

import re
from collections import Counter, defaultdict
from collections.abc import Collection
from pathlib import Path

from sepnet.data.audio import find_audio, open_audio
from sepnet.data.corpora.source_names import (
    MIXTURE,
    SOURCE,
    is_named,
    names_a_source,
    without_ending,
    without_mixture_ending,
)
from sepnet.validation.errors import SepnetError, require, require_choice

LAYOUTS = ("auto", "by_mixture", "by_source", "flat")
Groups = dict[str, list[Path]]  # by the mixture's name

_MOST_NUMBERED = 5  # more files that differ only in a number are clips, and not the sources of one mixture


def mixtures_by_name(root: Path) -> dict[str, Path]:
    mixtures: dict[str, Path] = {}
    files = _audio(root)
    for file in [file for file in files if is_named(MIXTURE, file.stem)] or files:
        parts = _parts(file, root)
        name = "/".join(
            parts[:-1] if is_named(MIXTURE, file.stem) else (*parts[:-1], without_mixture_ending(parts[-1]))
        )
        require(name not in mixtures, f"{file} and {mixtures.get(name)} are both the mixture '{name}'")
        mixtures[name] = file
    return mixtures


def find_groups(root: Path, layout: str, role: str, known: Collection[str]) -> tuple[Groups, dict[str, Path]]:
    """The sources under `root` by mixture, and the mixtures that lie among them."""
    require_choice(f"layout.{role}", layout, LAYOUTS)
    paths = {file: _parts(file, root) for file in _audio(root)}
    layout = _layout(root, paths, role, known) if layout == "auto" else layout
    names = _flat_names(paths, known) if layout == "flat" else {}
    with_sources = {name for file, name in names.items() if not is_named(f"|{MIXTURE}", _ending(paths[file], name))}
    folders_with = Counter(parts[1:] for parts in paths.values())
    groups: Groups = defaultdict(list)
    mixtures: dict[str, list[Path]] = defaultdict(list)
    for file, parts in paths.items():
        if layout == "by_mixture":
            name, source = "/".join(parts[:-1]), parts[-1]
        elif layout == "by_source":
            # An ending that several sources share, as in s1/cafe_noise.wav and s2/cafe_noise.wav, is the mixture's.
            is_whole = names_a_source(parts[-1]) and (folders_with[parts[1:]] > 1 or "/".join(parts[1:]) in known)
            name, source = "/".join((*parts[1:-1], parts[-1] if is_whole else without_ending(parts[-1]))), parts[0]
        else:
            name, source = names[file], _ending(parts, names[file])
        is_bare = layout == "flat" and not source and name in with_sources  # talk.wav beside talk_s1.wav
        if is_bare or is_named(MIXTURE, source):
            mixtures[name].append(file)
        else:
            groups[name].append(file)
    require(groups, f"{root}: holds no {role}, only mixtures")
    # Of several kinds of mixture, only the user knows which was separated.
    return groups, {name: files[0] for name, files in mixtures.items() if len(files) == 1}


def _layout(root: Path, paths: dict[Path, tuple[str, ...]], role: str, known: Collection[str]) -> str:
    def name_sources(names: Collection[str]) -> bool:
        return all(is_named(f"{SOURCE}|{MIXTURE}", name) for name in names)

    if name_sources({parts[-1] for parts in paths.values()}):
        return "by_mixture"
    if any(len(parts) == 1 for parts in paths.values()):
        return "flat"
    if name_sources({parts[0] for parts in paths.values()}):
        return "by_source"
    keys = {
        "by_mixture": lambda parts: parts[:-1],
        "by_source": lambda parts: parts[1:],
        "flat": lambda parts: (*parts[:-1], without_ending(parts[-1])),
    }
    # The sources of one mixture have one length, and a name that the other folders know.
    durations, fitting = {file: duration_of(file) for file in paths}, []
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
        names[file] = next((name for name in beginnings if name in known), without_ending(whole))
        if names[file] not in known and (match := re.fullmatch(r"(.+)[_. -]\d+", names[file])):
            numbered[match[1]].append(file)
    for name, files in numbered.items():  # talk_1 and talk_2 are sources of one mixture if they have one length
        if 1 < len(files) <= _MOST_NUMBERED and len({duration_of(file) for file in files} - {None}) == 1:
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


def duration_of(file: Path) -> float | None:
    try:
        with open_audio(file) as audio:
            return round(audio.length / audio.sample_rate, 3)
    except SepnetError:  # its mixture's scores will say what is wrong
        return None
