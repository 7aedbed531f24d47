"""The record of a training's settings, which a resumed run may change."""

import logging
from pathlib import Path
from typing import Any

from lightning import Callback, LightningModule, Trainer
from omegaconf import DictConfig, OmegaConf

from sepnet.config.quoting import escape_interpolation
from sepnet.config.values import plain
from sepnet.data.files import write_text
from sepnet.models import Model
from sepnet.report.board import flatten
from sepnet.store.run_config import record_config

EARLIER_CONFIG = "config.before_epoch_{}.yaml"
HPARAMS = "hparams.yaml"  # neither Lightning nor a later command in the folder overwrites it
_SECTIONS = ("data", "trainer", "training", "labels")  # a change to the model or the seed is refused
_LOG = logging.getLogger("sepnet")


def record_settings(config: DictConfig, model: Model, trainer: Trainer) -> None:
    """Write `config.yaml`, and the training's own copy of it."""
    output, resolved = Path(config.output), record_config(config, model)
    write_text(output / HPARAMS, (output / "config.yaml").read_text(encoding="utf-8"))
    if trainer.logger:
        trainer.logger.log_hyperparams(resolved)


class RecordChangedSettings(Callback):
    """It waits for the training to start, since a resume that is refused or has nothing to do changes nothing."""

    def __init__(self, config: DictConfig, model: Model) -> None:
        self.config, self.model = config, model

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if not trainer.is_global_zero:
            return
        record = Path(self.config.output) / HPARAMS
        # Unresolved, since in runs of the first release Lightning wrote the file, and left a path's `${` unescaped.
        then = _settings(OmegaConf.to_container(OmegaConf.load(record))) if record.is_file() else {}
        now = _settings(escape_interpolation(plain(self.config)))
        values = {name: (then.get(name), now.get(name)) for name in then | now}
        changes = [f"{name} from {old} to {new}" for name, (old, new) in values.items() if old != new]
        if not changes:
            return
        if then:
            _keep_earlier(record, trainer.current_epoch, changes)
        record_settings(self.config, self.model, trainer)


def _keep_earlier(record: Path, epoch: int, changes: list[str]) -> None:
    """Keep the settings that held until this epoch, and name what has changed."""
    earlier = record.with_name(EARLIER_CONFIG.format(epoch))
    if not earlier.exists():  # or else the recorded settings never finished an epoch
        write_text(earlier, record.read_text(encoding="utf-8"))
    _LOG.warning("sepnet: resuming changes %s; the earlier settings are kept in %s", ", ".join(changes), earlier)


def _settings(config: Any) -> dict:
    return flatten({section: config[section] for section in _SECTIONS if section in config})
