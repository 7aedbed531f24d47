"""The fit to one clip: which cells are speech, how many voices it holds, and each one's share of each cell."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.frontend.pitch import sharpened
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.factor_pca import FactorPCA
from sepnet.models.coherence.learned_channels import LearnedChannels
from sepnet.runtime.precision import full_precision

_UNATTENDED = 0.25  # the least weight of a column that is not attended, or the other sources would get no unit
_IDLE = -1e4  # output weight of a unit that is not in use


class Division(NamedTuple):
    """The units stand for the talkers or, in a clip with none, for its sounds.

    Attributes:
        columns: the factors of those that were fitted, (batch, column, feature).
        start, units: the starting and the fitted U, (batch, unit, feature).
        in_use: (batch, unit).
        shares: of the units, adding up to one, (batch, frame, unit, band).
        speech: the share of each cell that is speech, (batch, frame, band).
        has_speech: (batch,).
    """

    columns: Tensor
    start: Tensor
    units: Tensor
    in_use: Tensor
    shares: Tensor
    speech: Tensor
    has_speech: Tensor

    def leaving_one_free(self) -> "Division":
        """Where a clip has no speech, the others take over from the last unit, so that a stream can stay silent."""
        is_last = torch.arange(self.in_use.shape[1], device=self.in_use.device) == max(1, self.in_use.shape[1] - 1)
        in_use = self.in_use & ~(is_last & ~self.has_speech[:, None])
        shares = (self.shares + 1e-20) * in_use[:, None, :, None]
        return self._replace(in_use=in_use, shares=shares / shares.sum(2, keepdim=True))


class Sample(NamedTuple):
    """The cells that a fit rests on.

    Attributes:
        weights: of all cells, (batch, frame, band).
        drawn: the cells by which the clip is grouped, (batch, column).
        anchored: with attention, as many of the cells that belong to the wanted source.
    """

    weights: Tensor
    drawn: Tensor
    anchored: Tensor | None


@full_precision
def divide(channels: LearnedChannels, cells: Cells, focus: Focus, most: int, autoencoder: FactorPCA) -> Division:
    """Fit the auto-encoder with each number of units, and keep the fit that the counter picks, of up to `most`."""
    weights, drawn, anchored = sample_cells(channels, cells, focus)
    columns = cells.columns(drawn)
    first = None if anchored is None else autoencoder.start(cells.columns(anchored), 1)[:, 0]
    start = autoencoder.start(columns, channels.counter.most, first)
    fits, errors = autoencoder.with_each_count(columns, start)
    count = (1 + channels.counter(cells.context, weights.sum(-1), errors).argmax(1)).clamp(max=most)

    table = torch.stack([nn.functional.pad(units, (0, 0, 0, most - units.shape[1])) for units in fits[:most]], 1)
    units = table.take_along_dim(count[:, None, None, None] - 1, 1)[:, 0]
    return share_out(channels, cells, columns, start, units, count)


def share_out(
    channels: LearnedChannels, cells: Cells, columns: Tensor, start: Tensor, units: Tensor, count: Tensor
) -> Division:
    """Share every cell among the first `count`, (batch,), of the `units`."""
    in_use = torch.arange(units.shape[1], device=count.device) < count[:, None]
    output_weights = cells.output_weights(units)
    shares = _shares(output_weights, in_use)

    are_talkers = channels.are_talkers(cells, shares, in_use)
    has_speech = are_talkers.any(1)
    speech = cells.speech.sigmoid() * (shares * are_talkers[:, None, :, None]).sum(2)
    in_use = are_talkers.where(has_speech[:, None], in_use)
    return Division(columns, start, units, in_use, _shares(output_weights, in_use), speech, has_speech)


def _shares(output_weights: Tensor, in_use: Tensor) -> Tensor:
    return output_weights.masked_fill(~in_use[:, None, :, None], _IDLE).softmax(2)


def sample_cells(channels: LearnedChannels, cells: Cells, focus: Focus) -> Sample:
    weights, anchors = cells.weights(cells.foreground(cells.has_speech())), _anchor_cells(channels, cells, focus)
    if anchors is None:
        return Sample(weights, cells.draw(weights), None)
    emphasis = 1 - (1 - _UNATTENDED) * focus.strength * (1 - anchors)
    return Sample(weights, cells.draw(weights * emphasis), cells.draw(weights * anchors))


def _anchor_cells(channels: LearnedChannels, cells: Cells, focus: Focus) -> Tensor | None:
    """(batch, frame, band or 1): near one on the harmonics of attended pitches, and where the anchor is strong."""
    anchors = None
    if focus.pitches is not None:
        salience = sharpened(channels.pitchgram(cells.spectrogram))  # (batch, pitch, frame)
        harmonics = (salience * focus.pitches[..., None]).mT @ channels.combs
        anchors = harmonics / (harmonics.amax(-1, keepdim=True) + 0.1) + 1e-6
    if focus.anchor is not None:
        loudness = cells.power.sum(-1).sqrt()
        share = focus.anchor / (loudness + 0.1 * loudness.mean(1, keepdim=True) + 1e-12)
        frames = (share / (share.amax(1, keepdim=True) + 1e-12)).square()[..., None] + 1e-6
        anchors = frames if anchors is None else anchors * frames
    return anchors
