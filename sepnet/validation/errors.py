"""The error that sepnet raises for a mistake that the user can mend."""

import errno
from collections.abc import Collection
from numbers import Integral, Real

NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


class SepnetError(ValueError):
    """Bad input or a bad setting. The message is one line and names the cause."""


def describe_os_error(error: OSError) -> str:
    cause = f"{error.filename}: {error.strerror}" if error.filename else error.strerror or str(error)
    return f"no room for the outputs ({cause}); free some space" if error.errno in NO_ROOM else cause


def require(condition: object, message: str) -> None:
    if not condition:
        raise SepnetError(message)


def require_choice(name: str, value: object, choices: Collection[object]) -> None:
    require(value in list(choices), f"{name}={value} is unknown; choose from {', '.join(map(str, choices))}")


def require_positive(**settings: float) -> None:
    for name, value in settings.items():
        is_number = isinstance(value, Real) and not isinstance(value, bool)
        require(is_number and 0 < value < float("inf"), f"{name} must be a positive number, not {value!r}")


def require_count(minimum: int, **settings: int) -> None:
    for name, value in settings.items():
        is_whole = isinstance(value, Integral) and not isinstance(value, bool)
        require(is_whole and value >= minimum, f"{name} must be a whole number from {minimum} up, not {value!r}")
