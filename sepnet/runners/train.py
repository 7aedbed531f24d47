"""`sepnet train`."""

from pathlib import Path

from omegaconf import DictConfig

from sepnet.errors import SepnetError, require
from sepnet.models import BinauralNetwork, FactorialHMM, Model, Separator, TemporalCoherence
from sepnet.runners.datasets import training_corpus
from sepnet.runners.em import EMLearner
from sepnet.runners.learner import Learner
from sepnet.runners.memory import MemoryLearner
from sepnet.runners.competitive import CompetitiveLearner
from sepnet.runners.gradient import GradientLearner
from sepnet.runners.setup import build_model, record_config
from sepnet.runners.trainer import RESUME_FILE, build_trainer


def run(config: DictConfig) -> Model:
    """Train `config.model` and write `model.ckpt` under `config.output`."""
    learner = _learner(build_model(config), config)
    trainer = build_trainer(config, learner.epochs)
    state = Path(config.output) / RESUME_FILE
    resuming = config.resume and state.exists()  # a run killed before its first epoch starts afresh
    if trainer.is_global_zero and not resuming:
        state.unlink(missing_ok=True)
        resolved = record_config(config, learner.model)
        if trainer.logger:
            trainer.logger.log_hyperparams(resolved)
    trainer.fit(learner, ckpt_path=state if resuming else None)
    require(not trainer.interrupted, "training was interrupted; go on with --resume")
    if trainer.is_global_zero and config.progress:
        print(f"Wrote {Path(config.output) / 'model.ckpt'}")
    return learner.model.eval()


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
