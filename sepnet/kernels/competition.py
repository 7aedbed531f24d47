"""Competitive learning among pulsed neurons (Iwasa et al., equation 2)."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.kernels.dispatch import fused_form


class Contest(NamedTuple):
    """The constants; `*_retention` is what a potential keeps in one clock, and `refractory` is in clocks."""

    retention: float
    threshold: float
    gate: float
    beta: float
    refractory: float
    nfd_retention: float
    nfd_weight: float
    mfd_retention: float
    mfd_weight: float
    learning_rate: float


class ContestState(NamedTuple):
    """What the neurons carry from one call to the next.

    Attributes:
        traces: the inputs' potentials before weighting, (batch, input).
        control: p_nfd and p_mfd, (batch, 2).
        waiting: refractory clocks left, (batch, neuron).
        weights: (batch, neuron, input); each item learns its own.
    """

    traces: Tensor
    control: Tensor
    waiting: Tensor
    weights: Tensor


def compete(pulses: Tensor, state: ContestState, contest: Contest, clocks: int) -> tuple[Tensor, ContestState]:
    """Pulses a frame, (batch, frame, input), spread over its `clocks` -> firings, (batch, frame, neuron).

    The weights move after each frame, by the clocks for which a neuron was alone over its threshold.
    """
    fused = fused_form("competition", pulses, *state)
    if fused and (result := fused.compete(pulses, state, contest, clocks)):
        return result

    c, (traces, control, waiting, weights) = contest, state
    (nfd, mfd), firings = control[..., None].unbind(1), []
    for frame in pulses.unbind(1):
        # Potentials are linear in the input, so within a frame each neuron needs one number, not one a synapse.
        inflow = frame / clocks
        margins = weights - c.beta  # w_k - beta, since beta p_in = beta sum_k trace_k
        level = (margins @ traces[..., None])[..., 0]  # sum_k p_k - beta p_in: (batch, neuron)
        rise = (margins @ inflow[..., None])[..., 0]  # what each clock adds to it
        total, total_rise = traces.sum(1, keepdim=True), inflow.sum(1, keepdim=True)  # p_in: (batch, 1)
        fired, won = torch.zeros_like(waiting), torch.zeros_like(waiting)
        for _ in range(clocks):
            level = c.retention * level + rise
            total = c.retention * total + total_rise
            is_open = total >= c.gate
            above = (level + (nfd - mfd) > c.threshold) & is_open  # equation 2
            count = above.sum(1, keepdim=True)
            nfd = c.nfd_retention * nfd + c.nfd_weight * ((count == 0) & is_open)
            mfd = c.mfd_retention * mfd + c.mfd_weight * (count > 1)
            winner = above & (count == 1)
            spikes = winner & (waiting == 0)
            waiting = torch.where(spikes, c.refractory, (waiting - 1).clamp(min=0))
            fired, won = fired + spikes, won + winner
        kept = c.retention**clocks
        traces = kept * traces + inflow * ((1 - kept) / (1 - c.retention))  # the geometric series of the clocks
        if c.learning_rate:  # w <- (w + alpha trace) / |w + alpha trace|, for each clock won
            weights = nn.functional.normalize(weights + c.learning_rate * won[..., None] * traces[:, None], dim=-1)
        firings.append(fired)
    return torch.stack(firings, 1), ContestState(traces, torch.cat([nfd, mfd], 1), waiting, weights)
