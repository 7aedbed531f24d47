"""`sepnet train`."""

import os
from pathlib import Path

from omegaconf import DictConfig

from sepnet.data.files import write_json
from sepnet.errors import SepnetError
from sepnet.models import BinauralNetwork, FactorialHMM, Model, Separator, TemporalCoherence
from sepnet.runners.checkpoint import load
from sepnet.runners.competitive import CompetitiveLearner
from sepnet.runners.datasets import training_corpus
from sepnet.runners.em import EMLearner
from sepnet.runners.gradient import GradientLearner
from sepnet.runners.learner import Learner
from sepnet.runners.memory import MemoryLearner
from sepnet.runners.ranks import on_every_rank
from sepnet.runners.setup import build_model, record_config
from sepnet.runners.trainer import RESUME_FILE, build_trainer


@on_every_rank
def run(config: DictConfig) -> Model:
    """Train `config.model` and write `model.ckpt` under `config.output`."""
    learner = _learner(build_model(config), config)
    trainer = build_trainer(config, learner.epochs)
    state = Path(config.output) / RESUME_FILE
    is_requeued = int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0
    resuming = (config.resume or is_requeued) and state.exists()  # a run killed before its first epoch starts afresh
    if trainer.is_global_zero and not resuming:
        for stale in (state, state.with_name("training.json"), *state.parent.glob("events.out.tfevents.*")):
            stale.unlink(missing_ok=True)
        resolved = record_config(config, learner.model)
        if trainer.logger:
            trainer.logger.log_hyperparams(resolved)
    trainer.fit(learner, ckpt_path=state if resuming else None)
    if trainer.is_global_zero:
        metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
        write_json(state.with_name("training.json"), {"format_version": 1, "metrics": metrics})
    if trainer.is_global_zero and config.progress:
        print(f"Wrote {Path(config.output) / 'model.ckpt'}")
    return load(state.with_name("model.ckpt"), type(learner.model)) if trainer.is_global_zero else learner.model


def _learner(model: Model, config: DictConfig) -> Learner:
    if isinstance(model, FactorialHMM):
        return EMLearner(model, training_corpus(config.data), config)
    if isinstance(model, TemporalCoherence):
        return MemoryLearner(model, training_corpus(config.data), config)
    if isinstance(model, BinauralNetwork):
        return CompetitiveLearner(model, training_corpus(config.data), config)
    if isinstance(model, Separator) and list(model.parameters()):
        return GradientLearner(model, training_corpus(config.data), config)
    raise SepnetError(f"{type(model).__name__} has nothing to train; use it without a checkpoint")
