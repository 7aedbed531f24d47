"""Give each voice one place for a whole recording, by its voiceprints in all the chunks.

A choice made chunk by chunk could never take back an early mistake. So the sources of all chunks wait until
their voiceprints have been clustered.
"""

from dataclasses import dataclass
from itertools import combinations

import numpy as np

from sepnet.inference.roster import cheapest_places

_SWEEPS = 5
_LINK = 0.5  # what sharing the overlap of two chunks is worth, beside a cosine of one between voiceprints
_SAME_VOICE = 0.7  # cosine between two places' mean voiceprints above which they may be one voice
_TOGETHER = 0.3  # unless they sound together for this share of the rarer one's time
# Among more than two places, one that is heard in a single chunk is seldom a new voice. It joins another at these
# cosines: if heard apart, since a glimpse gives a poor voiceprint, and if together, as one voice cut in two.
_GLIMPSE, _SPLIT = 0.4, 0.75


@dataclass
class Sighting:
    """One chunk's sources; the first axis of each array is the source.

    Attributes:
        prints: of unit length.
        energy: zero for a stream that has no source.
        ranks: the model would put the lowest first.
        links: how much of the overlap each shares with each source of the chunk before, from 0 to 1.
    """

    prints: np.ndarray
    energy: np.ndarray
    ranks: np.ndarray
    links: np.ndarray | None


def cast(sightings: list[Sighting], places: int) -> list[list[int]]:
    """For each chunk, the place of each source. Two sources share one where they have turned out to be one voice."""
    usual = np.median([sighting.energy.max() for sighting in sightings]) + 1e-300
    weights = [np.sqrt(np.minimum(sighting.energy / usual, 1)) for sighting in sightings]
    prints, weight = np.concatenate([sighting.prints for sighting in sightings]), np.concatenate(weights)
    centres = _far_apart(prints, weight, places)
    for _ in range(_SWEEPS):
        chosen = _assign(sightings, weights, centres)
        centres = _unit(np.eye(places)[np.concatenate(chosen)].T * weight @ prints + 1e-6 * centres)

    activity = np.stack([own @ np.eye(places)[own_places] for own, own_places in zip(weights, chosen, strict=True)])
    owners = _join_twins(centres, activity)
    ranks = np.concatenate([sighting.ranks for sighting in sightings])
    members = np.eye(places)[owners[np.concatenate(chosen)]].T * weight  # (place, sighted source)
    # An unused place comes last.
    mean_ranks = np.where(members.any(1), members @ ranks / (members.sum(1) + 1e-300), np.inf)
    final = mean_ranks.argsort(kind="stable").argsort()
    return [
        np.where(own > 0, final[owners[own_places]], final[own_places]).tolist()
        for own, own_places in zip(weights, chosen, strict=True)
    ]


def _far_apart(prints: np.ndarray, weight: np.ndarray, count: int) -> np.ndarray:
    """Starting centres: each is the voiceprint that best stands for those that the earlier ones do not."""
    candidates = prints[weight.argsort(kind="stable")[len(weight) // 4 :]]
    candidates = candidates[:: max(1, len(candidates) // 256)]
    likeness, covered, centres = candidates @ prints.T, np.full(len(prints), -1.0), []
    for _ in range(count):
        best = (np.maximum(likeness, covered) @ weight).argmax()
        centres.append(candidates[best])
        covered = np.maximum(covered, likeness[best])
    return np.stack(centres)


def _assign(sightings: list[Sighting], weights: list[np.ndarray], centres: np.ndarray) -> list[np.ndarray]:
    chosen: list[np.ndarray] = []
    for sighting, weight in zip(sightings, weights, strict=True):
        worth = weight[:, None] * (sighting.prints @ centres.T)
        if sighting.links is not None:
            worth[:, chosen[-1]] += _LINK * weight[:, None] * sighting.links
        chosen.append(np.array(cheapest_places((-worth).tolist())))
    return chosen


def _join_twins(centres: np.ndarray, activity: np.ndarray) -> np.ndarray:
    """For each place, the place that it belongs to. `activity` is (chunk, place)."""
    owners, centres, activity = np.arange(len(centres)), centres * activity.sum(0)[:, None], activity.copy()
    while True:
        twins = {}
        for first, second in combinations(np.unique(owners), 2):
            pair = activity[:, [first, second]]
            likeness = _unit(centres[first]) @ _unit(centres[second])
            are_apart = pair.min(1).sum() < _TOGETHER * max(pair.sum(0).min(), pair.sum(0).max() / 2)
            chunks = np.count_nonzero(pair, 0)
            is_glimpse = len(owners) > 2 and chunks.min() == 1 < chunks.max()
            needed_of_glimpse = _GLIMPSE if are_apart else _SPLIT
            if (are_apart and likeness > _SAME_VOICE) or (is_glimpse and likeness > needed_of_glimpse):
                twins[first, second] = likeness
        if not twins:
            return owners
        first, second = max(twins, key=twins.__getitem__)
        centres[first] += centres[second]
        activity[:, first] += activity[:, second]
        owners[owners == second] = first


def _unit(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-300)
