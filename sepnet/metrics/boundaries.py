"""Scores of boundary times, with mir_eval's definitions."""

from collections.abc import Sequence

from sepnet.validation.conversion import as_floats
from sepnet.validation.errors import require


def count_matches(estimated: Sequence[float], reference: Sequence[float], tolerance: float) -> int:
    """The most pairs within `tolerance` that use no time twice. On a line, taking the earliest is optimal."""
    waiting, matches = sorted(reference, reverse=True), 0
    for time in sorted(estimated):
        while waiting and waiting[-1] < time - tolerance:
            waiting.pop()
        if waiting and waiting[-1] <= time + tolerance:
            waiting.pop()
            matches += 1
    return matches


def boundary_scores(
    estimated: Sequence[float], reference: Sequence[float], tolerance: float = 0.05
) -> dict[str, float]:
    """F-measure, precision and recall; all are zero if either list is empty."""
    estimated, reference = _times("estimated", estimated), _times("reference", reference)
    require(tolerance >= 0, f"tolerance must not be negative, not {tolerance}")
    matches = count_matches(estimated, reference, float(tolerance))
    if not matches:
        return {"f_measure": 0.0, "precision": 0.0, "recall": 0.0}
    total = len(estimated) + len(reference)
    return {"f_measure": 2 * matches / total, "precision": matches / len(estimated), "recall": matches / len(reference)}


def _times(name: str, values: Sequence[float]) -> list[float]:
    times = as_floats(name, values)
    require(times.ndim == 1 and times.isfinite().all(), f"{name} must be a flat list of finite times")
    return times.tolist()
