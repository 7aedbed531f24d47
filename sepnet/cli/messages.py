"""Errors as one line."""

import re

from sepnet.validation.errors import SepnetError, describe_os_error


def explain(error: BaseException) -> str | None:
    """One line for an error that the user can mend; None for a bug, which keeps its traceback."""
    if isinstance(error, SepnetError):
        return " ".join(str(error).splitlines())
    if not type(error).__module__.startswith(("hydra", "omegaconf")):
        return describe_os_error(error) if isinstance(error, OSError) else None
    if options := getattr(error, "options", None):
        group, _, name = str(getattr(error, "missing_cfg_file", "")).rpartition("/")
        return f"{group}={name} is unknown; choose from {', '.join(options)}"
    if key := re.match(r"Could not override '(.*?)'\.\s+To append", str(error)):
        return f"{key[1]} is not a setting; `--cfg job` lists them (to add a new one, write +{key[1]}=VALUE)"
    lines = [line.strip().rstrip(".") for line in str(error).splitlines() if line.strip()]
    return "; ".join(line for line in lines[:2] if not line.startswith(("See http", "Config search")))
