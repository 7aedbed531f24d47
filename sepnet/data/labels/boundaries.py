"""Read and write label files."""

import re
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from sepnet.data.files import write_text
from sepnet.data.labels import tables, textgrid
from sepnet.data.labels.columns import HOW_TO_NAME, LabelSettings, per_second, read_columns, refuse_thousands
from sepnet.data.labels.textgrid import Interval
from sepnet.validation.errors import require

LABEL_SUFFIXES = (".txt", ".onsets", ".csv", ".tsv", ".lab", ".phn", ".TextGrid", ".Table.1.selections.txt")
_HTK_UNITS = 1e7  # a second
_AUDACITY = re.compile(r"\d+[.,]\d{6}\t\d+[.,]\d{6}\t")
_BEATS = range(33)  # the numbers with which a beat file counts through a bar
_COVERED = 0.8  # of a recording; phones that span so much of it begin and end in its silence
_TOUCHING = 1e-3  # seconds


def find_labels(audio: Path, settings: LabelSettings | None = None) -> Path | None:
    """The label file beside a recording. TIMIT's .PHN comes first, since its .TXT is the sentence.

    So does a TextGrid where a tier is named. An empty file gives way to one with rows, and a transcript to both.
    """
    suffixes = (case(suffix) for suffix in (".phn", *LABEL_SUFFIXES) for case in (str, str.lower, str.upper))
    found = [path for suffix in suffixes if (path := audio.with_name(audio.stem + suffix)).is_file()]
    grids = [path for path in found if path.suffix.lower() == ".textgrid"]
    if grids and settings and settings.tier is not None:
        return grids[0]
    if len(found) > 1:
        found.sort(key=lambda path: tables.Content.ROWS if path in grids else tables.content_of(path))
    return next(iter(found), None)


def read_boundaries(
    path: Path | str, sample_rate: int, duration: float, settings: LabelSettings | None = None
) -> list[float]:
    """Seconds, from any of the label files in docs/data.md.

    Intervals give their starts and ends, but not the two ends of a labelling that covers the recording.
    """
    path, settings = Path(path), settings or LabelSettings()
    rows: list[list[float]] | None
    if textgrid.is_textgrid(path):
        rows = [[time] for time in textgrid.read_tier(path, settings.tier)]
    else:
        rows = read_columns(path, settings, sample_rate)
    if rows is None:
        rows = _by_format(path, sample_rate, duration, settings.unit)
    times = sorted(time for row in rows for time in row)
    require(
        all(0 <= time <= duration + 1 for time in times),
        f"{path}: its times run from {min(times, default=0):g} to {max(times, default=0):g} s, "
        f"but the recording lasts {duration:.2f} s",
    )
    distinct = [time for time, before in zip(times, [-1.0, *times], strict=False) if time - before > _TOUCHING]
    if all(row[0] == row[-1] for row in rows):
        return distinct
    touch = len(rows) > 1 and all(abs(before[-1] - row[0]) <= _TOUCHING for before, row in pairwise(rows))
    if path.suffix.lower() in (".lab", ".phn") and touch and times[-1] - times[0] > _COVERED * duration:
        return distinct[1:-1]
    return [time for time in distinct if _TOUCHING < time < duration - _TOUCHING]


def _by_format(path: Path, sample_rate: int, duration: float, unit: str | None) -> list[list[float]]:
    """Each row's start, or start and end, in seconds, from a table with no header."""
    lines = tables.by_position(path, tables.without_comments(tables.plain_lines(path)))
    rows, suffix = tables.leading_numbers(path, lines), path.suffix.lower()
    if lines and all(_AUDACITY.match(line) for line, _ in lines) and all(row[0] <= row[1] for row in rows) and not unit:
        return [row[:2] for row in rows]
    if suffix == ".lab" and len(rows) > 1 and len(rows[0]) > 1 and len({tuple(row[1:2]) for row in rows}) == 1:
        rows = [[before[0], row[0]] for before, row in pairwise([[0.0], *rows])]  # Festival: ends alone
    spans = [row for row in rows if len(row) > 1]
    starts = [row[0] for row in rows]
    are_ends = all(row[1] >= row[0] for row in spans)
    touch = len(rows) > 1 and all(row[1:2] == following[:1] for row, following in pairwise(rows))
    are_row_numbers = (
        len(rows) > 1 and starts[0] in (0, 1) and all(b - a == 1 for a, b in pairwise(starts)) and not touch
    )
    have_labels = all(len(row) <= 2 and len(cells) > 2 for row, (_, cells) in zip(rows, lines, strict=True))
    is_audacity = have_labels and all("\t" in line for line, _ in lines)
    are_values = any(start % 1 for start in starts) and not any(row[1] % 1 for row in spans)  # such as notes
    is_list = len(rows) == 1 and not "".join(lines[0][1][1:2]).isdecimal()  # such as 0.5 1.0 1.5
    are_beats = are_values and not is_list and all(row[1] in _BEATS for row in spans)  # times, and their counts

    if spans and are_ends and 2 * len(spans) > len(rows) and any(row[1] % 1 for row in spans):
        for row in rows:
            require(len(row) > 1, f"{path}: the interval that starts at {row[0]:g} has no end")
    is_known = (
        suffix in (".lab", ".phn")
        or touch
        or ((is_audacity or (have_labels and not are_values)) and not are_row_numbers)
    )
    is_intervals = len(spans) == len(rows) and are_ends and is_known
    require(
        not spans or is_intervals or are_beats,
        f"{path}: has several columns of numbers, and nothing says which is the time; {HOW_TO_NAME}",
    )
    if unit not in (None, "s"):
        refuse_thousands(path, [cell for _, cells in lines for cell in cells[: 1 + is_intervals]])
    scale: float = per_second(unit or ("samples" if suffix == ".phn" else "s"), sample_rate)
    if (
        suffix == ".lab"
        and not unit
        and max((row[: 1 + is_intervals][-1] for row in rows), default=0) > 1000 * duration
    ):
        scale = _HTK_UNITS
    return [[time / scale for time in row[: 1 + is_intervals]] for row in rows]


def write_audacity(path: Path, intervals: Sequence[Interval]) -> None:
    write_text(path, "".join(f"{start:.6f}\t{end:.6f}\t{text}\n" for start, end, text in intervals))
