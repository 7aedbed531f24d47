"""Plain Python values from Hydra's configs."""

from typing import Any

from omegaconf import OmegaConf


def plain(config: Any) -> Any:
    """A config as resolved dicts and lists."""
    return OmegaConf.to_container(config, resolve=True) if OmegaConf.is_config(config) else config


def as_list(setting: object) -> list:
    value = plain(setting)
    return [] if value is None else value if isinstance(value, list) else [value]
