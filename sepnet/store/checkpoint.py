"""Models on disk, as plain data. docs/formats.md gives the layout."""

import io
import zipfile
from pathlib import Path
from typing import Any

import torch

from sepnet import models
from sepnet.data.files import atomic
from sepnet.models import Model
from sepnet.runtime.compiling import uncompiled
from sepnet.store.registry import construct
from sepnet.validation.conversion import as_plain
from sepnet.validation.errors import SepnetError, require

FORMAT_VERSION = 2
_FIELDS = {"format_version": int, "model": str, "settings": dict, "labels": list, "state_dict": dict}
_REMEDY = "pass the model.ckpt that `sepnet train` wrote"


def class_name(model_class: type) -> str:
    """The name under which a class stands in configs and checkpoints."""
    model_class = model_class.named_class() if issubclass(model_class, Model) else model_class
    is_own = getattr(models, model_class.__name__, None) is model_class
    return f"{models.__name__ if is_own else model_class.__module__}.{model_class.__name__}"


def save(model: Model, path: Path | str) -> None:
    """Write a checkpoint, whole or not at all."""
    model = uncompiled(model)
    require(isinstance(model, Model), f"save takes a sepnet model and then a path, not a {type(model).__name__}")
    settings = as_plain(model.settings, keep_tensors=True)
    for name, value in settings.items():
        require(_is_plain(value), f"{name} is a {type(value).__name__}, which a checkpoint cannot hold")
    content = {
        "format_version": FORMAT_VERSION,
        "model": class_name(type(model)),
        "settings": settings,
        "labels": [str(label) for label in model.labels],
        "state_dict": {name.replace("._orig_mod", ""): value.cpu() for name, value in model.state_dict().items()},
    }
    try:
        with torch.random.fork_rng(devices=[]):
            construct(model.named_class(), settings).load_state_dict(content["state_dict"])
    except (RuntimeError, TypeError) as error:
        raise SepnetError(
            "the model's tensors no longer fit its settings, so no checkpoint of it would open; "
            "use torch.save(model.state_dict(), path)"
        ) from error
    write_plain(Path(path), content)


def _is_plain(value: Any) -> bool:
    """Whether `torch.load(weights_only=True)` reads it."""
    if type(value) in (dict, list, tuple, set):
        return all(map(_is_plain, value.items() if isinstance(value, dict) else value))
    return type(value) in (type(None), bool, int, float, complex, str, bytes, torch.dtype, torch.device, torch.Tensor)


def load(path: Path | str, model_class: type[Model] | None = None, **settings: Any) -> Any:
    """The model in a checkpoint, on the CPU. Keywords override settings that leave its weights' shapes.

    Only sepnet's own models are rebuilt, unless you pass the `model_class` that the checkpoint names.
    """
    content = read_plain(Path(path))
    version = content.get("format_version") if isinstance(content, dict) else None
    require(isinstance(version, int), f"{path}: not a sepnet checkpoint; {_REMEDY}")
    require(
        content["format_version"] <= FORMAT_VERSION,
        f"{path}: has format {version}, and this sepnet reads up to {FORMAT_VERSION}; upgrade sepnet",
    )
    for name, kind in _FIELDS.items():
        require(isinstance(content.get(name), kind), f"{path}: damaged, it lacks '{name}'; train again")

    allowed = {class_name(cls): cls.named_class() for cls in ([model_class] if model_class else models.MODELS)}
    wanted = class_name(model_class) if model_class else "one of sepnet's models"
    hint = "" if model_class else ". For a class of your own, pass it as model_class"
    require(content["model"] in allowed, f"{path}: holds {content['model']!r}, not {wanted}; refused{hint}")
    # A learned segmenter's weights are all here, so changed settings are not held to those of the weights that ship.
    own_weights = {"pretrained": False} if settings and content["settings"].get("learned") else {}
    model = construct(allowed[content["model"]], {**content["settings"], **own_weights, **settings})
    try:
        model.load_state_dict(content["state_dict"])
    except RuntimeError as error:
        cause = f"the new {', '.join(settings)}" if settings else "its settings"
        raise SepnetError(f"{path}: its weights do not fit {cause}; train again") from error
    model.labels, model.is_from_checkpoint = content["labels"], True
    return model


def write_plain(path: Path, content: dict[str, Any]) -> None:
    # Through memory: torch.save reports a full disk as an opaque RuntimeError.
    buffer = io.BytesIO()
    torch.save(content, buffer)
    with atomic(path) as partial:
        partial.write_bytes(buffer.getbuffer())


def read_plain(path: Path) -> Any:
    """Tensors and plain values; nothing in the file is run."""
    require(path.is_file(), f"{path}: no such checkpoint; {_REMEDY}")
    try:
        with zipfile.ZipFile(path) as archive:
            # torch.load skips the checksums, and would accept flipped bits as weights.
            require(archive.testzip() is None, "bad checksum")
        return torch.load(path, map_location="cpu", weights_only=True)
    except PermissionError:
        raise
    except Exception as error:
        cause = "holds foreign code; refused" if "GLOBAL" in str(error) else f"damaged or no checkpoint; {_REMEDY}"
        raise SepnetError(f"{path}: {cause}") from error
