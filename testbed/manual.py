"""The tables of the manual that the experiments write. Each stands between two comments that name its command."""

import re
from pathlib import Path

from sepnet.data.files import write_text
from sepnet.report.tables import table
from testbed.bench import Row

ROOT = Path(__file__).parents[1]
_MARKED = re.compile(r"(?s)(<!-- python -m experiments\.(.+?) --publish -->\n)(.*?)(<!-- end -->)")


def pages() -> list[Path]:
    return sorted([*ROOT.glob("docs/*.md"), *ROOT.glob("sepnet/weights/*.md")])


def publish(command: str, rows: list[Row]) -> None:
    """Write the table of a command such as `onsets phones`, if a page has a place for it."""

    def filled(marked: re.Match[str]) -> str:
        return f"{marked[1]}\n{_compact(table(rows))}\n\n{marked[4]}" if marked[2] == command else marked[0]

    for page in pages():
        text = page.read_text(encoding="utf-8")
        if (changed := _MARKED.sub(filled, text)) != text:
            write_text(page, changed)


def published() -> dict[str, list[dict[str, str]]]:
    """The rows of each command's table, as they stand in the manual."""
    tables = {}
    for page in pages():
        for marked in _MARKED.finditer(page.read_text(encoding="utf-8")):
            assert marked[2] not in tables, f"{marked[2]} has two tables"
            lines = [[cell.strip() for cell in line.split("|")[1:-1]] for line in marked[3].strip().splitlines()]
            tables[marked[2]] = [dict(zip(lines[0], line, strict=True)) for line in lines[2:]]
    return tables


def _compact(padded: str) -> str:
    return re.sub(r" -{3,} ", "---", re.sub(r" {2,}", " ", padded))
