"""The Hydra application behind each command."""

import atexit
import gc
import logging
import os
import sys
from collections.abc import Sequence
from importlib import import_module
from importlib.resources import files
from types import ModuleType
from unittest.mock import patch

import hydra
from hydra.core.hydra_config import HydraConfig
from omegaconf import DictConfig, OmegaConf, open_dict

from sepnet.cli.sweeps import own_submission
from sepnet.config.overrides import quoted_where_needed
from sepnet.config.quoting import escape_interpolation
from sepnet.config.values import plain

_LOG = logging.getLogger("sepnet")


class _PastHydra(BaseException):
    """Carries an error past Hydra, which would print a line of its own. In a sweep, that line is of use."""


def launch(command: str, arguments: Sequence[str]) -> None:
    application = hydra.main("pkg://sepnet.conf", command, version_base="1.3")(run_job)
    # Hydra reads sys.argv, and hands errors on only when told to.
    with (
        patch.object(sys, "argv", ["sepnet", *map(quoted_where_needed, arguments)]),
        patch.dict(os.environ, HYDRA_FULL_ERROR="1"),
    ):
        try:
            with own_submission():
                application()
        except _PastHydra as carrier:
            raise carrier.args[0] from None


def run_job(config: DictConfig) -> None:
    """One run, alone or in a sweep."""
    job = HydraConfig.get()
    in_sweep = job.mode == hydra.types.RunMode.MULTIRUN
    config = config.copy()  # a sweep reuses the original
    OmegaConf.set_readonly(config, False)
    with open_dict(config):
        if in_sweep:
            config.output = escape_interpolation(os.path.join(str(job.sweep.dir), str(job.sweep.subdir)))
        else:
            config.output = escape_interpolation(str(job.run.dir))
        if config.get("checkpoint"):
            explicit = _explicit_settings(config.model, job.overrides.task)
            if unused := sorted(_settings_of_preset(config.model, job.runtime.choices.get("model")) - explicit.keys()):
                message = "sepnet: --checkpoint decides model.%s; to change that, set it on the command line"
                _LOG.warning(message, " and model.".join(unused))
            config.model = explicit
    try:
        _import_runner(f"sepnet.runners.{job.job.config_name}").run(config)
    except Exception as error:
        if in_sweep:
            raise
        raise _PastHydra(error) from error


def _import_runner(name: str) -> ModuleType:
    """PyTorch brings a great many lasting objects; the collector would spend seconds on them, at start and at exit."""
    if "torch" in sys.modules:
        return import_module(name)
    gc.disable()
    try:
        return import_module(name)
    finally:
        gc.freeze()
        gc.enable()
        atexit.register(gc.freeze)


def _settings_of_preset(model: DictConfig, name: str | None) -> set[str]:
    """Those that differ from the config of that name. A checkpoint brings weights, so `pretrained` means nothing."""
    file = files("sepnet.conf") / "model" / f"{name}.yaml"
    if not file.is_file():
        return set()
    usual = plain(OmegaConf.create(file.read_text(encoding="utf-8")))
    return {key for key, value in plain(model).items() if value != usual.get(key)} - {"pretrained"}


def _explicit_settings(model: DictConfig, overrides: Sequence[str]) -> dict:
    """What the user said of the model; its checkpoint supplies the rest."""
    keys = [override.lstrip("+").partition("=")[0] for override in overrides]
    names = [key.split(".")[1] for key in keys if key.startswith("model.")]
    return {name: model[name] for name in (["_target_", *names] if "model" in keys else names)}
