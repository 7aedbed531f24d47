"""Score a separator on seeded mixtures."""

from collections import Counter
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from lightning import Trainer
from omegaconf import DictConfig

from sepnet.config_values import as_list
from sepnet.data.files import RESULTS_VERSION, write_csv, write_json
from sepnet.data.mixing import Recipe
from sepnet.data.premixed import Premixed
from sepnet.errors import require_choice
from sepnet.evaluation.examples import example_of
from sepnet.evaluation.known_mixture import SYSTEMS, Trial, summarise_rows
from sepnet.evaluation.mixtures import evaluation_mixtures
from sepnet.evaluation.scorer import Scorer
from sepnet.metrics import METRICS, summarise
from sepnet.models import Separator
from sepnet.report import board
from sepnet.report.page import Page, best_median_worst
from sepnet.report.tables import summary_rows, table

_LOWER_IS_BETTER = ("log_spectral_distortion", "energy_loss", "noise_residue")


def evaluate_separator(config: DictConfig, model: Separator, trainer: Trainer) -> dict[str, Any] | None:
    metrics = as_list(config.metrics) or list(METRICS)
    for name in metrics:
        require_choice("metrics", name, METRICS)
    recipes = evaluation_mixtures(config.data, model, config.seed)

    def score(index: int) -> list[dict[str, Any]]:
        recipe = recipes[index]
        rows = Trial(model, recipe.render()).rows(metrics)
        return [{"index": index, "snr": recipe.snr, "file": str(recipe.files[r["source"] - 1]), **r} for r in rows]

    scorer = Scorer(model, score, len(recipes), (file for recipe in recipes for file in recipe.files), config)
    results = scorer.results(trainer)
    if results is None:
        return None

    output, rows = Path(config.output), [row for result in results for row in result]
    summary = _summary(rows)
    write_csv(output / "scores.csv", [_flatten(row) for row in rows])
    write_json(output / "summary.json", summary)
    with board.open_board(output) as writer:
        board.add_results(writer, scorer.resolved, summary["metrics"])
        for row in rows:
            board.add_scalars(writer, f"source_{row['source']}", row["model"]["values"], row["index"])
        for index, recipe in enumerate(recipes[: config.examples]):
            board.add_example(writer, f"mixture_{index}", example_of(Trial(model, recipe.render())))
    overview = summary_rows({"model": summary["metrics"], **summary["baselines"]})
    _report(model, recipes, results, overview).write(output)
    scorer.journal.discard()
    if config.progress:
        print(f"{table(overview)}\n\nListen at {output / 'report.html'}")
    return summary


def _report(
    model: Separator, recipes: Sequence[Recipe | Premixed], results: list[Any], overview: list[dict[str, Any]]
) -> Page:
    page, metrics = (Page(f"{type(model).__name__} on {len(recipes)} mixtures"), results[0][0]["model"]["values"])
    page.text("Means and their 95% intervals, beside the untouched mixture and the ideal binary mask.")
    page.table(overview)
    metric = "si_sdri" if "si_sdri" in metrics else next(iter(metrics))
    means = [summarise([row["model"]["values"][metric] for row in rows])["mean"] for rows in results]
    for index, case in best_median_worst(means, metric in _LOWER_IS_BETTER).items():
        page.heading(f"{case} by {metric}: mixture {index}")
        page.table([{"file": Path(row["file"]).name, **row["model"]["values"]} for row in results[index]])
        page.example(example_of(Trial(model, recipes[index].render()), insides=False))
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
        **row["model"]["values"],
        "missing": "; ".join(f"{name}: {why}" for name, why in row["model"]["reasons"].items()),
        **{f"{system}/{name}": value for system in SYSTEMS[1:] for name, value in row[system]["values"].items()},
    }
