"""Separation by two HMMs whose outputs combine by their maximum."""

import math
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.frontend import STFT
from sepnet.frontend.level import downmix
from sepnet.kernels.lattice import Lattice, forward_backward, viterbi
from sepnet.kernels.max_emission import pair_costs
from sepnet.models.base import Grouping, Separator, View
from sepnet.models.fhmm.chain import Chain
from sepnet.models.fhmm.features import LogSpectra, amplify
from sepnet.models.fhmm.search import best_replies, shortlist, within_bound
from sepnet.models.masks import binary_masks, ratio_masks
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.conversion import plain_settings
from sepnet.validation.errors import require, require_choice, require_count, require_positive

_GAIN_FRAMES = 48  # frames on which each trial gain is scored
_GAIN_STEP = 6.0  # dB between the coarse trials
_POSTERIOR_MARGIN = 20.0  # nats; what the exact search drops has no weight in the soft masks either
_LARGEST_LATTICE = 1 << 27  # cells


class Decoding(NamedTuple):
    """What the search found.

    Attributes:
        path: (batch, chain, frame) states x_t and z_t.
        powers: (batch, chain, frame, bin) spectra expected from each chain; only with soft masks.
        score: (batch,) log p(y, x, z) of the path, in nats a frame.
    """

    path: Tensor
    powers: Tensor | None
    score: Tensor


class FactorialHMM(Separator):
    """p(y_t | x_t, z_t) = N(max[a_x, b_z], R) (Roweis, "One Microphone Source Separation", equation 5).

    Args:
        states: of each source's HMM; one number, or one for each.
        window, hop, fft_size, taper: of the `STFT`.
        floor, stack, level_frames: of the observations; see `LogSpectra`.
        covariance: the form of R, `spherical` or `diagonal`.
        smoothing: transitions added to each state's counts, shared out by the prior.
        mixture_passes, hmm_passes: EM passes without, then with, transitions.
        search: `shortlist` (fast) or `exact`.
        candidates: states of each chain in a frame of the shortlist.
        mask: `binary` follows the best path (equation 6); `soft` shares cells by posterior power.
        temperature: divides the log emissions, which count neighbouring bins as independent evidence.
        transitions: False decodes with the priors alone.
        gain_range: largest level difference between the sources that is searched, in dB; 0 assumes none.
        spatial: with two to eight channels, refine the masked sources with a `SpatialFilter`.
    """

    needs_float64 = True  # for the recursions

    @plain_settings
    def __init__(
        self,
        sample_rate: int = 16000,
        states: int | list[int] = 1024,
        window: float = 0.064,
        hop: float = 0.016,
        fft_size: int | None = None,
        taper: str = "hann",
        floor: float = 3.0,
        stack: int = 1,
        level_frames: int = 0,
        covariance: str = "spherical",
        smoothing: float = 2.0,
        mixture_passes: int = 5,
        hmm_passes: int = 3,
        search: str = "shortlist",
        candidates: int = 64,
        mask: str = "soft",
        temperature: float = 60.0,
        transitions: bool = True,
        gain_range: float = 18.0,
        spatial: bool = False,
    ) -> None:
        super().__init__()
        sizes = list(states) if isinstance(states, list | tuple) else [states, states]
        require(len(sizes) == 2, f"states must be one number or two, not {states}")
        for size in sizes:
            require_count(1, states=size)
        require_count(1, candidates=candidates, mixture_passes=mixture_passes)
        limits.at_most(limits.STATES, states=max(sizes))
        limits.at_most(limits.CANDIDATES, candidates=candidates)
        require_count(0, hmm_passes=hmm_passes)
        require_positive(smoothing=smoothing, temperature=temperature)
        require(0 <= gain_range <= 60, f"gain_range must lie between 0 and 60 dB, not {gain_range}")
        require_choice("covariance", covariance, ("spherical", "diagonal"))
        require_choice("search", search, ("shortlist", "exact"))
        require_choice("mask", mask, ("soft", "binary"))
        self.sample_rate = sample_rate
        self.use_spatial_filter(spatial)
        self.mixture_passes, self.hmm_passes = mixture_passes, hmm_passes
        self.search, self.candidates, self.mask = search, candidates, mask
        self.temperature, self.transitions, self.gain_range = temperature, transitions, gain_range
        self.frontend = stft = STFT(sample_rate, window, hop, fft_size, taper)
        self.features = LogSpectra(stft, floor, stack, level_frames)
        bins, spherical = self.features.bins, covariance == "spherical"
        self.first = Chain(sizes[0], stack * bins, bins, smoothing, spherical)
        self.second = Chain(sizes[1], stack * bins, bins, smoothing, spherical)

    @property
    def chains(self) -> tuple[Chain, Chain]:
        return self.first, self.second

    @property
    def is_ready(self) -> bool:
        return bool(self.variance.all())

    @property
    def variance(self) -> Tensor:
        """The diagonal of R, shared by the two chains."""
        return (self.first.variance + self.second.variance) / 2

    @full_precision
    @eager
    def group(self, mixture: Tensor) -> Grouping:
        observed = self.features(downmix(mixture))
        gains = self.estimate_gains(observed)
        decoding = self.decode(observed, gains)
        if decoding.powers is None:
            masks = binary_masks(self.predictions(decoding.path, gains))  # equation 6
        else:
            masks = ratio_masks(decoding.powers)
        return Grouping(masks.mT, decoding.score, {"gain_db": 20 * gains.log10()} if self.gain_range else {})

    @torch.no_grad()
    def estimate_gains(self, observed: Tensor) -> Tensor:
        """Each source's amplitude, (batch, 2), that best explains a sample of the frames.

        A coarse scan over the level difference, with the powers adding up to the mixture's, and then
        finer steps in each gain alone.
        """
        if not self.gain_range:
            return observed.new_full((len(observed), 2), 0.5**0.5)
        louder_half = observed.sum(-1).argsort(descending=True, stable=True)[:, : max(observed.shape[1] // 2, 1)]
        chosen = louder_half.sort().values[:, :: -(-louder_half.shape[1] // _GAIN_FRAMES)]
        sample = observed.take_along_dim(chosen[..., None], dim=1) * self.variance.rsqrt()

        def cost(gains: Tensor) -> Tensor:
            return best_replies(sample, *self._proposals(gains))[0].amin(-1).sqrt().sum(-1)

        def best(trials: Tensor) -> Tensor:
            winner = torch.stack([cost(gains) for gains in trials]).argmin(0)
            return trials.take_along_dim(winner[None, :, None], dim=0)[0]

        steps = math.ceil(self.gain_range / _GAIN_STEP)
        ratios = 10 ** (torch.linspace(-self.gain_range, self.gain_range, 2 * steps + 1).to(observed) / 10)
        shares = torch.stack([ratios, torch.ones_like(ratios)], 1) / (1 + ratios[:, None])
        gains = best(shares.sqrt()[:, None].expand(-1, len(observed), -1))
        for step in (_GAIN_STEP / 2, _GAIN_STEP / 4):
            moves = observed.new_tensor([[0, 0], [step, 0], [-step, 0], [0, step], [0, -step]])
            gains = best(gains * 10 ** (moves[:, None] / 20))
        return gains

    def decode(self, observed: Tensor, gains: Tensor) -> Decoding:
        """Infer both chains from observations, (batch, frame, feature), and gains, (batch, 2)."""
        observed = observed * self.variance.rsqrt()
        first, second = self._proposals(gains)
        rows, columns = self._candidates(observed.detach(), first, second)
        require(
            rows[0].numel() * columns.shape[-1] <= _LARGEST_LATTICE,
            f"a lattice of {rows.shape[-1]} x {columns.shape[-1]} states over {rows.shape[1]} frames is too "
            "large: use search=shortlist, fewer candidates or shorter audio",
        )
        costs = pair_costs(observed, first, second, rows, columns)
        starts = self.first.prior[rows[:, 0, :, None]].log() + self.second.prior[columns[:, 0, None]].log()
        emissions = costs * (-0.5 / self.temperature)
        emissions[:, 0] += starts
        lattice = Lattice(emissions, self._steps(self.first, rows), self._steps(self.second, columns))

        powers = None
        if self.mask == "binary":
            row, column = viterbi(lattice)
        else:
            posterior = forward_backward(lattice).posterior.to(costs.dtype)
            likeliest = posterior.flatten(2).argmax(-1)
            row, column = likeliest // columns.shape[-1], likeliest % columns.shape[-1]
            expected = (
                _mix(self.first.powers, rows, posterior.sum(3)),
                _mix(self.second.powers, columns, posterior.sum(2)),
            )
            powers = torch.stack(expected, 1) * gains[..., None, None] ** 2
        path = torch.stack([rows.gather(2, row[..., None]), columns.gather(2, column[..., None])], 1)
        cost = costs.flatten(2).gather(2, (row * columns.shape[-1] + column)[..., None])[..., 0]
        return Decoding(path[..., 0], powers, self._score(cost, path))

    def predictions(self, path: Tensor, gains: Tensor) -> Tensor:
        """The proposals a_x and b_z along a path, first column only: (batch, chain, frame, bin)."""
        means = [chain.means[path[:, index], : self.features.bins] for index, chain in enumerate(self.chains)]
        return amplify(torch.stack(means, 1), gains[..., None, None])

    @full_precision
    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        observed = self.features(downmix(mixture[None]))
        gains = self.estimate_gains(observed)
        predicted = self.predictions(self.decode(observed, gains).path, gains)[0]
        axes = self.frontend.frequencies, self.frontend.frame_times(observed.shape[1])
        return {f"prediction of chain {n}": View(spectra.T, *axes) for n, spectra in enumerate(predicted, 1)}

    def _proposals(self, gains: Tensor) -> tuple[Tensor, Tensor]:
        scale = self.variance.rsqrt()
        first, second = gains[..., None, None].unbind(1)
        return amplify(self.first.means, first).mul_(scale), amplify(self.second.means, second).mul_(scale)

    def _candidates(self, observed: Tensor, first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
        if self.search == "shortlist":
            return shortlist(observed, first, second, self.candidates)
        repayable = -2 * (self.first.least_log_transition() + self.second.least_log_transition())
        return within_bound(observed, first, second, 2 * self.temperature * (repayable + _POSTERIOR_MARGIN))

    def _steps(self, chain: Chain, states: Tensor) -> Tensor:
        if self.transitions:
            return chain.log_transitions(states[:, :-1], states[:, 1:])
        return chain.prior[states[:, 1:, None]].log().expand(-1, -1, states.shape[-1], -1)

    def _score(self, cost: Tensor, path: Tensor) -> Tensor:
        total = -0.5 * (cost + (2 * math.pi * self.variance).log().sum()).sum(1)
        for chain, states in zip(self.chains, path.unbind(1), strict=True):
            total = total + chain.prior[states[:, 0, 0]].log() + self._steps(chain, states).sum((1, 2, 3))
        return total / cost.shape[1]


def _mix(spectra: Tensor, states: Tensor, weights: Tensor) -> Tensor:
    """Weighted sums of rows of (state, bin), chosen by (batch, frame, width): (batch, frame, bin)."""
    flat = nn.functional.embedding_bag(
        states.flatten(0, 1), spectra, per_sample_weights=weights.flatten(0, 1), mode="sum"
    )
    return flat.unflatten(0, states.shape[:2])
