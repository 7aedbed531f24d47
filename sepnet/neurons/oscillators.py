"""Layers of relaxation oscillators (Rouat and Pichevar, section 4.2)."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from sepnet.kernels.checks import require_soon
from sepnet.kernels.dispatch import fused_form
from sepnet.kernels.oscillators import (
    LEARNABLE,
    NOISE_SPAN,
    SHARP_BETA,
    Dynamics,
    Firing,
    Links,
    OscillatorState,
    oscillate,
)
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision
from sepnet.validation import limits
from sepnet.validation.errors import require, require_count, require_positive

_STABLE_STEP = 0.15
_LEARNED = "strength", "selectivity", *LEARNABLE
_DIVERGED = 10.0  # |x| stays under 3 on any true orbit


class _Oscillators(nn.Module):
    """dx/dt = 3x - x^3 + 2 - y + rho + p + S,  dy/dt = epsilon (gamma (1 + tanh(x / beta)) - y).

    A unit oscillates while p + S lies between 0 and 4. S is the weighted sum of its active neighbours,
    less the global controller; a weight falls as exp(-selectivity |p_i - p_j|).
    """

    sources: Tensor
    noise: Tensor
    phases: Tensor

    def __init__(
        self,
        shape: tuple[int, ...],
        sources: Tensor,
        strength: float,
        selectivity: float,
        dynamics: Dynamics,
        seed: int,
        learnable: bool,
    ) -> None:
        super().__init__()
        require_positive(step=dynamics.step, epsilon=dynamics.epsilon, beta=dynamics.beta)
        require(min(strength, selectivity) >= 0, f"couplings must not be negative: {strength}, {selectivity}")
        self.shape, self.strength, self.selectivity, self.dynamics = shape, strength, selectivity, dynamics
        # Each scales the setting of its name by its exponential.
        self.log_scales = nn.ParameterDict({name: torch.zeros(()) for name in _LEARNED if learnable})
        generator, units = torch.Generator().manual_seed(seed), math.prod(shape)
        self.register_buffer("sources", sources, persistent=False)
        self.register_buffer("noise", dynamics.noise * torch.randn(units + NOISE_SPAN, generator=generator), False)
        self.register_buffer("phases", torch.rand(units, generator=generator), persistent=False)

    def constant(self, name: str) -> Any:
        """`strength`, `selectivity`, `epsilon`, `gamma` or `inhibition` as it now stands; a tensor if it is learned."""
        given = getattr(self.dynamics if name in LEARNABLE else self, name)
        return given * self.log_scales[name].exp() if name in self.log_scales else given

    def weights(self, inputs: Tensor) -> Tensor:
        """(batch, unit) -> (batch, link, unit)."""
        raise NotImplementedError

    def resting(self, batch: int, recovery: float = 1.0, spread: float = 2.0) -> OscillatorState:
        """Silent units, with y drawn from `recovery` to `recovery + spread`: at random phases, by default."""
        y = recovery + spread * self.phases
        return OscillatorState((-1 - (y / 3).sqrt()).expand(batch, -1), y.expand(batch, -1), y.new_zeros(batch))

    @full_precision
    def forward(
        self, inputs: Tensor, duration: float, state: OscillatorState | None = None
    ) -> tuple[Firing, OscillatorState]:
        """Hold the inputs p, (batch, *shape), for `duration` time units. The firing has their shape."""
        require(inputs.shape[1:] == self.shape, f"inputs must be (batch, *{self.shape}), not {tuple(inputs.shape)}")
        return self.with_weights(inputs, self.weights(inputs.flatten(1)), duration, state)

    @full_precision
    def with_weights(
        self, inputs: Tensor, weights: Tensor, duration: float, state: OscillatorState | None = None
    ) -> tuple[Firing, OscillatorState]:
        """As `forward`, but with links of the caller's choice, shaped as those of `weights`."""
        require_positive(duration=duration)
        flat, steps = inputs.flatten(1), self._steps(duration)
        wanted = len(flat), *self.sources.shape
        require(weights.shape == wanted, f"weights must be of shape {wanted}, not {tuple(weights.shape)}")
        links = Links(self.sources, weights)
        dynamics = self.dynamics._replace(**{name: self.constant(name) for name in LEARNABLE})
        firing, state = oscillate(flat, links, state or self.resting(len(flat)), self.noise, dynamics, steps)
        self._require_bounded(state.x)
        return Firing(*(values.view(inputs.shape) for values in firing)), state

    @full_precision
    @eager
    def trace(
        self, inputs: Tensor, duration: float, interval: float = 1.0, state: OscillatorState | None = None
    ) -> Tensor:
        """x after every `interval` time units: (batch, *shape, sample)."""
        samples = []
        for _ in range(max(1, round(duration / interval))):
            _, state = self(inputs, interval, state)
            samples.append(state.x.view(inputs.shape))
        return torch.stack(samples, -1)

    def _steps(self, duration: float) -> int:
        return max(1, round(duration / self.dynamics.step))

    def _is_tame(self, inputs: Tensor, duration: float) -> bool:
        """Whether the CPU's short cuts hold for this call."""
        is_fixed = self.dynamics.beta <= SHARP_BETA and self.dynamics.step <= _STABLE_STEP and not self.log_scales
        return is_fixed and inputs.shape[1:] == self.shape and duration > 0

    def _require_bounded(self, x: Tensor) -> None:
        require_soon(
            (x.abs() < _DIVERGED).all(),
            f"the oscillators diverge at step={self.dynamics.step} with a coupling of {self.strength}: "
            "lower the step or the coupling",
        )

    def _similarity(self, inputs: Tensor, heard: Tensor) -> Tensor:
        """exp(-selectivity |p_i - p_j|)."""
        return (heard - inputs).abs_().mul_(-self.constant("selectivity")).clamp_(min=-40).exp_()


class OscillatorGrid(_Oscillators):
    """A map of oscillators, each linked to its four neighbours (equations 3 and 4).

    Args:
        strength, selectivity: the 0.25 and the lambda of equation 3.
        long_range: (low, high); each of the first `low` rows also hears the last `high` rows of its
            column (equation 6).
        learnable: train the strength, the selectivity, and epsilon, gamma and inhibition of the `dynamics`.
    """

    shares: Tensor
    gains_by_unit: Tensor
    sources_by_unit: Tensor

    def __init__(
        self,
        rows: int = 256,
        columns: int = 50,
        strength: float = 0.25,
        selectivity: float = 1.0,
        long_range: tuple[int, int] | None = None,
        dynamics: Dynamics | None = None,
        seed: int = 0,
        learnable: bool = False,
    ) -> None:
        require_count(1, rows=rows, columns=columns)
        row, column = (
            axis.flatten() for axis in torch.meshgrid(torch.arange(rows), torch.arange(columns), indexing="ij")
        )
        own = row * columns + column
        sides = (-1, 0), (1, 0), (0, -1), (0, 1)
        sources = [(row + r).clamp(0, rows - 1) * columns + (column + c).clamp(0, columns - 1) for r, c in sides]
        is_link = torch.stack(sources) != own
        if long_range:
            low, high = long_range
            require(low + high <= rows, f"long_range={long_range} needs at least {low + high} rows")
            sources += [torch.where(row < low, far * columns + column, own) for far in range(rows - high, rows)]
        super().__init__(
            (rows, columns), torch.stack(sources), strength, selectivity, dynamics or Dynamics(), seed, learnable
        )
        self.register_buffer("shares", is_link / is_link.sum(0).clamp(min=1), persistent=False)
        self.long_range = long_range
        # As `weights` gives them between equal inputs at a strength of one, and by unit, for `firing`.
        gains = torch.cat([self.shares, (self.sources[4:] != own) * self.shares.amax(0) * 4 / max(1, len(sources) - 4)])
        self.register_buffer("gains_by_unit", gains.T.contiguous(), persistent=False)
        self.register_buffer("sources_by_unit", self.sources.T.int().contiguous(), persistent=False)

    @full_precision
    @eager
    def firing(self, inputs: Tensor, duration: float, state: OscillatorState) -> Firing:
        """The firing of `forward` without the state after it, which lets a CPU skip the units that cannot fire."""
        flat, d = inputs.flatten(1), self.dynamics
        is_usual = self._is_tame(inputs, duration) and type(self).weights is OscillatorGrid.weights
        fused = is_usual and fused_form("few_oscillators", flat, *state[:3])
        if not fused or self.strength > 1 or flat.abs().max() > 1:  # only `forward` can tell whether it diverges
            return self(inputs, duration, state)[0]
        wiring = self.sources_by_unit, self.strength * self.gains_by_unit, self.selectivity
        firing = fused.fire(flat, *wiring, state, self.noise, d, self._steps(duration))
        return Firing(*(values.view(inputs.shape) for values in firing))

    def weights(self, inputs: Tensor) -> Tensor:
        neighbours = inputs.index_select(1, self.sources[:4].flatten()).unflatten(1, (4, -1))
        near = self._similarity(inputs[:, None], neighbours) * (self.constant("strength") * self.shares)
        if len(self.sources) == 4 or not self.long_range:
            return near
        (low, high), grid = self.long_range, inputs.unflatten(1, self.shape)
        far = self._similarity(grid[:, None, :low], grid[:, -high:, None]).flatten(2)
        weights = nn.functional.pad(near, (0, 0, 0, high))
        # The long-range links together weigh as much as the four near ones; more would stop the oscillation.
        weights[:, 4:, : far.shape[2]] = far * (
            self.constant("strength") * 4 / high * self.shares.amax(0)[: far.shape[2]]
        )
        return weights


class OscillatorClique(_Oscillators):
    """Fully connected oscillators (equation 10). Each unit's weights add up to `strength` at most.

    Args:
        strength, selectivity: the 0.2 and the mu of equation 10.
        learnable: train those two, and epsilon, gamma and inhibition of the `dynamics`.
    """

    def __init__(
        self,
        units: int = 256,
        strength: float = 0.2,
        selectivity: float = 2.0,
        dynamics: Dynamics | None = None,
        seed: int = 0,
        learnable: bool = False,
    ) -> None:
        require_count(1, units=units)
        limits.at_most(limits.BANDS, units=units)
        everyone = torch.arange(units)[:, None].repeat(1, units)
        super().__init__((units,), everyone, strength, selectivity, dynamics or Dynamics(), seed, learnable)

    def weights(self, inputs: Tensor) -> Tensor:
        return self._shared_out(self._similarity(inputs[:, None], inputs[..., None]))

    @full_precision
    @eager
    def firing(self, inputs: Tensor, duration: float) -> Firing:
        """The firing of `forward` from rest, which lets a CPU work out each item's weights in its cache."""
        d, state = self.dynamics, self.resting(len(inputs))
        is_usual = self._is_tame(inputs, duration) and type(self).weights is OscillatorClique.weights
        fused = is_usual and fused_form("clique", inputs, *state[:3])
        if not fused or self.selectivity * (inputs.max() - inputs.min()) > fused.WIDEST:
            return self(inputs, duration)[0]
        firing, x = fused.fire(inputs, self.strength, self.selectivity, state, self.noise, d, self._steps(duration))
        self._require_bounded(x)
        return firing

    def weights_by_pattern(self, patterns: Tensor) -> Tensor:
        """Equation 10 with one less the cosine of two patterns for |p_i - p_j|: (batch, unit, feature) -> weights."""
        directions = nn.functional.normalize(patterns, dim=-1)
        distances = 1 - directions @ directions.mT
        return self._shared_out((-self.constant("selectivity") * distances).clamp(min=-40).exp())

    def _shared_out(self, similarity: Tensor) -> Tensor:
        others = (similarity.sum(1, keepdim=True) - 1).clamp(min=1)
        is_link = self.sources != self.sources.T
        return (similarity * (self.constant("strength") / others)).mul_(is_link.to(similarity))
