"""Text tables as people save them: any common encoding, delimiter and decimal mark."""

import codecs
import csv
import math
import re
from pathlib import Path

from sepnet.errors import require

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_NUMBER = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?")
_STARTS_WITH_NUMBER = re.compile(rf'"?({_NUMBER.pattern}|nan|inf)"?($|[\s,;])', re.IGNORECASE)
_LONGEST_HEADER = 20  # lines


def read_lines(path: Path) -> list[str]:
    """The lines that hold anything but delimiters."""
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
    lines = (line.strip(" ") for line in re.split(r"\r\n?|\n", text.rstrip("\x1a")))
    return [line for line in lines if line.strip(' \t,;"\xa0')]


def split(line: str, delimiter: str) -> list[str]:
    cells = line.split() if delimiter == " " else next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))
    return [cell.strip() for cell in cells]


def read_numbers(path: Path) -> list[list[float]]:
    """The leading numbers of each row. Titles, headers and `#` comments are skipped, and text after them too."""
    lines = [line for line in read_lines(path) if not line.startswith(("#", "\\"))]
    first = next((n for n, line in enumerate(lines) if _holds_data(line)), len(lines))
    require(first < len(lines) or len(lines) <= 1, f"{path}: holds no rows that start with a number")
    require(first <= _LONGEST_HEADER, f"{path}: no numbers in its first {_LONGEST_HEADER} lines")
    delimiter = _delimiter(path, lines[first:], lines[first - 1] if first else None)
    rows = []
    for line in lines[first:]:
        cells = split(line.strip(), delimiter)
        count = next((n for n, cell in enumerate(cells) if not _NUMBER.fullmatch(cell)), len(cells))
        rows.append([float(cell.replace(",", ".")) for cell in cells[:count]])
        require(count and all(map(math.isfinite, rows[-1])), f"{path}: the row '{line[:40]}' holds no finite number")
    return rows


def _holds_data(line: str) -> bool:
    is_title = re.fullmatch(r"\d+( +[^\W\d]\S*){2,}[,;\t]*", line)  # such as "2024 lip data"
    return bool(_STARTS_WITH_NUMBER.match(line.strip())) and not is_title


def _delimiter(path: Path, rows: list[str], header: str | None) -> str:
    for delimiter in "\t;":
        if any(delimiter in row for row in rows):
            return delimiter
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
