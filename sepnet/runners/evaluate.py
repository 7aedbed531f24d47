"""`sepnet evaluate`."""

from typing import Any

from omegaconf import DictConfig

from sepnet.evaluation.boundaries import evaluate_segmenter
from sepnet.evaluation.separation import evaluate_separator
from sepnet.models import OnsetSegmenter, Separator
from sepnet.store.run_config import ready_model
from sepnet.training.lightning_setup import build_trainer
from sepnet.training.ranks import on_every_rank


@on_every_rank
def run(config: DictConfig) -> dict[str, Any] | None:
    """Score the model, write the results under `config.output`, and return the summary on the first rank."""
    model = ready_model(config)
    if isinstance(model, OnsetSegmenter):
        return evaluate_boundaries(config, model)
    assert isinstance(model, Separator)
    return evaluate_separator(config, model, build_trainer(config, needs_float64=model.needs_float64))


def evaluate_boundaries(config: DictConfig, model: OnsetSegmenter) -> dict[str, Any] | None:
    return evaluate_segmenter(config, model, build_trainer(config))
