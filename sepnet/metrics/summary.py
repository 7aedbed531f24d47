"""Means with confidence intervals."""

import math
import statistics
from collections import defaultdict
from collections.abc import Hashable, Sequence
from typing import Any

from scipy.special import stdtrit

from sepnet.validation.conversion import as_plain
from sepnet.validation.errors import require


def summarise(values: Sequence[float | None], groups: Sequence[Hashable] | None = None) -> dict[str, Any]:
    """The mean, its 95% interval by Student's t, and how many values are there and missing.

    Values of one group, such as the sources of a mixture, are not independent: they are averaged first.
    None and NaN count as missing.
    """
    values = [None if value is None or math.isnan(value) else value for value in as_plain(values)]
    groups, grouped = as_plain(groups), defaultdict(list)
    require(groups is None or len(groups) == len(values), "there must be a group for each value")
    for group, value in zip(range(len(values)) if groups is None else groups, values, strict=True):
        if value is not None:
            grouped[group].append(value)
    means = [statistics.fmean(members) for members in grouped.values()]
    mean = statistics.fmean(means) if means else None
    interval = None
    if mean is not None and len(means) > 1:
        half = float(stdtrit(len(means) - 1, 0.975)) * statistics.stdev(means) / len(means) ** 0.5
        interval = [mean - half, mean + half]
    missing = sum(value is None for value in values)
    return {"mean": mean, "ci95": interval, "count": len(values) - missing, "missing": missing}
