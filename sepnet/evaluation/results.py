"""What `evaluate` and `score` write of separated sound: the table, the summary, TensorBoard and the page."""

from collections import Counter
from collections.abc import Callable
from pathlib import Path
from typing import Any

from omegaconf import DictConfig

from sepnet.config.values import as_list
from sepnet.data.files import RESULTS_VERSION, write_csv, write_json
from sepnet.evaluation.known_mixture import SYSTEMS, summarise_rows
from sepnet.metrics import METRICS, summarise
from sepnet.metrics.scoring import KNOWN_METRICS
from sepnet.report import board
from sepnet.report.figures import Example
from sepnet.report.page import Page, best_median_worst
from sepnet.report.tables import summary_rows, table
from sepnet.validation.errors import require_choice

Row = dict[str, Any]
_LOWER_IS_BETTER = ("log_spectral_distortion", "energy_loss", "noise_residue")


def chosen_metrics(config: DictConfig) -> list[str]:
    metrics = as_list(config.metrics) or list(METRICS)
    for name in metrics:
        require_choice("metrics", name, KNOWN_METRICS)
    return metrics


def write_results(
    title: str,
    results: list[list[Row]],
    example: Callable[[int, bool], Example | None],
    config: DictConfig,
    resolved: dict,
) -> dict[str, Any]:
    """Write everything under `config.output`, and return the summary.

    Args:
        results: for each mixture, a row for each wanted source.
        example: what there is to see of the mixture with that index; with True, also the model's insides.
        resolved: the config as it was recorded.
    """
    output, rows = Path(config.output), [row for result in results for row in result]
    summary = _summary(rows)
    summary["weights"] = resolved.get("weights")
    write_csv(output / "scores.csv", [_flatten(row) for row in rows])
    write_json(output / "summary.json", summary)
    with board.open_board(output) as writer:
        board.add_results(writer, resolved, summary["metrics"])
        for row in rows:
            board.add_scalars(writer, f"source_{row['source']}", row["model"]["values"], row["index"])
        for index in range(len(results))[: config.examples]:
            if shown := example(index, True):
                board.add_example(writer, f"mixture_{index}", shown)
    overview = summary_rows({"model": summary["metrics"], **summary["baselines"]})
    _report(title, results, overview, example).write(output)
    if config.progress:
        missing = "".join(f"\nMissing {count} times, {reason}" for reason, count in _commonest(summary["missing"]))
        print(f"{table(overview)}\n{missing}\nListen at {output / 'report.html'}")
    return summary


def _commonest(missing: dict[str, int]) -> list[tuple[str, int]]:
    """Each reason once, under the first score that it costs."""
    by_reason: dict[str, tuple[str, int]] = {}
    for entry, count in Counter(missing).most_common():
        by_reason.setdefault(entry.partition(": ")[2], (entry, count))
    return list(by_reason.values())[:5]


def _report(
    title: str, results: list[list[Row]], overview: list[Row], example: Callable[[int, bool], Example | None]
) -> Page:
    page, rows = Page(f"{title} on {len(results)} mixtures"), [row for result in results for row in result]
    page.text("Means and their 95% intervals, beside the untouched mixture and the ideal binary mask.")
    page.table(overview)
    names = list(rows[0]["model"]["values"])
    scored = [name for name in names if any(row["model"]["values"][name] is not None for row in rows)] or names
    metric = "si_sdri" if "si_sdri" in scored else scored[0]
    means = [summarise([row["model"]["values"][metric] for row in result])["mean"] for result in results]
    for index, case in best_median_worst(means, metric in _LOWER_IS_BETTER).items():
        page.heading(f"{case} by {metric}: mixture {index}")
        page.table([{"file": Path(row["file"]).name, **row["model"]["values"]} for row in results[index]])
        if shown := example(index, False):
            page.example(shown)
    return page


def _summary(rows: list[dict[str, Any]]) -> dict[str, Any]:
    def by(key: str) -> dict[str, Any]:
        values = dict.fromkeys(row[key] for row in rows)
        return {str(value): summarise_rows([row for row in rows if row[key] == value]) for value in values}

    reasons = Counter(f"{name}: {why}" for row in rows for name, why in row["model"]["reasons"].items())
    return {
        "format_version": RESULTS_VERSION,
        "mixtures": len({row["index"] for row in rows}),
        "metrics": summarise_rows(rows),
        "baselines": {system: summarise_rows(rows, system) for system in SYSTEMS[1:]},
        "by_snr": by("snr"),
        "by_label": by("label"),
        "missing": dict(reasons),
    }


def _flatten(row: dict[str, Any]) -> dict[str, Any]:
    return {
        "mixture": row["index"],
        "source": row["source"],
        "label": row["label"],
        "file": row["file"],
        "mixture_snr_db": row["snr"],
        **{name: row[name] for name in ("estimate", "notes") if name in row},
        **row["model"]["values"],
        "missing": "; ".join(f"{name}: {why}" for name, why in row["model"]["reasons"].items()),
        **{f"{system}/{name}": value for system in SYSTEMS[1:] for name, value in row[system]["values"].items()},
    }
