"""Train any separator that has parameters, by gradient descent on SI-SDR."""

import math
import time
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch.callbacks import Timer
from omegaconf import DictConfig
from torch import Tensor
from torch.utils.data import DataLoader, Sampler

from sepnet.config.values import plain
from sepnet.data.corpora.from_config import noise_files, talker_count, talker_pools, with_samples
from sepnet.data.corpora.layouts import Corpus
from sepnet.data.corpora.mixture import Mixture
from sepnet.data.scenes.dynamic import Augmentation, DynamicMixtures
from sepnet.evaluation.examples import example_of
from sepnet.evaluation.known_mixture import Trial
from sepnet.metrics.separation import best_order_si_sdr, si_sdr
from sepnet.models import Model, Separator
from sepnet.report import board
from sepnet.training.base import Learner
from sepnet.training.loading import loader
from sepnet.training.muon import Muon
from sepnet.validation.errors import require, require_choice, require_count, require_positive

_OPTIMISERS = {"muon": Muon, "adamw": torch.optim.AdamW}
_WARM_UP = 20  # steps
_DECAY = 0.6  # the last share of the run, over which the learning rate falls to zero
_HELD_OUT = 20  # one file or source in so many validates
_PICTURES_EVERY = 5  # epochs
_QUIETEST = 1e-2  # of the mixture's power; SI-SDR means nothing for a source that only pauses


class DescentLearner(Learner):
    """The optimiser, its schedule and the validation. `model.ckpt` always holds the best model so far."""

    metric = "validation/si_sdri"  # what `gain` gives; the more the better
    training_corpus: Corpus
    validation_corpus: Corpus

    def __init__(self, model: Model, corpus: Corpus, config: DictConfig) -> None:
        super().__init__(model.train(), corpus, config)
        self.settings = settings = config.training
        require_choice("training.optimiser", settings.optimiser, _OPTIMISERS)
        require_choice("training.order", settings.order, ("auto", "fixed", "pit"))
        require_count(
            1,
            **{f"training.{name}": settings[name] for name in ("epochs", "steps", "batch_size", "validation_batches")},
        )
        require_positive(**{f"training.{name}": settings[name] for name in ("segment", "learning_rate")})
        self.epochs = 10**6 if config.trainer.max_time else settings.epochs
        self.is_fine_tuning = bool(config.get("checkpoint")) or model.is_pretrained
        self.learning_rate = settings.learning_rate * (settings.fine_tuning if self.is_fine_tuning else 1)
        self.noises, self.best = with_samples(noise_files(config.data)), -math.inf
        self.core_hours, self.clock = 0.0, time.process_time()
        self.has_stepped = False  # a finished run that is resumed takes no step, and keeps its best model

    def batches(self, corpus: Corpus, validating: bool) -> Sequence[Any]:
        """Batches by their number, without end; each depends on the seed and that number alone."""
        raise NotImplementedError

    def gain(self, batch: Any) -> Tensor:
        """The batch's mean SI-SDRi."""
        raise NotImplementedError

    def example(self, batch: Any) -> Mixture:
        """One of the batch's mixtures, for TensorBoard."""
        raise NotImplementedError

    def show(self, batch: Any) -> None:
        """Put a validation batch on the board."""
        assert self.board
        board.add_example(
            self.board, "validation", example_of(Trial(self.model, self.example(batch))), self.global_step
        )

    def train_dataloader(self) -> DataLoader:
        batches: Any = self.batches(self.training_corpus, validating=False)
        workers = self.config.data.workers
        return loader(batches, workers, sampler=_Steps(self), persistent_workers=workers > 0)

    def val_dataloader(self) -> DataLoader:
        return DataLoader(self.validation_batches(), None)  # type: ignore[arg-type]

    def validation_batches(self) -> list[Any]:
        batches = self.batches(self.validation_corpus, validating=True)
        return [batches[-1 - n] for n in range(self.settings.validation_batches)]

    def paces(self) -> dict[float, list[Tensor]]:
        """The parameters, by the multiple of the learning rate that they get."""
        return {1.0: list(self.parameters())}

    def configure_optimizers(self) -> torch.optim.Optimizer:
        # Decay would drag centres and rates, which are logarithms, towards 1 Hz.
        decays = {True: self.settings.weight_decay, False: 0.0}
        groups = [
            {"params": [p for p in own if (p.ndim > 1) == is_matrix], "weight_decay": decay, "pace": pace}
            for pace, own in self.paces().items()
            for is_matrix, decay in decays.items()
        ]
        optimiser = _OPTIMISERS[self.settings.optimiser](groups, betas=(0.9, 0.98))
        if isinstance(optimiser, Muon) and self.trainer.precision == "bf16-mixed":
            optimiser.iterates_in = torch.bfloat16
        return optimiser

    def on_train_batch_start(self, batch: Any, index: int) -> None:
        share = min((self.global_step + 1) / _WARM_UP, (1 - self._progress()) / _DECAY, 1.0)
        for group in self.trainer.optimizers[0].param_groups:
            group["lr"] = group.get("pace", 1.0) * self.learning_rate * max(share, 0.01)  # format 1 has no pace

    def on_train_batch_end(self, *others: Any, **named: Any) -> None:
        """Count the ranks' processor time through the whole run; that of any loader workers is left out."""
        self.has_stepped = True
        before, self.clock = self.clock, time.process_time()
        self.core_hours += self.trainer.world_size * (self.clock - before) / 3600
        if self.board:  # and not among the metrics, which two runs from one seed must share
            self.board.add_scalar("train/core_hours", self.core_hours, self.global_step)

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        torch.nn.utils.clip_grad_norm_(self.parameters(), self.settings.gradient_clip)
        for parameter in self.parameters():
            if parameter.grad is not None:  # one batch that overflows must not cost hours of training
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)

    def validation_step(self, batch: Any, index: int) -> None:
        # Every rank validates on the same batches, so all agree on the best.
        self.log(self.metric, self.gain(batch), prog_bar=True, batch_size=1, sync_dist=True)
        if index == 0 and self.board and (self.current_epoch % _PICTURES_EVERY == 0 or self._progress() >= 1):
            self.show(batch)
            for name, values in self.model.named_parameters():
                if ".log_" in name:  # the stages' centres, bandwidths, scales, rates and neuron constants
                    self.board.add_histogram(name.replace(".log_", "/"), values.exp(), self.global_step)

    def on_validation_end(self) -> None:
        score = float(self.trainer.callback_metrics[self.metric])
        require(not math.isnan(score), "training diverged: lower training.learning_rate")
        if score > self.best and not self.trainer.sanity_checking:
            self.best = score
            self.save_model()

    def on_fit_end(self) -> None:
        is_kept = not self.has_stepped and (Path(self.config.output) / "model.ckpt").exists()
        if self.best == -math.inf and not is_kept:  # stopped, or set, never to validate
            self.save_model()

    def scores_of_saved_model(self) -> dict[str, float]:
        return {self.metric.replace("validation/", "best/"): self.best} if math.isfinite(self.best) else {}

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        checkpoint["best"], checkpoint["core_hours"] = self.best, self.core_hours
        checkpoint["validated_on"] = self._validated_on()

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self.core_hours = checkpoint.get("core_hours", 0.0)
        # A best score on other scenes could keep every later model from being saved.
        if checkpoint.get("validated_on") == self._validated_on():
            self.best = checkpoint["best"]

    def _validated_on(self) -> dict[str, Any]:
        """The settings that decide the validation's mixtures."""
        names = ("segment", "batch_size", "validation_batches", "augmentation", "scenes", "lengths")
        return {name: plain(self.settings.get(name)) for name in names}

    def _progress(self) -> float:
        """The share of the run that is done, by steps or by time."""
        trainer = self.trainer
        progress = self.global_step / max(1, trainer.estimated_stepping_batches)
        for timer in trainer.callbacks:  # type: ignore[attr-defined]
            if isinstance(timer, Timer):
                elapsed = timer.time_elapsed() / (timer.time_elapsed() + (timer.time_remaining() or 0.0))
                progress = max(progress, trainer.strategy.broadcast(elapsed) if trainer.training else elapsed)
        return progress


class GradientLearner(DescentLearner):
    """For a separator whose outputs are the sources."""

    def __init__(self, model: Separator, corpus: Corpus, config: DictConfig) -> None:
        super().__init__(model, corpus, config)
        settings, self.talkers = self.settings, talker_count(config.data)
        require(len(corpus) >= self.talkers, f"{self.talkers} talkers are wanted, but there are only {len(corpus)}")

        outputs, parts = getattr(model, "sources", 2), self.talkers + bool(self.noises)
        require(self.talkers <= outputs <= parts, f"the model has {outputs} outputs; set model.sources={parts}")
        is_named = self.talkers in (1, len(corpus))
        require(is_named or settings.order != "fixed", "training.order=fixed needs one data.sources for each talker")
        self.is_fixed = is_named and settings.order != "pit"
        names = list(corpus) if len(corpus) == self.talkers else ["speech"]
        model.labels = [*names, "noise"][:outputs] if self.is_fixed else []
        self.training_corpus, self.validation_corpus = hold_out(corpus, self.talkers)

    def batches(self, corpus: Corpus, validating: bool) -> Sequence[Tensor]:
        settings, rate = self.settings, self.model.sample_rate
        augmentation = Augmentation(gain=0, snr=(0, 0)) if validating else Augmentation(**plain(settings.augmentation))
        samples, pools = round((1 + validating) * settings.segment * rate), talker_pools(corpus, self.talkers)
        return DynamicMixtures(pools, self.noises, rate, samples, settings.batch_size, augmentation, self.config.seed)  # type: ignore[return-value]

    def training_step(self, references: Tensor, index: int) -> Tensor:
        gain = self.gain(references)
        self.log("train/si_sdri", gain, prog_bar=True)
        return -gain

    def gain(self, references: Tensor) -> Tensor:
        """The mean SI-SDRi of the talkers."""
        mixture, talkers = references.sum(1, keepdim=True), references[:, : self.talkers]
        estimates = self.model.estimate(mixture)[:, : self.talkers, 0].float()
        scores = si_sdr(estimates, talkers) if self.is_fixed else best_order_si_sdr(estimates, talkers)
        sounding = talkers.square().mean(-1) > _QUIETEST * mixture.square().mean(-1)
        return ((scores - si_sdr(mixture, talkers)) * sounding).sum() / sounding.sum().clamp(min=1)

    def example(self, references: Tensor) -> Mixture:
        return Mixture(references[0, :, None].cpu(), self.model.sample_rate, self.model.labels, self.talkers)


class _Steps(Sampler[int]):
    """Numbers the batches through the whole run and across the ranks, so that a resumed run sees the same."""

    def __init__(self, learner: DescentLearner) -> None:
        self.learner = learner

    def __len__(self) -> int:
        return self.learner.settings.steps

    def __iter__(self) -> Any:
        learner, ranks = self.learner, self.learner.trainer.world_size
        # Not current_epoch, which lags by one when a resumed run makes its first iterator.
        epoch = learner.trainer.fit_loop.epoch_progress.current.processed  # type: ignore[attr-defined]
        first = epoch * len(self) * ranks
        return iter(range(first + learner.global_rank, first + len(self) * ranks, ranks))


def hold_out(corpus: Corpus, talkers: int) -> tuple[Corpus, Corpus]:
    """Whole talkers where there are many, else some files of each; a lone file serves both."""
    if len(corpus) >= _HELD_OUT:
        held = {name: corpus[name] for name in list(corpus)[:: min(_HELD_OUT, len(corpus) // talkers)]}
        return {name: files for name, files in corpus.items() if name not in held}, held
    return hold_out_files(corpus)


def hold_out_files(corpus: Corpus) -> tuple[Corpus, Corpus]:
    def kept(files: list[Path]) -> list[Path]:
        return [file for n, file in enumerate(files) if n % _HELD_OUT] or files

    return {name: kept(files) for name, files in corpus.items()}, {name: f[::_HELD_OUT] for name, f in corpus.items()}
