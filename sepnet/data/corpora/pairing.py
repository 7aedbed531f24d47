"""Match another tool's separated files with their references."""

from collections.abc import Collection
from dataclasses import replace
from pathlib import Path

from sepnet.data.corpora import lookalikes, source_names
from sepnet.data.corpora.separated import ONLY, Separated
from sepnet.data.corpora.separated_layouts import find_groups, mixtures_by_name
from sepnet.validation.errors import require


def pair_up(
    estimates: Path, references: Path, mixtures: Path | None, layouts: tuple[str, str]
) -> tuple[list[Separated], list[Path]]:
    """Every group of references with what belongs to it, and the estimates that belong to no reference."""
    named = mixtures_by_name(mixtures) if mixtures else {}
    wanted, beside = find_groups(references, layouts[1], "references", named)
    found, copies = find_groups(estimates, layouts[0], "estimates", {*wanted, *named})
    if len(wanted) == 1 == len(found) and (ONLY in {*wanted, *found} or estimates.is_file() or references.is_file()):
        found = dict(zip(wanted, found.values(), strict=True))
    if mixtures and len(wanted) == 1 == len(named):
        named = dict(zip(wanted, named.values(), strict=True))
    for name in wanted.keys() - named.keys():  # such as talk_noise, for talk
        longer = [file for own, file in named.items() if source_names.without_ending(own) == name]
        if len(longer) == 1 and lookalikes.could_hold(longer[0], wanted[name]):
            named[name] = longer[0]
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
        if name and name in copies and not lookalikes.could_hold(file, wanted.get(name, []))
    ]
    pairs = [
        _without_unasked_noise(Separated(name, tuple(found.get(name, ())), tuple(files), (named or beside).get(name)))
        for name, files in wanted.items()
    ]
    pairs = [part for pair in pairs if pair.references for part in lookalikes.as_clips(pair)] + clips
    pairs = [part for pair in pairs for part in lookalikes.as_versions(pair)]
    require(pairs, f"{references}: holds no references, only noise and mixtures")
    used = {file for pair in pairs for file in pair.by_name() or pair.estimates}
    return pairs, [file for files in found.values() for file in files if file not in used]


def _without_unasked_noise(pair: Separated) -> Separated:
    """In LibriMix and WHAM!, the noise lies among the references, and is nobody's target."""
    if "noise" in map(pair.source, pair.estimates):
        return pair
    return replace(pair, references=tuple(file for file in pair.references if pair.source(file) != "noise"))


def _some(names: Collection[str]) -> str:
    return ", ".join(f"'{name}'" for name in list(names)[:3]) + (", ..." if len(names) > 3 else "")
