"""From a command's config to its model and its record."""

from pathlib import Path

import torch
from hydra.utils import get_class
from omegaconf import DictConfig, OmegaConf

from sepnet.config.quoting import escape_interpolation
from sepnet.config.values import plain
from sepnet.data.files import write_text
from sepnet.models import Model, OnsetSegmenter, TemporalCoherence
from sepnet.store.checkpoint import class_name, load
from sepnet.store.registry import create, from_config
from sepnet.validation.errors import require

_SHIPPED = {"coherence": TemporalCoherence, "onsets_speech": OnsetSegmenter}


def build_model(config: DictConfig) -> Model:
    """With a checkpoint, `config.model` holds only the settings to change in it."""
    torch.manual_seed(config.seed)
    settings = plain(config.model) or {}
    if not config.get("checkpoint"):
        return from_config(settings)
    target = settings.pop("_target_", None)
    name = str(config.checkpoint)
    if name in _SHIPPED and not Path(name).is_file():
        require(target in (None, class_name(_SHIPPED[name])), f"--checkpoint {name} is no {target}; drop model=")
        return create(name, **settings)
    return load(name, get_class(target) if target else None, **settings)


def ready_model(config: DictConfig) -> Model:
    model = build_model(config)
    require(
        model.is_ready and (config.checkpoint or model.is_pretrained or not list(model.parameters())),
        f"{type(model).__name__} is untrained: run `sepnet train`, then pass --checkpoint",
    )
    return model


def record_config(config: DictConfig, model: Model | None = None) -> dict:
    """Write the resolved config, with the settings that the model really has, and return it."""
    resolved = plain(config)
    if model is not None:
        resolved["model"] = {"_target_": class_name(type(model)), **model.settings}
        resolved["weights"] = model.weights_used
    write_text(Path(config.output) / "config.yaml", OmegaConf.to_yaml(escape_interpolation(resolved)))
    return resolved
