"""The record of a run that is resumed with other settings, such as more epochs."""

import logging
from pathlib import Path

from lightning import Callback, LightningModule, Trainer
from omegaconf import DictConfig, OmegaConf

from sepnet.config.values import plain
from sepnet.data.files import write_text
from sepnet.models import Model
from sepnet.report.board import flatten
from sepnet.store.run_config import record_config

EARLIER_CONFIG = "config.before_epoch_{}.yaml"
_SECTIONS = ("data", "trainer", "training", "labels")  # a change to the model or the seed is refused
_LOG = logging.getLogger("sepnet")


class RecordChangedSettings(Callback):
    """It waits for the training to start, since a resume that is refused or has nothing to do changes nothing."""

    def __init__(self, config: DictConfig, model: Model) -> None:
        self.config, self.model = config, model

    def on_train_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        record = Path(self.config.output) / "config.yaml"
        if not trainer.is_global_zero or not record.is_file():
            return
        then, now = _settings(plain(OmegaConf.load(record))), _settings(plain(self.config))
        values = {name: (then.get(name), now.get(name)) for name in then | now}
        changes = [f"{name} from {old} to {new}" for name, (old, new) in values.items() if old != new]
        if not changes:
            return
        earlier = record.with_name(EARLIER_CONFIG.format(trainer.current_epoch))
        if not earlier.exists():  # or else the recorded settings never finished an epoch
            write_text(earlier, record.read_text(encoding="utf-8"))
        record_config(self.config, self.model)
        _LOG.warning("sepnet: resuming changes %s; the earlier settings are kept in %s", ", ".join(changes), earlier)


def _settings(config: dict) -> dict:
    return flatten({section: config[section] for section in _SECTIONS if section in config})
