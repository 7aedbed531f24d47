"""The HMM of one source, and its training by EM."""

import math
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.nn.utils.rnn import pad_sequence

from sepnet.kernels.lattice import Lattice, forward_backward

_NEGLIGIBLE = 1e-4  # posterior probability under which a transition is not counted
_VARIANCE_FLOOR = 1e-4


@dataclass
class Statistics:
    """Sums over frames from the E-step. They add, across batches and across processes.

    Attributes:
        occupancy: (state,) expected visits.
        sums, powers: (state, feature) observations and (state, bin) power spectra, weighted likewise.
        squares: (feature,) squared observations.
        pairs, counts: transitions seen, as ascending `from * states + to`, and how often.
    """

    log_likelihood: Tensor
    occupancy: Tensor
    sums: Tensor
    powers: Tensor
    squares: Tensor
    pairs: Tensor
    counts: Tensor

    def __add__(self, other: "Statistics") -> "Statistics":
        return Statistics(
            self.log_likelihood + other.log_likelihood,
            self.occupancy + other.occupancy,
            self.sums + other.sums,
            self.powers + other.powers,
            self.squares + other.squares,
            *_tally(torch.cat([self.pairs, other.pairs]), torch.cat([self.counts, other.counts])),
        )

    def to(self, device: torch.device | str) -> "Statistics":
        return Statistics(**{name: value.to(device) for name, value in vars(self).items()})


class Chain(nn.Module):
    """Gaussian states with one shared covariance, and sparse transitions (Roweis, equations 3 and 4).

    T_ij = (n_ij + smoothing * prior_j) / (n_i + smoothing), so that every transition is possible while
    only the counts n_ij are stored. With no counts, the chain is a Gaussian mixture.
    """

    means: Tensor
    powers: Tensor
    variance: Tensor
    prior: Tensor
    pairs: Tensor
    counts: Tensor

    def __init__(self, states: int, features: int, bins: int, smoothing: float, spherical: bool) -> None:
        super().__init__()
        self.states = states
        self.smoothing = smoothing
        self.spherical = spherical
        self.register_buffer("means", torch.zeros(states, features))
        self.register_buffer("powers", torch.zeros(states, bins))
        self.register_buffer("variance", torch.zeros(features))
        self.register_buffer("prior", torch.full((states,), 1 / states))
        self.register_buffer("pairs", torch.zeros(1, dtype=torch.long))
        self.register_buffer("counts", torch.zeros(1))

    def start(self, means: Tensor, variance: Tensor) -> None:
        """Start a mixture from chosen observations, (state, feature), and a variance, (feature,)."""
        self.means.copy_(means)
        self._set_variance(variance)

    def log_transitions(self, before: Tensor, after: Tensor) -> Tensor:
        """log T for all pairs of (..., row) and (..., column) states: (..., row, column)."""
        wanted = before[..., None] * self.states + after[..., None, :]
        if self.states**2 <= 4 * wanted.numel():  # a dense table then costs no more memory than the search
            counts = self.counts.new_zeros(self.states**2).scatter(0, self.pairs, self.counts).take(wanted)
        else:
            found = torch.searchsorted(self.pairs, wanted).clamp(max=len(self.pairs) - 1)
            counts = self.counts[found] * (self.pairs[found] == wanted)
        unseen = self.smoothing * self.prior[after][..., None, :]
        return ((counts + unseen) / self._departures()[before][..., None]).log()

    def least_log_transition(self) -> Tensor:
        """A lower bound on every log T_ij, and on the log prior."""
        return (self.smoothing * self.prior.min() / self._departures().max()).log()

    def log_emissions(self, observations: Tensor) -> Tensor:
        """(frame, feature) -> (frame, state)."""
        scale = self.variance.rsqrt()
        seen, means = observations * scale, self.means * scale
        constant = (2 * math.pi * self.variance).log().sum() + seen.square().sum(1, keepdim=True)
        return torch.addmm(-0.5 * means.square().sum(1), seen, means.T).sub_(0.5 * constant)

    def expect(self, recordings: list[Tensor], powers: list[Tensor], candidates: int) -> Statistics:
        """The E-step on recordings, each (frame, feature), and their power spectra, each (frame, bin).

        Only the `candidates` likeliest states of each frame take part. With hundreds of features the
        others have next to no probability; with all the states, this is exactly Baum-Welch.
        """
        lengths = [len(recording) for recording in recordings]
        observations = torch.cat(recordings)
        kept = min(candidates, self.states)
        best = [self.log_emissions(block).topk(kept, sorted=False) for block in observations.split(4096)]
        emissions = pad_sequence(list(torch.cat([b.values for b in best]).split(lengths)), batch_first=True)
        states = pad_sequence(list(torch.cat([b.indices for b in best]).split(lengths)), batch_first=True)
        real = pad_sequence([r.new_ones(len(r), dtype=torch.bool) for r in recordings], batch_first=True)

        emissions[:, 0] += self.prior[states[:, 0]].log()
        steps = self.log_transitions(states[:, :-1], states[:, 1:])
        steps[~real[:, 1:]] = -math.log(kept)  # padding then leaves the likelihood as it is
        messages = forward_backward(Lattice(emissions[..., None], steps, torch.zeros_like(steps[..., :1, :1])))

        moves = messages.forward[:, :-1] * steps.exp() * (messages.backward * messages.emissions)[:, 1:].mT
        moves = moves / moves.sum((-2, -1), keepdim=True)
        item, frame, row, column = ((moves > _NEGLIGIBLE) & real[:, 1:, None, None]).nonzero(as_tuple=True)
        pairs = states[item, frame, row] * self.states + states[item, frame + 1, column]

        posterior, visited = messages.posterior[..., 0][real], states[real]
        source, rank = (posterior > _NEGLIGIBLE**2).nonzero(as_tuple=True)
        weights = torch.sparse_coo_tensor(
            torch.stack([visited[source, rank], source]),
            posterior[source, rank],
            (self.states, len(observations)),
            check_invariants=False,
        ).coalesce()
        return Statistics(
            messages.log_likelihood.sum(),
            (weights @ posterior.new_ones(len(observations), 1))[:, 0],
            weights @ observations.double(),
            weights @ torch.cat(powers).double(),
            observations.double().square().sum(0),
            *_tally(pairs, moves[item, frame, row, column]),
        )

    def maximise(self, statistics: Statistics, transitions: bool) -> None:
        """The M-step. Without `transitions` the chain stays a mixture, blind to the order of frames."""
        occupancy, frames = statistics.occupancy[:, None], statistics.occupancy.sum()
        visited = occupancy > _NEGLIGIBLE
        means = torch.where(visited, statistics.sums / occupancy, self.means)
        self.means.copy_(means)
        self.powers.copy_(torch.where(visited, statistics.powers / occupancy, self.powers))
        self._set_variance((statistics.squares - (occupancy * means.square()).sum(0)) / frames)
        self.prior.copy_((occupancy[:, 0] + _NEGLIGIBLE) / (frames + self.states * _NEGLIGIBLE))
        if transitions and len(statistics.pairs):
            self.pairs, self.counts = statistics.pairs, statistics.counts.to(self.counts.dtype)

    def _set_variance(self, variance: Tensor) -> None:
        self.variance.copy_((variance.mean() if self.spherical else variance).clamp(min=_VARIANCE_FLOOR))

    def _departures(self) -> Tensor:
        return torch.full_like(self.prior, self.smoothing).index_add(0, self.pairs // self.states, self.counts)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        # How many transitions were seen is known only from the saved state.
        if f"{prefix}pairs" in state_dict:
            seen = len(state_dict[f"{prefix}pairs"])
            self.pairs, self.counts = self.pairs.new_zeros(seen), self.counts.new_zeros(seen)
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)


def _tally(pairs: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    distinct, index = pairs.unique(return_inverse=True)
    return distinct, counts.new_zeros(len(distinct)).index_add(0, index, counts)
