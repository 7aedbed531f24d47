"""Which settings the weights of `onsets_speech` were trained with. Those of the boundary rule may differ."""

import logging
from collections.abc import Mapping
from typing import Any

_SERVED = {
    "sample_rate": 16000,
    "channels": 32,
    "low": 100.0,
    "high": 7000.0,
    "compression": "before",
    "dynamic_range": 50.0,
    "smoothing": 0.0036,
    "k": 1300.0,
    "r": 1.15,
    "least_input": 0.306,
    "tilt": 0.43,
    "leak": 273.0,
    "spread": 10,
    "reach": 10,
    "lateral": 0.03,
    "refractory": 0.0025,
    "offset_refractory": 0.0025,
    "offset_weight": 2.1,
    "rule": "peak",
}


def serves(settings: Mapping[str, Any]) -> bool:
    """Whether the weights that ship suit these settings. It warns where they do not."""
    unserved = [name for name, served in _SERVED.items() if settings.get(name, served) != served]
    if unserved:
        logging.getLogger("sepnet").warning(
            "sepnet: the learned onset weights do not serve this %s; using learned=false", unserved[0]
        )
    return not unserved
