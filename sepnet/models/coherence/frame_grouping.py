"""The paper's grouping (Fig. 1B): rate filters, a coincidence matrix at each frame, and the auto-encoder's fit."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.frontend import RateFilters
from sepnet.frontend.pitch import median_pitch
from sepnet.kernels.coincidence import Coincidence
from sepnet.models.base import Grouping, View
from sepnet.models.coherence import starts
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.autoencoder import NonlinearPCA
from sepnet.models.coherence.channels import PITCH_POOL, Features, FixedChannels, pool_pitches
from sepnet.runtime.precision import full_precision
from sepnet.validation.errors import require


class Fit(NamedTuple):
    """The stages of one run; `start` and `weights` are (batch, frame or 1, stream, channel)."""

    features: Features
    coincidence: Coincidence
    start: Tensor
    weights: Tensor


class ColumnStart:
    """The weights start as columns of the recording's mean coincidence matrix, and stay for the whole recording."""

    anchor_size = 1.0  # of the anchor's channel, beside the loudest frame

    def __call__(
        self, features: Features, responses: Tensor, anchors: Tensor | None, focus: Focus, streams: int
    ) -> Tensor:
        seeds = self._seeds(features, anchors, focus, streams)
        return starts.from_columns(Coincidence.of(responses).mean(), streams, seeds)[:, None]

    @staticmethod
    def _seeds(features: Features, anchors: Tensor | None, focus: Focus, streams: int) -> Tensor | None:
        """The columns from which the first streams start: (batch, stream, channel)."""
        batch, spectral, _ = features.spectral.shape
        if features.pitch.shape[1] and focus.anchor is None:
            first = None if focus.pitches is None else _pooled(focus.pitches)
            seeds = nn.functional.pad(starts.registers(features.pitch, streams, first), (spectral, 0))
            if focus.memory is not None and anchors is None:
                seeds[:, 0] = focus.memory
            return seeds
        if anchors is not None:
            return anchors[:, None]
        return None if focus.memory is None else focus.memory.expand(batch, 1, -1)


class CausalStart:
    """Causal: a unit starts from the first sound that the earlier units do not explain, and the fit goes on."""

    anchor_size = ColumnStart.anchor_size

    def __call__(
        self, features: Features, responses: Tensor, anchors: Tensor | None, focus: Focus, streams: int
    ) -> Tensor:
        require(anchors is None and focus.memory is None, "causal_start serves neither attention nor a memory")
        return starts.as_they_come(torch.cat([features.spectral, features.pitch], 1), streams)


class TrackedStart:
    """The weights start, frame by frame, as the harmonics of the voices that the channels have tracked."""

    anchor_size = 0.1

    def __call__(
        self, features: Features, responses: Tensor, anchors: Tensor | None, focus: Focus, streams: int
    ) -> Tensor:
        assert features.start is not None
        if focus.anchor is None:
            return features.start
        anchor = anchor_channel(features, focus.anchor, self.anchor_size)  # (batch, 1, frame)
        for_the_first_stream = nn.functional.pad(anchor.mT, (0, streams - 1))
        return torch.cat([features.start, for_the_first_stream[..., None]], -1)


class FrameGrouping:
    """Groups fixed channels.

    Args:
        start: gives the auto-encoder's starting weights.
        attends_to_pitch: the columns of the attended pitches are anchors.
    """

    def __init__(
        self, channels: FixedChannels, start: ColumnStart | CausalStart | TrackedStart, attends_to_pitch: bool
    ) -> None:
        self.channels, self.start, self.attends_to_pitch = channels, start, attends_to_pitch

    @full_precision
    def fit(self, features: Features, focus: Focus, streams: int, rates: RateFilters, autoencoder: NonlinearPCA) -> Fit:
        heard = torch.cat([features.spectral, features.pitch], 1)  # (batch, channel, frame)
        outside = [] if focus.anchor is None else [anchor_channel(features, focus.anchor, self.start.anchor_size)]
        responses = rates(torch.cat([heard, *outside], 1))  # X: complex (batch, rate, channel, frame)
        anchors = self._anchor_columns(features, focus)
        start = self.start(features, responses, anchors, focus, streams)
        column_weights = None if anchors is None else 1 - focus.strength * (1 - anchors)
        coincidence = Coincidence.of(responses, column_weights)  # C = Re(X X^H)
        weights, _ = autoencoder(coincidence, start)  # V
        return Fit(features, coincidence, start[..., : heard.shape[1]], weights[..., : heard.shape[1]])

    @full_precision
    def read_out(self, fit: Fit) -> Grouping:
        """The output weights as masks, and each stream's median pitch."""
        channels = self.channels
        masks = channels.masks(fit.features, fit.start, fit.weights)
        if not channels.pitch:
            return Grouping(masks)
        claims = fit.weights[..., channels.count :].relu().square()  # (batch, frame, stream, pitch)
        shares = claims / (claims.sum(2, keepdim=True) + 1e-20)
        salience = (fit.features.pitch.mT[:, :, None] * shares).sum(1)  # (batch, stream, pitch)
        return Grouping(masks, attributes={"pitch_hz": median_pitch(salience, channels.pitch_centres())})

    def template(self, fit: Fit) -> Tensor:
        """The output weights, summed over time and streams: (channel,)."""
        return fit.weights[0].relu().sum((0, 1))

    @full_precision
    def views(self, fit: Fit, times: Tensor, rates: RateFilters) -> dict[str, View]:
        channels, features, centres = self.channels, fit.features, rates.log_centres.exp()
        views = {"spectrogram": View(features.spectrogram[0] ** 0.3, channels.frequencies, times)}
        if channels.pitch:
            views["pitch-gram"] = View(features.pitch[0].sqrt(), channels.pitch_centres(), times, "pitch (Hz)")
        loudest = int(features.spectrogram[0].sum(0).argmax())
        matrices = fit.coincidence.at(loudest).dense()[0]
        index = torch.arange(matrices.shape[-1])
        for rate in sorted({0, len(centres) - 1}):
            title = f"coincidence at {centres[rate]:.3g} Hz and {times[loudest]:.2f} s"
            views[title] = View(matrices[rate].sign() * matrices[rate].abs() ** 0.4, index, index, "channel", "channel")
        return views

    def _anchor_columns(self, features: Features, focus: Focus) -> Tensor | None:
        """(batch, channel): one where attention rests."""
        if focus.anchor is None and not self.attends_to_pitch:
            return None
        columns = [torch.zeros_like(features.spectral[..., 0]), torch.zeros_like(features.pitch[..., 0])]
        if focus.pitches is not None and self.attends_to_pitch:
            columns[1] = _pooled(focus.pitches)
        if focus.anchor is not None:
            columns.append(torch.ones_like(focus.anchor[:, :1]))
        return torch.cat(columns, 1)


def anchor_channel(features: Features, anchor: Tensor, size: float) -> Tensor:
    """An outside signal as one more channel, whose peak is `size` times the loudest frame: (batch, 1, frame)."""
    loudest = torch.cat([features.spectral, features.pitch], 1).norm(dim=1).amax(1, keepdim=True)
    return (loudest * size * anchor)[:, None]


def _pooled(pitches: Tensor) -> Tensor:
    """The mean over each pitch channel: (batch, pitch) -> (batch, pitch channel)."""
    return pool_pitches(pitches[..., None])[..., 0] / PITCH_POOL
