"""Results as Markdown tables, which also read well in a terminal."""

from collections.abc import Mapping, Sequence
from typing import Any


def format_cell(value: Any) -> str:
    """A number, some text, or a summary as its mean and half its 95% interval."""
    if isinstance(value, Mapping):
        if value["mean"] is None:
            return "missing"
        spread = f" ± {value['ci95'][1] - value['mean']:.2f}" if value["ci95"] else ""
        return f"{value['mean']:.2f}{spread}" + (f" ({value['missing']} missing)" if value["missing"] else "")
    return f"{value:.2f}" if isinstance(value, float) else "" if value is None else str(value)


def table(rows: Sequence[Mapping[str, Any]]) -> str:
    names = list(dict.fromkeys(name for row in rows for name in row))
    cells = [names, *([format_cell(row.get(name)) for name in names] for row in rows)]
    widths = [max(len(line[column]) for line in cells) for column in range(len(names))]
    cells.insert(1, ["-" * width for width in widths])
    return "\n".join("| " + " | ".join(map(str.ljust, line, widths)) + " |" for line in cells)


def summary_rows(systems: Mapping[str, Mapping[str, Any]]) -> list[dict[str, Any]]:
    """A row a metric and a column a system."""
    metrics = next(iter(systems.values()))
    return [{"metric": name, **{system: own.get(name) for system, own in systems.items()}} for name in metrics]
