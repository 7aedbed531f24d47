"""`sepnet train`."""

import logging
import os
import shutil
from pathlib import Path

from omegaconf import DictConfig

from sepnet.data.corpora.from_config import data_root, named_sources, training_corpus
from sepnet.data.corpora.labelled import labelled_corpus
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.files import PARTIAL, RESULTS_VERSION, write_json
from sepnet.data.labels.columns import LabelSettings
from sepnet.models import BinauralNetwork, FactorialHMM, Model, OnsetSegmenter, Separator, TemporalCoherence
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.first_version import FirstChannels
from sepnet.report.board import clear_board
from sepnet.store.checkpoint import load
from sepnet.store.run_config import build_model
from sepnet.training.base import Learner
from sepnet.training.boundaries import BoundaryLearner
from sepnet.training.competitive import CompetitiveLearner
from sepnet.training.expectation_maximisation import EMLearner
from sepnet.training.gradient_descent import GradientLearner
from sepnet.training.learned_features import FeatureLearner
from sepnet.training.lightning_setup import RESUME_FILE, build_trainer
from sepnet.training.ranks import on_every_rank
from sepnet.training.settings_record import EARLIER_CONFIG, HPARAMS, RecordChangedSettings, record_settings
from sepnet.training.source_template import TemplateLearner
from sepnet.training.voiceprint.learner import VoiceprintLearner
from sepnet.validation.errors import require, require_choice

_LOG = logging.getLogger("sepnet")
_RECORDS = ("training.json", "config.yaml", EARLIER_CONFIG.format("*"), HPARAMS, "events.out.tfevents.*")
_PRODUCTS, _PREVIOUS = ("model.ckpt", RESUME_FILE, *_RECORDS), ".previous"
_PARTS = {"features": FeatureLearner, "voiceprint": VoiceprintLearner}


@on_every_rank
def run(config: DictConfig) -> Model:
    """Train `config.model`, or go on from `config.checkpoint`, and write `model.ckpt` under `config.output`."""
    written = Path(config.output) / "model.ckpt"
    start = Path(str(config.get("checkpoint"))).resolve()
    is_replaced = start == written.resolve() or start.parent == (written.parent / _PREVIOUS).resolve()
    require(
        not is_replaced,
        f"{config.get('checkpoint')}: training would replace the checkpoint that it starts from; change -o",
    )
    model = build_model(config)
    if config.data.get("rooms") and not isinstance(model, LearnedCoherence):
        _LOG.warning("sepnet: --rooms is not used; only the networks of coherence are trained in rooms")
    if isinstance(model, OnsetSegmenter):
        labels = LabelSettings(**config.get("labels", {}))
        corpus = labelled_corpus(data_root(config.data), named_sources(config.data), labels)
        return fit(BoundaryLearner(model, corpus, config), config)
    corpus = training_corpus(config.data)
    if set(model.labels) == set(corpus) and not config.data.sources:  # each source keeps its output
        corpus = {name: corpus[name] for name in model.labels}
    return fit(_learner_class(model, corpus, config)(model, corpus, config), config)


def fit(learner: Learner, config: DictConfig) -> Model:
    """Run a learner to its end, or from where it stopped, and return the model that it wrote."""
    output, model = Path(config.output), learner.model
    trainer, state = build_trainer(config, learner.epochs, model.needs_float64), output / RESUME_FILE
    is_requeued = int(os.environ.get("SLURM_RESTART_COUNT", 0)) > 0
    resuming = (config.resume or is_requeued) and state.exists()  # a run killed before its first epoch starts afresh
    if trainer.is_global_zero:
        for unfinished in output.glob(f"{PARTIAL}*.ckpt"):  # of a run that was killed while it wrote
            unfinished.unlink()
    if trainer.is_global_zero and not resuming:
        _set_aside(output)
        record_settings(config, model, trainer)
    if resuming:
        trainer.callbacks.append(RecordChangedSettings(config, model))  # type: ignore[attr-defined]
    trainer.fit(learner, ckpt_path=state if resuming else None)
    if not trainer.is_global_zero:
        return model
    metrics = {name: float(value) for name, value in trainer.callback_metrics.items()}
    if metrics or not (output / "training.json").exists():  # resuming a finished run logs nothing
        metrics |= learner.scores_of_saved_model()
        write_json(output / "training.json", {"format_version": RESULTS_VERSION, "metrics": metrics})
    if config.progress:
        print(f"Wrote {output / 'model.ckpt'}")
    return load(output / "model.ckpt", type(model))


def _set_aside(output: Path) -> None:
    """An earlier run may have taken days, and `--resume` is easy to forget."""
    files = [file for pattern in _PRODUCTS for file in output.glob(pattern)]
    if any(file.suffix == ".ckpt" for file in files):
        shutil.rmtree(output / _PREVIOUS, ignore_errors=True)
        (output / _PREVIOUS).mkdir()
        for file in files:
            file.rename(output / _PREVIOUS / file.name)
        _LOG.warning("sepnet: starting afresh, without --resume; the earlier run is kept in %s", output / _PREVIOUS)
    clear_board(output)


def _learner_class(model: Model, corpus: Corpus, config: DictConfig) -> type[Learner]:
    if isinstance(model, FactorialHMM):
        return EMLearner
    if isinstance(model, BinauralNetwork):
        return CompetitiveLearner
    if isinstance(model, TemporalCoherence):
        # One source is remembered; several teach the features.
        has_features = isinstance(model, LearnedCoherence)
        is_trained = not has_features or model.is_pretrained or config.get("checkpoint")
        require(is_trained or len(corpus) > 1, "training the features from scratch needs at least two talkers")
        part = config.training.get("part", "features")
        require_choice("training.part", part, _PARTS)
        if part == "voiceprint":
            is_teachable = has_features and not isinstance(model.channels, FirstChannels)
            require(is_teachable, "this model has no voiceprint that can be taught; start from --checkpoint coherence")
            require(len(corpus) > 1, "teaching the voiceprint needs many talkers")
        return _PARTS[part] if has_features and len(corpus) > 1 else TemplateLearner
    is_trainable = isinstance(model, Separator) and list(model.parameters())
    require(is_trainable, f"{type(model).__name__} has nothing to train; use it without a checkpoint")
    return GradientLearner
