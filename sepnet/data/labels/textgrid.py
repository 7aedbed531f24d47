"""Praat's TextGrids, in the long and the short text form."""

import math
import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import NamedTuple

from sepnet.data.files import write_text
from sepnet.data.labels.tables import read_text
from sepnet.validation.errors import SepnetError, require

Interval = tuple[float, float, str]

# Both forms are one series of texts and free-standing numbers; Praat takes all else, as in `item [1]:`, for comment.
_TOKEN = re.compile(r'"((?:[^"]|"")*)"|![^\r\n]*|(?<![^\s=])([-+]?\.?\d\S*)')


class Tier(NamedTuple):
    """`times` are the points of a point tier, or the edges between the intervals of an interval tier."""

    name: str
    times: list[float]


def is_textgrid(path: Path) -> bool:
    return path.suffix.lower() == ".textgrid" or "ooTextFile" in read_text(path)[:40]


def read_tier(path: Path, tier: str | int | None = None) -> list[float]:
    """The times of the tier with that name, or that number from 1. A file with one tier needs neither."""
    tiers = _read_tiers(path)
    names = ", ".join(f"'{own.name}'" for own in tiers) or "none"
    if tier is None:
        require(len(tiers) == 1, f"{path}: its tiers are {names}; choose one with labels.tier=NAME")
        return tiers[0].times
    named = [own for own in tiers if own.name == str(tier)]
    chosen = named or [own for number, own in enumerate(tiers, 1) if str(number) == str(tier)]
    require(len(chosen) == 1, f"{path}: labels.tier={tier} must name or number one of its tiers, which are {names}")
    return chosen[0].times


def _read_tiers(path: Path) -> list[Tier]:
    with path.open("rb") as file:
        require(file.read(12) != b"ooBinaryFile", f"{path}: is a binary TextGrid; save it from Praat as a text file")
    tokens = _Tokens(path)
    is_grid = tokens.text().startswith("ooTextFile") and tokens.text() == "TextGrid"
    require(is_grid, f"{path}: not a TextGrid in Praat's long or short text form")
    tokens.numbers(2)  # its start and end
    tiers = []
    for _ in range(tokens.count()):
        kind, name, (start, end) = tokens.text(), tokens.text(), tokens.numbers(2)
        require(kind in ("IntervalTier", "TextTier"), f"{path}: damaged, '{kind[:40]}' is no kind of tier")
        times: list[float] = []
        for _ in range(tokens.count()):
            times += tokens.numbers(2 if kind == "IntervalTier" else 1)
            tokens.text()
        tiers.append(Tier(name, [time for time in times if kind == "TextTier" or start < time < end]))
    require(next(tokens.rest, None) is None, f"{path}: damaged, it holds more than its sizes say")
    return tiers


class _Tokens:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.rest: Iterator[re.Match[str]] = (match for match in _TOKEN.finditer(read_text(path)) if match.lastindex)

    def text(self) -> str:
        return self._next(1, "a text").replace('""', '"')

    def numbers(self, count: int) -> list[float]:
        words = [self._next(2, "a number") for _ in range(count)]
        try:
            values = [float(word) for word in words]
        except ValueError:
            values = [math.nan]
        require(all(map(math.isfinite, values)), f"{self.path}: damaged, '{' '.join(words)[:40]}' is no number")
        return values

    def count(self) -> int:
        (value,) = self.numbers(1)
        require(value >= 0 and value % 1 == 0, f"{self.path}: damaged, {value:g} is no size")
        return int(value)

    def _next(self, group: int, wanted: str) -> str:
        match = next(self.rest, None)
        if match is None or match[group] is None:
            found = f"'{match[0][:40]}' stands" if match else "it ends"
            raise SepnetError(f"{self.path}: not a whole TextGrid; {found} where {wanted} should be")
        return match[group]


def write_textgrid(path: Path, intervals: Sequence[Interval], duration: float) -> None:
    """One interval tier, named `segments`."""
    write_tiers(path, {"segments": intervals}, duration)


def write_tiers(path: Path, tiers: Mapping[str, Sequence[Interval]], duration: float) -> None:
    """Interval tiers by name, in Praat's long text form. A tier's intervals must be in order, and not overlap."""
    extent = ["xmin = 0", f"xmax = {duration:.9f}"]
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", *extent]
    lines += ["tiers? <exists>", f"size = {len(tiers)}", "item []:"]
    for item, (name, given) in enumerate(tiers.items(), 1):
        intervals = _without_gaps(given, duration)
        tier = ['class = "IntervalTier"', f"name = {_quoted(name)}", *extent, f"intervals: size = {len(intervals)}"]
        for number, (start, end, text) in enumerate(intervals, 1):
            tier += [f"intervals [{number}]:", f"    xmin = {start:.9f}", f"    xmax = {end:.9f}"]
            tier.append(f"    text = {_quoted(text)}")
        lines += [f"    item [{item}]:", *(" " * 8 + line for line in tier)]
    write_text(path, "\n".join([*lines, ""]))


def _without_gaps(intervals: Sequence[Interval], duration: float) -> list[Interval]:
    filled: list[Interval] = []
    reached = 0.0
    for start, end, text in intervals:
        if start > reached:
            filled.append((reached, start, ""))
        filled.append((start, end, text))
        reached = end
    if duration > reached:
        filled.append((reached, duration, ""))
    return filled


def _quoted(text: str) -> str:
    return '"' + text.replace('"', '""') + '"'
