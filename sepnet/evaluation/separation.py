"""Score a separator on seeded mixtures."""

from dataclasses import replace
from typing import Any

from lightning import Trainer
from omegaconf import DictConfig

from sepnet.evaluation.examples import example_of
from sepnet.evaluation.known_mixture import Trial
from sepnet.evaluation.mixtures import evaluation_mixtures
from sepnet.evaluation.results import chosen_metrics, write_results
from sepnet.evaluation.scorer import Scorer
from sepnet.models import Separator
from sepnet.report.figures import Example


def evaluate_separator(config: DictConfig, model: Separator, trainer: Trainer) -> dict[str, Any] | None:
    metrics = chosen_metrics(config)
    recipes = evaluation_mixtures(config.data, model, config.seed)

    def separated(index: int) -> Trial:
        trial = Trial(model, recipes[index].render())
        return replace(trial, separated=trial.estimates())

    def score(index: int, trial: Trial) -> list[dict[str, Any]]:
        recipe, rows = recipes[index], trial.rows(metrics)
        return [{"index": index, "snr": recipe.snr, "file": str(recipe.files[r["source"] - 1]), **r} for r in rows]

    scorer = Scorer(
        model, score, len(recipes), (file for recipe in recipes for file in recipe.files), config, separated
    )
    results = scorer.results(trainer)
    if results is None:
        return None

    def example(index: int, insides: bool) -> Example:
        return example_of(Trial(model, recipes[index].render()), insides or model.shows_insides)

    summary = write_results(type(model).__name__, results, example, config, scorer.resolved)
    scorer.journal.discard()
    return summary
