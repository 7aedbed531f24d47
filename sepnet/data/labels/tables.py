"""Text tables as people save them: any common encoding, delimiter and decimal mark."""

import codecs
import csv
import math
import re
import unicodedata
from enum import IntEnum, auto
from pathlib import Path

from sepnet.validation.errors import SepnetError, require

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_STARTS_WITH_NUMBER = re.compile(rf'(\s*|[\t,;]*)"?({_NUMBER.pattern}|nan|inf)"?($|[\s,;])', re.IGNORECASE)
_LABELLED = re.compile(rf"{_NUMBER.pattern} +[^\W\d]")
# As spreadsheets and R write it.
_NO_VALUE = re.compile(r'"?(#?n/?a|null|#(div/0|value|ref|num|null)!|#name\?)"?($|[\t,;])', re.IGNORECASE)
_CLOCK = re.compile(r'"?\d+(:\d\d)+([.,]\d+)?"?($|[\s,;])')
_TIME_COLUMN = re.compile(r"(t|time|timestamp|sec|second|onset|start)s?([ _]time)?([ _(\[]+s(ec|econds)?[)\]]?)?", re.I)
INDEX_COLUMNS = ("", "index", "id", "frame", "n", "no", "unnamed: 0")
LONGEST_HEADER = 20  # lines


def read_text(path: Path) -> str:
    """In the encoding that the file marks, or else UTF-8 or Windows-1252."""
    require(path.is_file(), f"{path}: no such file")
    raw = path.read_bytes()
    encoding = next((name for mark, name in _MARKS.items() if raw.startswith(mark)), "utf-8-sig")
    if encoding == "utf-8-sig" and b"\0" in raw[:2]:  # UTF-16 with no mark
        encoding = "utf-16-be" if raw[0] == 0 else "utf-16-le"
    try:
        text = raw.decode(encoding)
    except UnicodeDecodeError:
        text = raw.decode("cp1252", errors="replace")
    require("\0" not in text, f"{path}: not a text file")
    return text.rstrip("\x1a")


def read_lines(path: Path) -> list[str]:
    """The lines that hold anything but delimiters."""
    lines = (line.strip(" ") for line in re.split(r"\r\n?|\n", read_text(path)))
    return [line for line in lines if line.strip(' \t,;"\xa0')]


def split(line: str, delimiter: str) -> list[str]:
    try:
        cells = (
            line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
        )
    except csv.Error as error:
        raise SepnetError(f"the row '{line[:40]}' cannot be read: {error}") from error
    return [cell.strip() for cell in cells]


def likeliest_delimiter(header: str) -> str:
    return max(",;\t", key=header.count)


def read_numbers(path: Path) -> list[list[float]]:
    """The leading numbers of each row, from the column that a header names as the time, or else from the first.

    Titles, headers and `#` comments are skipped, and text after the numbers too.
    """
    lines = without_comments(plain_lines(path))
    return leading_numbers(path, _by_header(lines) or by_position(path, lines))


def plain_lines(path: Path) -> list[str]:
    """As `read_lines`, with wide digits and minus signs as ASCII."""
    lines = (unicodedata.normalize("NFKC", line).replace("\N{MINUS SIGN}", "-").strip(" ") for line in read_lines(path))
    return [line for line in lines if line.strip(' \t,;"')]


def without_comments(lines: list[str]) -> list[str]:
    """Audacity marks its rows of frequencies with a backslash."""
    return [line for line in lines if not line.startswith(("#", "\\")) or _NO_VALUE.match(line)]


def as_number(cell: str) -> float | None:
    """With a decimal point or comma; None unless it is a finite number."""
    value = float(cell.replace(",", ".")) if _NUMBER.fullmatch(cell) else math.nan
    return value if math.isfinite(value) else None


def leading_numbers(path: Path, lines: list[tuple[str, list[str]]]) -> list[list[float]]:
    """The numbers with which each line's cells begin; there must be one."""
    rows = []
    for line, cells in lines:
        count = next((n for n, cell in enumerate(cells) if not _NUMBER.fullmatch(cell)), len(cells))
        rows.append([float(cell.replace(",", ".")) for cell in cells[:count]])
        require(
            count and all(map(math.isfinite, rows[-1])), f"{path}: the row '{line[:40]}' starts with no finite number"
        )
    return rows


def _by_header(lines: list[str]) -> list[tuple[str, list[str]]]:
    """Where a header puts the time after other columns: each row and its cells, with the time first and no index."""
    for number, line in enumerate(lines[:LONGEST_HEADER]):
        if holds_data(line):
            break
        delimiter = likeliest_delimiter(line)
        names = split(line, delimiter)
        time = next((n for n, name in enumerate(names) if _TIME_COLUMN.fullmatch(name)), 0)
        if not time:
            continue
        rows = [(row, split(row, delimiter) + [""] * len(names)) for row in lines[number + 1 :]]
        if rows and _NUMBER.fullmatch(rows[0][1][time]):
            order = [*range(time, len(names)), *(n for n in range(time) if names[n].lower() not in INDEX_COLUMNS)]
            return [(row, [cells[n] for n in order]) for row, cells in rows]
    return []


def by_position(path: Path, lines: list[str]) -> list[tuple[str, list[str]]]:
    """Each row under the header, and its cells, less any empty columns at the left."""
    first = next((n for n, line in enumerate(lines) if holds_data(line)), len(lines))
    while 0 < first < len(lines) and all(_LABELLED.match(line) for line in lines[first - 1 : first + 1]):
        first -= 1  # "500 hi hat" looks like a title, but not over "1000 snare"
    require(first < len(lines) or not lines, f"{path}: holds no rows that start with a number")
    require(first <= LONGEST_HEADER, f"{path}: no numbers in its first {LONGEST_HEADER} lines")
    header, rows = lines[first - 1] if first else None, lines[first:]
    while rows and rows[0][0] in ",;\t" and all(row[0] == rows[0][0] for row in rows):
        rows = [row[1:] for row in rows]
    delimiter = _delimiter(path, [row.lstrip() for row in rows], header)
    first_cell, *others = split(header or "", delimiter) or [""]
    require(
        not (_NUMBER.fullmatch(first_cell.rpartition(" ")[2]) and others and _NUMBER.fullmatch(others[0])),
        f"{path}: '{(header or '')[:40]}' may be a title or a damaged row; mend it, or start it with #",
    )
    return [(row, split(row, delimiter)) for row in rows]


def holds_data(line: str) -> bool:
    is_title = re.fullmatch(r"\d+( +[^\W\d]\S*){2,}[,;\t]*", line)  # such as "2024 lip data"
    return bool(_STARTS_WITH_NUMBER.match(line) or _NO_VALUE.match(line) or _CLOCK.match(line)) and not is_title


class Content(IntEnum):
    """From the likeliest to be a recording's labels to the least likely."""

    ROWS = auto()
    NOTHING = auto()
    PROSE = auto()


def content_of(path: Path) -> Content:
    """In a table, a row begins with a number, or at least half of the rows have one after a delimiter."""
    lines = without_comments(plain_lines(path))
    if not lines:
        return Content.NOTHING
    with_numbers = sum(any(map(holds_data, re.split("[\t,;]", line))) for line in lines[1:])
    is_table = any(map(holds_data, lines)) or 2 * with_numbers >= len(lines) - 1 > 0
    return Content.ROWS if is_table else Content.PROSE


def stands_for_number(cell: str) -> bool:
    """Whether the cell is a row's and no header's: a number, a time on a clock, or a gap."""
    return not cell or as_number(cell) is not None or bool(_NO_VALUE.match(cell) or _CLOCK.fullmatch(cell))


def _delimiter(path: Path, rows: list[str], header: str | None) -> str:
    for delimiter in "\t;":  # only where it ends a number, since labels may hold either
        if any(re.match(rf'"?{_NUMBER.pattern}"? *{delimiter}', row) for row in rows):
            return delimiter
    if all(row.startswith('"') for row in rows):
        return ","
    if all(re.fullmatch(r"[+-]?\d+(,\d+([eE][+-]?\d+)?)?", row) for row in rows) and any("," in row for row in rows):
        # 1,5 is one number with a decimal comma, or two whole ones.
        if header is not None and "," in header:
            return ","
        only_decimals = any(re.search(r",0\d", row) or "," not in row for row in rows)
        firsts = [row.partition(",")[0] for row in rows]
        require(
            only_decimals or len(set(firsts)) < len(firsts),
            f"{path}: '{rows[0]}' may be two columns or a decimal comma; save it with decimal points",
        )
        return ";"
    return " " if all(re.match(r"[^,\s]+(,\d+)?\s+[^,]|[^,]*$", row) for row in rows) else ","
