"""Compose a command's config in Python, as the command line would."""

from typing import Any

from hydra import compose, initialize_config_module
from hydra.core.global_hydra import GlobalHydra
from omegaconf import DictConfig, OmegaConf

from sepnet.config.overrides import quoted_where_needed
from sepnet.config.quoting import escape_interpolation
from sepnet.validation.conversion import as_plain


def command_config(command: str, *overrides: str, **values: Any) -> DictConfig:
    """`overrides` are Hydra's; `values` set keys directly, with `__` for a dot, and need no quoting.

    >>> train.run(command_config("train", "model=fhmm", output="run", data__root="speech"))
    """
    running = GlobalHydra.instance()
    outer, running.hydra = running.hydra, None  # Hydra allows one instance at a time
    try:
        with initialize_config_module("sepnet.conf", version_base="1.3"):
            config = compose(command, [quoted_where_needed(override) for override in overrides])
    finally:
        GlobalHydra.instance().hydra = outer
    if values.get("checkpoint"):
        config.model = {}
    for name, value in values.items():
        OmegaConf.update(config, name.replace("__", "."), escape_interpolation(as_plain(value)), force_add=True)
    return config
