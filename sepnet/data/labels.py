"""Read and write label files."""

from collections.abc import Sequence
from pathlib import Path

from sepnet.data.files import write_text
from sepnet.data.tables import read_numbers
from sepnet.errors import require

LABEL_SUFFIXES = (".txt", ".onsets", ".csv", ".lab", ".phn")
_HTK_UNITS = 1e7  # a second
_TOUCHING = 1e-3  # seconds

Interval = tuple[float, float, str]


def find_labels(audio: Path) -> Path | None:
    """The label file beside a recording. TIMIT's .PHN comes first, since its .TXT is the sentence."""
    names = (audio.with_suffix(case(suffix)) for suffix in (".phn", *LABEL_SUFFIXES) for case in (str.lower, str.upper))
    return next((path for path in names if path.is_file()), None)


def read_boundaries(path: Path, sample_rate: int, duration: float) -> list[float]:
    """Seconds, from a list of times, Audacity labels, a .lab (seconds, HTK or Festival) or a TIMIT .PHN.

    Intervals give their starts and ends, but not the two ends of a labelling that covers the recording.
    """
    rows, suffix = read_numbers(path), path.suffix.lower()
    if suffix == ".lab" and len(rows) > 1 and len({tuple(row[1:2]) for row in rows}) == 1:
        rows = [[before[0], row[0]] for before, row in zip([[0.0], *rows], rows, strict=False)]  # Festival: ends alone
    spans = [row for row in rows if len(row) > 1]
    are_ends = bool(spans) and all(row[1] >= row[0] for row in spans)
    is_intervals = are_ends and len(spans) == len(rows)
    if are_ends and 2 * len(spans) > len(rows) and any(row[1] % 1 for row in spans):  # whole ones may count beats
        for row in rows:
            require(len(row) > 1, f"{path}: the interval that starts at {row[0]:g} has no end")
    times = [time for row in rows for time in row[: 1 + is_intervals]]
    if suffix == ".phn" or (suffix == ".lab" and max(times, default=0) > 1000 * duration):
        times = [time / (sample_rate if suffix == ".phn" else _HTK_UNITS) for time in times]
    require(
        all(0 <= time <= duration + 1 for time in times),
        f"{path}: its times run from {min(times, default=0):g} to {max(times, default=0):g} s, "
        f"but the recording lasts {duration:.2f} s",
    )
    times.sort()
    distinct = [time for time, before in zip(times, [-1.0, *times], strict=False) if time - before > _TOUCHING]
    if not is_intervals or all(row[0] == row[1] for row in rows):
        return distinct
    if suffix in (".lab", ".phn"):
        return distinct[1:-1]
    return [time for time in distinct if _TOUCHING < time < duration - _TOUCHING]


def write_audacity(path: Path, intervals: Sequence[Interval]) -> None:
    write_text(path, "".join(f"{start:.6f}\t{end:.6f}\t{text}\n" for start, end, text in intervals))


def write_textgrid(path: Path, intervals: Sequence[Interval], duration: float) -> None:
    """One interval tier in Praat's long text format. The intervals must touch and run to the end."""
    first = intervals[0][0] if intervals else duration
    intervals = [(0.0, first, ""), *intervals] if first > 0 else intervals
    lines = ['File type = "ooTextFile"', 'Object class = "TextGrid"', "", "xmin = 0", f"xmax = {duration:.9f}"]
    lines += ["tiers? <exists>", "size = 1", "item []:", "    item [1]:"]
    tier = ['class = "IntervalTier"', 'name = "segments"', "xmin = 0", f"xmax = {duration:.9f}"]
    tier.append(f"intervals: size = {len(intervals)}")
    for number, (start, end, text) in enumerate(intervals, 1):
        quoted = text.replace('"', '""')
        tier += [f"intervals [{number}]:", f"    xmin = {start:.9f}", f"    xmax = {end:.9f}", f'    text = "{quoted}"']
    write_text(path, "\n".join([*lines, *(" " * 8 + line for line in tier), ""]))
