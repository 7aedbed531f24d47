"""Auditory scene analysis in PyTorch."""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from sepnet import _moved
from sepnet.validation.errors import SepnetError

if TYPE_CHECKING:
    from sepnet.inference.chunks import diarize, separate
    from sepnet.inference.live.stream import stream
    from sepnet.store.checkpoint import load, save
    from sepnet.store.registry import create

__all__ = ["SepnetError", "create", "diarize", "load", "save", "separate", "stream"]

# Resolved on first use, so that importing a stage does not load Hydra or Lightning.
_HOMES = {
    "create": "store.registry",
    "diarize": "inference.chunks",
    "load": "store.checkpoint",
    "save": "store.checkpoint",
    "separate": "inference.chunks",
    "stream": "inference.live.stream",
}
_moved.install()


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        return _moved.former_names(__name__)(name)
    return getattr(import_module(f"sepnet.{_HOMES[name]}"), name)


def __dir__() -> list[str]:
    return sorted({*globals(), *__all__})
