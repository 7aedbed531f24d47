"""Build models from their configs."""

import difflib
import inspect
from collections.abc import Mapping
from importlib.resources import files
from typing import Any

from hydra.utils import get_class
from omegaconf import OmegaConf

from sepnet.config.values import plain
from sepnet.models import Model
from sepnet.validation.conversion import as_plain
from sepnet.validation.errors import require, require_choice

_CONFIGS = files("sepnet.conf") / "model"


def model_names() -> list[str]:
    return sorted(entry.name.removesuffix(".yaml") for entry in _CONFIGS.iterdir() if entry.name.endswith(".yaml"))


def create(name: str, **settings: Any) -> Any:
    """The model of that name in conf/model. Keywords override its settings."""
    require_choice("model", name, model_names())
    config = OmegaConf.create((_CONFIGS / f"{name}.yaml").read_text(encoding="utf-8"))
    return from_config({**plain(config), **settings})


def from_config(config: Mapping[str, Any]) -> Model:
    """The class `_target_`, built with the other keys."""
    settings = dict(config)
    return construct(get_class(settings.pop("_target_")), settings)


def construct(model_class: type[Model], settings: Mapping[str, Any]) -> Model:
    parameters = inspect.signature(model_class.__init__).parameters
    known, takes_any = list(parameters)[1:], any(p.kind is p.VAR_KEYWORD for p in parameters.values())
    for name in () if takes_any else settings:
        hint = ", ".join(difflib.get_close_matches(name, known) or known)
        require(name in known, f"{model_class.__name__} has no setting '{name}'; it has {hint}")
    return model_class(**as_plain(settings, keep_tensors=True)).eval()
