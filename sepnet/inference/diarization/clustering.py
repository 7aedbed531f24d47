"""Count the talkers and find their voiceprints, by agglomerative clustering of short windows."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sepnet.inference.diarization.voices import STEP_SECONDS, Voices

_WINDOW = 20  # steps, 1.3 s
_LEAST_SPEECH = 0.3  # seconds in a window
_MOST_WINDOWS = 3000  # for Ward's method, whose memory grows with their square
_FIRST_GROUPS = 24  # more than there are talkers
_DOUBT = 0.15  # seconds. A voiceprint from n seconds lies about this over n from its talker's, as one less the cosine.
_TOGETHER = 1.0  # the distance that two groups gain if one of them always sounds at once with the other


@dataclass
class Groups:
    """Stretches of speech that are each taken for one talker's.

    Attributes:
        prints: the sums of their steps' vectors, (group, size).
        seconds: of speech in each, (group,).
        together: the seconds for which each two sound at once, (group, group).
    """

    prints: np.ndarray
    seconds: np.ndarray
    together: np.ndarray

    @classmethod
    def of(cls, chunks: Iterable[Voices], members: Iterable[np.ndarray]) -> Self:
        """`members` gives for each chunk how far each step belongs to each group, (unit, step, group)."""
        prints = seconds = together = np.zeros(())
        for voices, own in zip(chunks, members, strict=True):
            weights = own * voices.presence[..., None]
            prints = prints + np.tensordot(weights, voices.prints, ((0, 1), (0, 1)))
            seconds = seconds + STEP_SECONDS * weights.sum((0, 1))
            in_other_units = voices.talkers[:, 2:] * (weights.sum(0) - weights)
            together = together + STEP_SECONDS * np.tensordot(weights, in_other_units, ((0, 1), (0, 1)))
        return cls(prints, seconds, together)

    def __len__(self) -> int:
        return len(self.seconds)

    @property
    def centres(self) -> np.ndarray:
        return unit_length(self.prints)

    def distances(self) -> np.ndarray:
        """One less the cosine, less what the groups' brevity explains, and more if they talk at once."""
        seconds = self.seconds + 1e-6
        doubt = _DOUBT / seconds
        at_once = self.together / np.minimum(seconds[:, None], seconds)
        distances = 1 - self.centres @ self.centres.T - doubt[:, None] - doubt + _TOGETHER * at_once
        return np.where(np.eye(len(self), dtype=bool), np.inf, distances)

    def joined(self, owners: np.ndarray) -> "Groups":
        """With each group added to the one that `owners` numbers for it."""
        members = np.eye(owners.max() + 1)[owners]
        return Groups(members.T @ self.prints, members.T @ self.seconds, members.T @ self.together @ members)

    def owners(self, most: int, nearest: float = -np.inf) -> np.ndarray:
        """Join the closest two until at most `most` are left, and none lie within `nearest`. See `joined`."""
        owners = np.arange(len(self))
        while True:
            distances = self.joined(owners).distances()
            if len(distances) <= most and distances.min() >= nearest:
                return owners
            kept, gone = sorted(np.unravel_index(distances.argmin(), distances.shape))
            owners = np.where(owners == gone, kept, owners - (owners > gone))


def first_groups(chunks: Sequence[Voices]) -> Groups | None:
    """Groups of like windows, each most likely one talker's. None if nobody speaks."""
    prints = window_prints(chunks)
    if not len(prints):
        return None
    centres = _ward_centres(prints[:: -(-len(prints) // _MOST_WINDOWS)])
    return Groups.of(chunks, (nearest_by_window(voices, centres) for voices in chunks))


def window_prints(chunks: Iterable[Voices]) -> np.ndarray:
    """The voiceprints of the windows that hold enough speech: (window, size)."""
    return unit_length(np.concatenate([prints[seconds > _LEAST_SPEECH] for prints, seconds in map(_windows, chunks)]))


def nearest_by_window(voices: Voices, centres: np.ndarray) -> np.ndarray:
    """One for the centre that each step's window is nearest to, and zero for the others: (unit, step, centre)."""
    nearest = (_windows(voices)[0] @ centres.T).argmax(-1)
    return np.eye(len(centres))[nearest].repeat(_WINDOW, 1)[:, : voices.power.shape[1]]


def unit_length(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-30)


def _windows(voices: Voices) -> tuple[np.ndarray, np.ndarray]:
    """Their summed vectors, (unit, window, size), and their seconds of speech, (unit, window)."""
    presence = voices.presence.astype(np.float32)
    starts = np.arange(0, presence.shape[1], _WINDOW)
    prints = np.add.reduceat(presence[..., None] * voices.prints, starts, axis=1)
    return prints, STEP_SECONDS * np.add.reduceat(presence, starts, axis=1)


def _ward_centres(prints: np.ndarray) -> np.ndarray:
    if len(prints) <= _FIRST_GROUPS:
        return prints
    from scipy.cluster.hierarchy import fcluster, linkage  # slow to import, and a short clip never needs it

    groups = fcluster(linkage(prints, "ward"), _FIRST_GROUPS, "maxclust")
    return unit_length(np.stack([prints[groups == group].sum(0) for group in np.unique(groups)]))
