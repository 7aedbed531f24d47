"""Label tables with a header: which columns are times, and in what unit. A column is never guessed."""

import re
from dataclasses import dataclass
from pathlib import Path

from sepnet.data.labels import tables
from sepnet.validation.errors import SepnetError, require, require_choice

HOW_TO_NAME = "name it with labels.start=COLUMN (its header, or its number from 1), and any end with labels.end"

_UNITS = {"s": r"s|secs?|seconds?|ss msec", "ms": r"ms|msecs?|milliseconds?", "samples": r"samples?"}
_UNIT = "|".join(f"(?P<{name}>{spellings})" for name, spellings in _UNITS.items())
_ROLES = {
    "start": r"(onset|start|begin|beginning|boundary)s?( ?times?)?|t|(beat )?time(stamp)?s?|t ?(min|start|0)|xmin|from",
    "end": r"(offset|end|stop)s?( ?times?)?|t ?(max|end|stop)|xmax|to",
    "duration": r"durations?|dur|length|delta time",
}
_OF = "(note |event |segment |phone |word )?"
_ALONE = r"beats?|samples?"  # times only over a table of one column
# Alone over a column, these say that its numbers are not seconds.
_NO_TIME = re.compile(r"\b(frames?|index|id|strength|confidence|amplitude|ticks?|minutes?|hz|frequency|velocity)\b")
_NUMBER_SIGN = re.compile(r"#\d+[\t,;]")  # a row's label, such as #1


@dataclass(frozen=True)
class LabelSettings:
    """What a user says of label files that do not say it themselves.

    Attributes:
        start, end: the columns of a table, by their headers or their numbers from 1.
        unit: of those columns: `s`, `ms` or `samples`.
        tier: of a TextGrid, by its name or its number from 1.
    """

    start: str | int | None = None
    end: str | int | None = None
    unit: str | None = None
    tier: str | int | None = None

    def __post_init__(self) -> None:
        require_choice("labels.unit", self.unit or "s", _UNITS)
        require(self.end is None or self.start is not None, "labels.end needs labels.start")


def read_columns(path: Path, settings: LabelSettings, sample_rate: int) -> list[list[float]] | None:
    """Each row's start, or start and end, in seconds. None where neither a header nor the `settings` name a column."""
    lines = tables.plain_lines(path)
    names, rows = _header_and_rows(path, lines, settings)
    if settings.start is not None:
        columns = {
            role: _find(path, names, wanted)
            for role in ("start", "end")
            if (wanted := getattr(settings, role)) is not None
        }
    else:
        columns = _by_name(path, names)
        if "start" not in columns:
            return None
    units: dict[str, str] = {}  # the start comes first, and a column that names no unit has the start's
    for role, column in columns.items():
        units[role] = settings.unit or _unit_of(path, "".join(names[column : column + 1])) or units.get("start", "s")
    whole = [column for role, column in columns.items() if units[role] != "s"]
    refuse_thousands(path, [cell for _, cells in rows for column in whole for cell in cells[column : column + 1]])
    times = []
    for line, cells in rows:
        row = {}
        for role, column in columns.items():
            value = tables.as_number(cells[column]) if column < len(cells) else None
            if value is None:
                raise SepnetError(f"{path}: the row '{line[:40]}' has no finite number for its {role}")
            row[role] = value / per_second(units[role], sample_rate)
        if "duration" in row:
            row["end"] = row["start"] + row.pop("duration")
        require(row.get("end", row["start"]) >= row["start"], f"{path}: the row '{line[:40]}' ends before it starts")
        times.append(list(row.values()))
    return times


def refuse_thousands(path: Path, cells: list[str]) -> None:
    """For milliseconds and samples, where 1,250 and 22.050 may be whole numbers."""
    may_be_grouped = all(re.fullmatch(r"0|[1-9]\d{0,2}([.,]\d{3})*", cell) for cell in cells)
    example = next((cell for cell in cells if not cell.isdecimal()), None)
    require(
        not (may_be_grouped and example),
        f"{path}: the mark in the time '{example}' may part thousands or decimals; save it as a whole number",
    )


def per_second(unit: str, sample_rate: int) -> int:
    return {"s": 1, "ms": 1000, "samples": sample_rate}[unit]


def _header_and_rows(
    path: Path, lines: list[str], settings: LabelSettings
) -> tuple[list[str], list[tuple[str, list[str]]]]:
    """The header is the last line before the data that names a time, or else the last line before the data."""
    body = [line for line in lines if tables.without_comments([line])]
    found: tuple[list[str], list[tuple[str, list[str]]]] | None = None
    for number, line in enumerate(lines[: tables.LONGEST_HEADER]):
        if tables.holds_data(line) or _NUMBER_SIGN.match(line):
            break
        text = line.removeprefix("#").lstrip(" ")
        for delimiter in dict.fromkeys((tables.likeliest_delimiter(text), " ")):
            names = tables.split(text, delimiter)
            wanted = [
                n
                for n, name in enumerate(names)
                if _role(name, len(names) == 1) == "start" or name == str(settings.start)
            ]
            if len(names) == 1:  # a comma in its rows is then a decimal one
                delimiter = "\t"
            rows = [(row, tables.split(row, delimiter)) for row in _rows_of(lines[number + 1 :], 0 not in wanted)]
            first = rows[0][1] if rows else []
            times = (cells[n] for _, cells in rows for n in wanted if n < len(cells))
            has_numbers = not rows or any(map(tables.stands_for_number, times))
            if wanted and has_numbers and (delimiter != " " or len(first) == len(names) or not rows):
                found = _aligned(path, names, rows), rows
                break
    if found:
        return found
    is_later_column = str(settings.start).isdecimal() and int(settings.start or 0) > 1
    if is_later_column or (
        settings.start is not None and not any(map(tables.holds_data, body))
    ):  # labels may come first
        body = _rows_of(lines, is_later_column)
        delimiter = next((mark for mark in "\t;," if body and mark in body[-1]), " ")
        rows = [(row, tables.split(row, delimiter)) for row in body]
        first_row = next(
            (n for n, (_, cells) in enumerate(rows) if any(tables.as_number(cell) is not None for cell in cells[1:])), 0
        )
        column = slice(int(settings.start or 0) - 1, int(settings.start or 0)) if is_later_column else slice(0)
        while first_row and any(map(tables.stands_for_number, rows[first_row - 1][1][column])):
            first_row -= 1  # a row whose time is missing, which must get its error
        return rows[first_row - 1][1] if first_row else [], rows[first_row:]
    require(not body or any(map(tables.holds_data, body)), f"{path}: no column is marked as the time; {HOW_TO_NAME}")
    rows = tables.by_position(path, body)
    above = body[: len(body) - len(rows)][-1:]
    names = tables.split(above[0], tables.likeliest_delimiter(above[0])) if above else []
    if len(names) == 1 and rows and len(names[0].split()) == len(rows[0][1]):
        names = names[0].split()
    lacks_time = rows and any(names) and not names[0] and body[-1][0] not in ",;\t"  # unlike the rows under it
    require(
        not lacks_time or settings.start is not None,
        f"{path}: the row '{above and above[0][:40]}' has no time; if it is a header, {HOW_TO_NAME}",
    )
    is_header = bool(rows) and len([name for name in names if name]) > 1 and tables.as_number(names[1]) is None
    # One word over one column is its header, and so is a comment or a title that tells what the numbers are.
    last = lines[: lines.index(body[len(body) - len(rows)])][-1:] if rows else []
    is_other = bool(rows) and (
        (len(names) == 1 and " " not in names[0]) or any(_NO_TIME.search(_words(line)) for line in last)
    )
    above = above or last
    require(
        settings.start is not None or not ((is_header and len(rows[0][1]) > 1) or is_other),
        f"{path}: its header, '{above and above[0][:60]}', marks no column as the time; {HOW_TO_NAME}",
    )
    return names if len(names) > 1 or is_other else [], rows


def _rows_of(lines: list[str], begin_with_labels: bool) -> list[str]:
    """The lines that are no comments. Where a label comes first, `#1` is one."""
    return [
        line for line in lines if tables.without_comments([line]) or (begin_with_labels and _NUMBER_SIGN.match(line))
    ]


def _aligned(path: Path, names: list[str], rows: list[tuple[str, list[str]]]) -> list[str]:
    """The header, checked against the rows' widths. R leaves the column of row names out of it."""
    if rows and all(len(cells) == len(names) + 1 and cells[0] == str(n) for n, (_, cells) in enumerate(rows, 1)):
        return ["", *names]
    for line, cells in rows:
        # A label may hold the delimiter, but a spare number is a column with no name, or a decimal comma.
        is_spare = len(cells) > len(names) and any(tables.as_number(cell) is not None for cell in cells[len(names) :])
        require(not is_spare, f"{path}: the row '{line[:40]}' has more numbers than the header has columns")
    return names


def _by_name(path: Path, names: list[str]) -> dict[str, int]:
    roles = [_role(name, len(names) == 1) for name in names]
    columns = {}
    for role in ("start", "end" if "end" in roles else "duration"):
        rivals = [name for name, own in zip(names, roles, strict=True) if own == role]
        require(len(rivals) < 2, f"{path}: {' or '.join(rivals)} could be the {role}; {HOW_TO_NAME}")
        if rivals:
            columns[role] = roles.index(role)
    return columns


def _find(path: Path, names: list[str], wanted: str | int) -> int:
    if str(wanted) in names:
        return names.index(str(wanted))
    is_number = str(wanted).isdecimal() and int(wanted) > 0
    require(is_number, f"{path}: has no column '{wanted}'; it has {', '.join(names) or 'no header'}")
    return int(wanted) - 1


def _words(name: str) -> str:
    return " ".join(re.findall(r"[^\W_]+", re.sub(r"(?<=[a-z])(?=[A-Z][a-z])", " ", name).lower()))


def _role(name: str, is_alone: bool = False) -> str | None:
    words = _words(name)
    if re.fullmatch(_ALONE, words):
        return "start" if is_alone else None
    if re.fullmatch(_UNIT, words) and words != "s":
        return "start"
    return next(
        (role for role, pattern in _ROLES.items() if re.fullmatch(f"{_OF}({pattern})( (in )?({_UNIT}))?", words)), None
    )


def _unit_of(path: Path, name: str) -> str | None:
    words = _words(name)
    unit = re.search(f"(?:^| )(?:{_UNIT})$", words)
    is_other = not unit and re.search(r"\b(frames?|ticks?|min|minutes?|us|bars?)\b", words)
    require(not is_other, f"{path}: '{name}' is not in s, ms or samples; convert it, or set labels.unit")
    return unit.lastgroup if unit else None
