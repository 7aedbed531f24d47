"""Inference over two independent Markov chains with a joint emission.

A lattice holds some states of each chain in each frame: the first chain's as rows, the second's as
columns. Both recursions are exact over the lattice, and move one chain at a time, which costs
width^3 a frame instead of width^4.
"""

from collections.abc import Iterable
from typing import NamedTuple

import torch
from torch import Tensor

from sepnet.kernels.dispatch import fused_form

_FLOOR = 1e-13
_SMALLEST_LOG = -200.0  # keeps products of float64 probabilities clear of denormals, which are slow


class Lattice(NamedTuple):
    """Log probabilities.

    Attributes:
        emissions: (batch, frame, row, column); the first frame includes the initial probabilities.
        row_steps: (batch, frame - 1, row before, row after).
        column_steps: (batch, frame - 1, column before, column after).
    """

    emissions: Tensor
    row_steps: Tensor
    column_steps: Tensor


class Messages(NamedTuple):
    """Scaled forward and backward messages, (batch, frame, row, column), and log p(y), (batch,)."""

    forward: Tensor
    backward: Tensor
    emissions: Tensor
    log_likelihood: Tensor

    @property
    def posterior(self) -> Tensor:
        joint = self.forward * self.backward
        return joint / joint.sum((-2, -1), keepdim=True)


def forward_backward(lattice: Lattice) -> Messages:
    peak = lattice.emissions.detach().amax((-2, -1), keepdim=True)
    emissions = (lattice.emissions - peak).double().clamp(min=_SMALLEST_LOG).exp()
    steps = lattice.row_steps.double().exp(), lattice.column_steps.double().exp()
    fused = fused_form("lattice", *lattice)
    if fused and (predictions := fused.predictions(emissions, *steps, 0.0)) is not None:
        before, after = predictions
        scale = (before * emissions).sum((-2, -1), keepdim=True)
        messages = before * emissions / scale
        after = after / (messages * after).sum((-2, -1), keepdim=True)
        return Messages(messages, after, emissions, (scale.log() + peak).sum((1, 2, 3)))

    seen, rows, columns = (values.unbind(1) for values in (emissions, *steps))
    forward: list[Tensor] = []
    scales = []
    for frame, emission in enumerate(seen):
        message = emission * (rows[frame - 1].mT @ forward[-1] @ columns[frame - 1]) if frame else emission
        scales.append(message.sum((-2, -1), keepdim=True))
        forward.append(message / scales[-1])

    backward = [torch.ones_like(seen[0])]
    for frame in range(len(seen) - 1, 0, -1):
        backward.append(rows[frame - 1] @ (backward[-1] * seen[frame]) @ columns[frame - 1].mT / scales[frame])

    log_likelihood = (torch.stack(scales, 1).log() + peak).sum((1, 2, 3))
    return Messages(torch.stack(forward, 1), torch.stack(backward[::-1], 1), emissions, log_likelihood)


def viterbi(lattice: Lattice) -> tuple[Tensor, Tensor]:
    """The most probable joint path: its row and its column in each frame, both (batch, frame)."""
    fused = fused_form("lattice", *lattice)
    if fused and (result := fused.viterbi(lattice)):
        return result

    emissions, row_steps, column_steps = lattice
    best = [emissions[:, 0]]
    for frame in range(1, emissions.shape[1]):
        before = best[-1] - best[-1].amax((-2, -1), keepdim=True)
        moved = (before[:, :, None] + row_steps[:, frame - 1, :, :, None]).amax(1)
        best.append((moved[..., None] + column_steps[:, frame - 1, None]).amax(2) + emissions[:, frame])

    # Finding each predecessor again costs width^2, less than keeping pointers on the way forward.
    item, width = torch.arange(len(emissions), device=emissions.device), emissions.shape[-1]
    path = [best[-1].flatten(1).argmax(1)]
    for frame in range(len(best) - 2, -1, -1):
        into_row = row_steps[item, frame, :, path[-1] // width]
        into_column = column_steps[item, frame, :, path[-1] % width]
        path.append((best[frame] + into_row[:, :, None] + into_column[:, None]).flatten(1).argmax(1))
    pairs = torch.stack(path[::-1], 1)
    return pairs // width, pairs % width


def marginals(emissions: Iterable[Tensor], row_steps: Tensor, column_steps: Tensor) -> Tensor:
    """Each chain's posterior, (batch, 2, frame, state), on a square lattice that is the same in every frame.

    `emissions` are logs, in blocks of (batch, frame, state, state); the steps are probabilities, (batch, from, to).
    Floors let this run in float32, at the price of never ruling a state out by more than 1e-13 a frame.
    """
    blocks = [(block - block.detach().amax((-2, -1), keepdim=True)).clamp(min=-25).exp() for block in emissions]

    def scaled(message: Tensor) -> Tensor:
        return (message / message.sum((-2, -1), keepdim=True)).clamp(min=_FLOOR)

    if fused := fused_form("lattice", *blocks, row_steps, column_steps):
        whole = torch.cat(blocks, 1)
        if (predictions := fused.predictions(whole, row_steps[:, None], column_steps[:, None], _FLOOR)) is not None:
            joint = scaled(predictions[0] * whole) * predictions[1]
            posterior = torch.stack([joint.sum(3), joint.sum(2)], 1)
            return posterior / posterior.sum(-1, keepdim=True)

    # The two recursions run as one batch: the second is the first in reversed time, with the steps reversed.
    seen = [frame for block in blocks for frame in block.unbind(1)]
    into_rows, into_columns = torch.cat([row_steps.mT, row_steps]), torch.cat([column_steps, column_steps.mT])
    batch, expected = len(row_steps), [torch.ones_like(seen[0]).repeat(2, 1, 1)]
    for early, late in zip(seen[:-1], seen[:0:-1], strict=True):
        expected.append(into_rows.bmm(scaled(torch.cat([early, late]) * expected[-1])).bmm(into_columns))
    posteriors, first = [], 0
    for block in blocks:
        frames, first = range(first, first + block.shape[1]), first + block.shape[1]
        before = torch.stack([expected[frame][:batch] for frame in frames], 1)
        joint = scaled(before * block) * torch.stack([expected[-1 - frame][batch:] for frame in frames], 1)
        posteriors.append(torch.stack([joint.sum(3), joint.sum(2)], 1))
    posterior = torch.cat(posteriors, 2)
    return posterior / posterior.sum(-1, keepdim=True)
