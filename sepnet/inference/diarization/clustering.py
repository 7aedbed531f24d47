"""Count the talkers and find their voiceprints, by agglomerative clustering of short windows."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from sepnet.inference.diarization.voices import STEP_SECONDS, Voices

_WINDOW = 20  # steps, 1.3 s
_LEAST_SPEECH = 0.3  # seconds in a window
_MOST_WINDOWS = 3000  # for Ward's method, whose memory grows with their square
_FIRST_GROUPS = 24  # more than there are talkers
_PENALTY = 0.3  # for a further talker; see `Groups.agglomerate`
_TOGETHER = 4.0  # the distance that two groups gain if one of them always sounds at once with the other
_SURE = 8  # the exponent on the chance of an overlap; one voice and its echo often have a middling chance

Apart = Callable[[np.ndarray], np.ndarray]  # voiceprints, (group, size) -> whether each two surely differ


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
    def of(cls, chunks: Iterable[Voices], members: Iterable[np.ndarray], only_sure: bool = True) -> Self:
        """`members` gives for each chunk how far each step belongs to each group, (unit, step, group).

        Without `only_sure`, every overlap counts by its chance.
        """
        prints = seconds = together = np.zeros(())
        for voices, own in zip(chunks, members, strict=True):
            weights = own * voices.presence[..., None]
            prints = prints + np.tensordot(weights, voices.prints, ((0, 1), (0, 1)))
            seconds = seconds + STEP_SECONDS * weights.sum((0, 1))
            overlap = voices.p_overlap**_SURE if only_sure else voices.p_overlap
            in_other_units = overlap[:, None] * (weights.sum(0) - weights)
            together = together + STEP_SECONDS * np.tensordot(weights, in_other_units, ((0, 1), (0, 1)))
        return cls(prints, seconds, together)

    def __len__(self) -> int:
        return len(self.seconds)

    @property
    def centres(self) -> np.ndarray:
        return unit_length(self.prints)

    @property
    def usual_length(self) -> float:
        """Of the summed vectors of a second of speech."""
        return float(np.linalg.norm(self.prints, axis=1).sum() / (self.seconds.sum() + 1e-30)) + 1e-30

    def pairs(self) -> tuple[np.ndarray, np.ndarray]:
        """For each two groups, their distance and the seconds that it rests on, n_a n_b / (n_a + n_b).

        The distance is one less the cosine, and more if they talk at once. Breaths and clicks have short vectors, and
        so count for few seconds.
        """
        at_once = self.together / (np.minimum(self.seconds[:, None], self.seconds) + 1e-6)
        distances = 1 - self.centres @ self.centres.T + _TOGETHER * at_once
        sizes = np.linalg.norm(self.prints, axis=1) / self.usual_length + 1e-6
        return distances, 1 / (1 / sizes[:, None] + 1 / sizes)

    def followed_by(self, later: "Groups") -> "Groups":
        """These groups, and then others that never sound with them."""
        prints, seconds = np.concatenate([self.prints, later.prints]), np.concatenate([self.seconds, later.seconds])
        return Groups(prints, seconds, _blocks(self.together, later.together))

    def merged(self, owners: np.ndarray) -> "Groups":
        """With each group added to the one that `owners` numbers for it."""
        return self.weighted_sums(np.eye(owners.max() + 1)[owners].T)

    def weighted_sums(self, members: np.ndarray) -> "Groups":
        """The groups that `members`, (new group, group), makes of these."""
        return Groups(members @ self.prints, members @ self.seconds, members @ self.together @ members.T)

    def agglomerate(self, most: int, same_voice: float | None = None, apart: Apart | None = None) -> np.ndarray:
        """Each group's cluster, numbered from 0, for `merged`.

        Clusters are joined by Ward's criterion while two could be one voice, and until at most `most` are left. Two
        could be one voice if their distance, which rests on n of all the T seconds, is under

            1 - same_voice + PENALTY T^(1/3) / n

        `same_voice` is the least cosine between two long stretches of one voice. The penalty grows with T, as that of
        an information criterion does: the more speech there is to pick from, the odder a group can be. Two that
        `apart` tells apart are not one voice.
        """
        penalty = _PENALTY * np.cbrt(self.seconds.sum())
        owners = np.arange(len(self))
        while True:
            groups = self.merged(owners)
            distances, seconds = groups.pairs()
            is_pair = ~np.eye(len(distances), dtype=bool)
            limit = -np.inf if same_voice is None else 1 - same_voice + penalty / seconds
            may_join = is_pair & (distances < limit)
            if apart:
                may_join &= ~apart(groups.centres)
            if not may_join.any() and len(distances) <= most:
                return owners
            costs = np.where(may_join if may_join.any() else is_pair, distances * seconds, np.inf)
            kept, gone = sorted(np.unravel_index(costs.argmin(), costs.shape))
            owners = np.where(owners == gone, kept, owners - (owners > gone))


def first_groups(chunks: Sequence[Voices]) -> Groups | None:
    """Groups of like windows, each most likely one talker's. None if nobody speaks."""
    prints = window_prints(chunks)
    if not len(prints):
        return None
    centres = _ward_centres(prints[:: -(-len(prints) // _MOST_WINDOWS)])
    return Groups.of(chunks, (nearest_by_window(voices, centres) for voices in chunks))


def window_prints(chunks: Iterable[Voices]) -> np.ndarray:
    """The voiceprints of the windows that hold enough speech, or else of the one that holds most: (window, size)."""
    heard = [(prints[seconds > 0], seconds[seconds > 0]) for prints, seconds in map(_windows, chunks)]
    prints, seconds = map(np.concatenate, zip(*heard, strict=True))
    return unit_length(prints[seconds >= min(_LEAST_SPEECH, seconds.max(initial=0))])


def nearest_by_window(voices: Voices, centres: np.ndarray) -> np.ndarray:
    """One for the centre that each step's window is nearest to, and zero for the others: (unit, step, centre)."""
    nearest = (_windows(voices)[0] @ centres.T).argmax(-1)
    return np.eye(len(centres))[nearest].repeat(_WINDOW, 1)[:, : voices.power.shape[1]]


def unit_length(vectors: np.ndarray) -> np.ndarray:
    return vectors / (np.linalg.norm(vectors, axis=-1, keepdims=True) + 1e-30)


def _blocks(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """Two square matrices along the diagonal of one."""
    zeros = np.zeros((len(first), len(second)))
    return np.block([[first, zeros], [zeros.T, second]])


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
