"""What Lightning's `trainer.devices` can be, read without Lightning."""

from typing import Any

from sepnet.config.values import plain


def wanted_devices(setting: Any) -> int | list[int] | None:
    """A count, the devices' numbers, or None for all that there are."""
    devices = plain(setting)
    if isinstance(devices, str) and "," in devices:
        return [int(number) for number in devices.split(",") if number.strip().isdecimal()]
    if isinstance(devices, str):
        return int(devices) if devices.isdecimal() else None
    return None if devices == -1 else devices
