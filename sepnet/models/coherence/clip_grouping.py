"""The default's grouping: one coincidence matrix of all the cells of a clip, and as many units as earn a place."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.frontend import RateFilters
from sepnet.frontend.level import downmix
from sepnet.frontend.pitch import sharpened
from sepnet.kernels.coincidence import Coincidence
from sepnet.models.base import Grouping, Separation, View
from sepnet.models.coherence import stream_order
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.factor_pca import FactorPCA
from sepnet.models.coherence.judge import JUDGED
from sepnet.models.coherence.learned_channels import Cells, LearnedChannels
from sepnet.models.coherence.network import FEATURES
from sepnet.models.coherence.stream_order import Traits
from sepnet.precision import full_precision

MOST_COUNTED = 4  # streams that `auto` can find at once
_MOST_IN_A_RECORDING = 8  # and over all the chunks of a recording
SILENCE = 1e-4  # the mask of a stream with no source: 80 dB down, and not zero, so that its scores are defined
_EARNED = 0.07  # the share of the columns that a fourth unit, or any further one, must explain
_EXPECTED = 0.5  # log odds in favour of as many sources as the user has asked for
_LONGEST_JUDGED = 410  # frames, in the longest scene that the judge has learned from
_A_TURN = 0.14  # the share that a second unit must explain in a longer clip; a lone voice stays under 0.12 there
_SURE_NOISE = -5.0  # log odds of speech
_UNATTENDED = 0.25  # the least weight of a column that is not attended, or the other sources would get no unit
_IDLE = -1e4  # output weight of a unit that is not in use
_SHOWN = 256  # columns in the picture of the matrix


class ClipFit(NamedTuple):
    """The stages of one run.

    Attributes:
        coincidence: among the columns in use, with leading axes (batch, 1).
        start, units: the starting and the fitted U, (batch, unit, feature); `units` are in the order of the streams.
        weights: their output weights on every cell, (batch, frame, stream, band).
    """

    features: Cells
    coincidence: Coincidence
    start: Tensor
    weights: Tensor
    units: Tensor
    traits: Traits


class ClipGrouping:
    """Groups learned channels.

    Args:
        counts: return only the streams that have a source.
    """

    def __init__(self, channels: LearnedChannels, counts: bool) -> None:
        self.channels, self.counts = channels, counts

    @full_precision
    def fit(self, cells: Cells, focus: Focus, streams: int, rates: RateFilters, autoencoder: FactorPCA) -> ClipFit:
        """The network has seen the modulations already, so the `rates` are not used."""
        most = min(max(streams, JUDGED), FEATURES)  # two talkers and a noise must be told apart, even for two streams
        columns, first = self._columns(cells, focus, autoencoder)
        start = autoencoder.start(columns, most, first)
        fits, errors = autoencoder.with_each_count(columns, start)
        count = self._count(cells, errors, streams).maximum(1 + self._is_speech_in_noise(cells, fits[1]))

        places = max(most, streams)
        table = torch.stack([nn.functional.pad(units, (0, 0, 0, places - units.shape[1])) for units in fits], 1)
        units, in_use = _with_count(table, count.clamp(max=streams))
        if most > streams:
            units, in_use = self._prefer_talkers(cells, streams, *_with_count(table, count), units, in_use)
        units, in_use = units[:, :streams], in_use[:, :streams]

        weights = _output_weights(cells, units, in_use)
        traits = stream_order.traits(self.channels, cells, weights.softmax(2), in_use)
        order = stream_order.order(traits, focus)
        items = torch.arange(len(order), device=order.device)[:, None]
        factors = columns.mT[:, None, None]
        return ClipFit(
            features=cells,
            coincidence=Coincidence(factors, factors),
            start=start,
            weights=weights.take_along_dim(order[:, None, :, None], 2),
            units=units[items, order],
            traits=Traits(*(trait[items, order] for trait in traits)),
        )

    def read_out(self, fit: ClipFit) -> Grouping:
        """The softmax of the output weights as masks, and each stream's pitch and chance of being speech."""
        traits, masks = fit.traits, fit.weights.softmax(2)
        pitches = stream_order.median_pitch(traits.pitches, self.channels.pitchgram.pitches)
        attributes = {"pitch_hz": pitches, "speech": traits.speech.sigmoid()}
        attributes = {name: values.where(traits.in_use, torch.nan) for name, values in attributes.items()}
        if self.counts:
            found = int((traits.in_use * torch.arange(1, masks.shape[2] + 1, device=masks.device)).max())
            masks, attributes = masks[:, :, :found], {name: v[:, :found] for name, v in attributes.items()}
        else:
            floor = (SILENCE * ~traits.in_use)[:, None, :, None]
            masks = masks * (1 - floor.sum(2, keepdim=True)) + floor
        return Grouping(self.channels.to_bins(masks), attributes=attributes)

    def voice_places(self, streams: int) -> int:
        return _MOST_IN_A_RECORDING if self.counts else streams

    @full_precision
    def identify(self, result: Separation) -> tuple[Tensor, Tensor]:
        """Speech is known by its voiceprint, and other sound by its spectrum. See `Separator.identify`."""
        power = self.channels.power(downmix(result.sources[0]))  # (source, frame, band)
        prints, log_odds = self.channels.describe(power)
        speech, spectrum = log_odds.sigmoid()[:, None], power.mean(1)
        colour = nn.functional.normalize(spectrum**0.25, dim=1)
        prints = nn.functional.normalize(torch.cat([speech * prints, (1 - speech) * colour], 1), dim=1)
        pitch, centre = result.attributes["pitch_hz"][0], stream_order.spectral_centre(spectrum, self.channels)
        ranks = stream_order.rank(log_odds > 0, torch.where(log_odds > 0, pitch, centre))
        return prints, ranks.where(pitch.isfinite(), torch.nan)

    def template(self, fit: ClipFit) -> Tensor:
        """The voiceprint of the whole clip, times its frames, so that a sum of templates weighs each by its length."""
        power = fit.features.power
        return self.channels.describe(power).prints[0] * power.shape[1] * (power.max() > 1e-12)

    @full_precision
    def views(self, fit: ClipFit, times: Tensor, rates: RateFilters) -> dict[str, View]:
        cells, factors = fit.features, fit.coincidence.rows[0, 0, 0]  # (feature, column)
        views = {"spectrogram": View(cells.spectrogram[0] ** 0.3, self.channels.stft.frequencies, times)}
        # A feature alone means nothing, so the pictures show the two axes along which the columns differ most.
        centre = factors.mean(1, keepdim=True)
        axes = torch.linalg.svd(factors - centre, full_matrices=False).U[:, :2].T
        along = axes @ (nn.functional.normalize(cells.features[0], dim=1) - centre)  # (frame, axis, band)
        audible = (cells.power[0] / cells.power.mean()).clamp(max=1) ** 0.25
        for axis in range(2):
            views[f"features along axis {axis + 1}"] = View(
                (along[:, axis] * audible).T, self.channels.frequencies, times
            )
        shown = factors[:, :: factors.shape[1] // _SHOWN]
        streams = (fit.units[0] @ shown).masked_fill(~fit.traits.in_use[0, :, None], _IDLE).argmax(0)
        shown, index = shown[:, streams.argsort(stable=True)], torch.arange(shown.shape[1])
        views["coincidence matrix"] = View(shown.T @ shown, index, index, "cell, by stream", "cell, by stream")
        return views

    def _count(self, cells: Cells, errors: Tensor, streams: int) -> Tensor:
        """How many units have earned a place, (batch,), from the errors with each number of them."""
        log_odds = self.channels.judge(cells.context, cells.power, errors[:, :JUDGED])
        if not self.counts:
            log_odds = log_odds + _EXPECTED * (
                torch.arange(1, JUDGED + 1, device=errors.device) == min(streams, JUDGED)
            )
        judged = 1 + log_odds.argmax(1)
        if cells.power.shape[1] > _LONGEST_JUDGED:  # where the judge overlooks a short turn
            judged = judged.maximum(1 + (errors[:, 0] - errors[:, 1] > _A_TURN))
        further = (-errors[:, JUDGED - 1 :].diff() > _EARNED).cumprod(1).sum(1)
        return judged + further * (judged == JUDGED)

    def _is_speech_in_noise(self, cells: Cells, pair: Tensor) -> Tensor:
        """(batch,): whether two units hear speech and plain noise. The judge can miss a noise that is steady."""
        least, most = self._speech_odds(cells, cells.output_weights(pair)).aminmax(dim=1)
        return (most > 0) & (least < _SURE_NOISE)

    @torch.no_grad()
    def _speech_odds(self, cells: Cells, weights: Tensor) -> Tensor:
        """Of each unit's stream, (batch, unit), from the output weights."""
        return self.channels.describe(weights.softmax(2).transpose(1, 2).square() * cells.power[:, None]).speech

    def _columns(self, cells: Cells, focus: Focus, autoencoder: FactorPCA) -> tuple[Tensor, Tensor | None]:
        """The columns to fit and, with attention, the anchor column from which the first unit starts."""
        anchors = self._anchor_cells(cells, focus)
        if anchors is None:
            return cells.columns(cells.draw()), None
        emphasis = 1 - (1 - _UNATTENDED) * focus.strength * (1 - anchors)
        first = autoencoder.start(cells.columns(cells.draw(anchors)), 1)[:, 0]
        return cells.columns(cells.draw(emphasis)), first

    def _anchor_cells(self, cells: Cells, focus: Focus) -> Tensor | None:
        """(batch, frame, band or 1): near one on the harmonics of attended pitches, and where the anchor is strong."""
        anchors = None
        if focus.pitches is not None:
            salience = sharpened(self.channels.pitchgram(cells.spectrogram))  # (batch, pitch, frame)
            harmonics = (salience * focus.pitches[..., None]).mT @ self.channels.combs
            anchors = harmonics / (harmonics.amax(-1, keepdim=True) + 0.1) + 1e-6
        if focus.anchor is not None:
            loudness = cells.power.sum(-1).sqrt()
            share = focus.anchor / (loudness + 0.1 * loudness.mean(1, keepdim=True) + 1e-12)
            frames = (share / (share.amax(1, keepdim=True) + 1e-12)).square()[..., None] + 1e-6
            anchors = frames if anchors is None else anchors * frames
        return anchors

    def _prefer_talkers(
        self, cells: Cells, streams: int, found: Tensor, is_found: Tensor, units: Tensor, in_use: Tensor
    ) -> tuple[Tensor, Tensor]:
        """Where more sources are `found` than there are streams, and the talkers just fill them, the talkers' units."""
        speech = self._speech_odds(cells, _output_weights(cells, found, is_found))
        is_talker = is_found & (speech > 0)
        talkers_first = is_talker.int().argsort(dim=1, descending=True, stable=True)
        is_crowded = (is_found.sum(1) > streams) & (is_talker.sum(1) == streams)
        return torch.where(is_crowded[:, None, None], found.take_along_dim(talkers_first[..., None], 1), units), in_use


def _with_count(table: Tensor, count: Tensor) -> tuple[Tensor, Tensor]:
    """Each item's fit with `count` units, from (batch, number of units, unit, feature), and which units are in use."""
    units = table.take_along_dim(count[:, None, None, None] - 1, 1)[:, 0]
    return units, torch.arange(table.shape[2], device=count.device) < count[:, None]


def _output_weights(cells: Cells, units: Tensor, in_use: Tensor) -> Tensor:
    return cells.output_weights(units).masked_fill(~in_use[:, None, :, None], _IDLE)
