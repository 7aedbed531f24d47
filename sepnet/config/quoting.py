"""Keep file names literal in Hydra configs. Loads neither Hydra nor PyTorch."""

import os
import re
from typing import Any


def escape_interpolation(value: Any) -> Any:
    """Paths as text, with each `${` escaped, throughout dicts and lists."""
    if isinstance(value, dict):
        return {key: escape_interpolation(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [escape_interpolation(item) for item in value]
    if isinstance(value, str | os.PathLike):
        return re.sub(r"(\\*)\$\{", r"\1\1\\${", os.fspath(value))
    return value


def quote(path: str, literal: bool = True) -> str:
    """A path as the value of an override. Unless it is `literal`, a `${...}` in it is still filled in."""
    escaped = re.sub(r"(\\*)'", r"\1\1\\'", escape_interpolation(path) if literal else path)
    return "'" + re.sub(r"(\\+)$", r"\1\1", escaped) + "'"
