"""The default's grouping of one clip: a stream for each unit of the fit, and one for the background if any is free."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.frontend.level import downmix
from sepnet.frontend.pitch import median_pitch
from sepnet.kernels.coincidence import Coincidence
from sepnet.models.base import Grouping, Separation, View
from sepnet.models.coherence import stream_order
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.division import Division
from sepnet.models.coherence.learned_channels import LearnedChannels
from sepnet.models.coherence.stream_order import Traits
from sepnet.runtime.precision import full_precision

MOST_TALKERS = 8  # in a recording
FAINTEST_BACKGROUND = 1e-3  # of a recording's power; a fainter one is the talkers' own microphone, and stays with them
_SILENCE = 1e-4  # the mask of a stream with no source: 80 dB down, and not zero, so that its scores are defined
_SHOWN = 256  # columns in the picture of the matrix


class ClipFit(NamedTuple):
    """The stages of one run.

    Attributes:
        coincidence: among the columns in use, with leading axes (batch, 1).
        start, units: the starting and the fitted U, (batch, unit, feature); `units` are in the order of the streams.
        weights: the logarithms of the masks, (batch, frame, stream, band).
    """

    features: Cells
    coincidence: Coincidence
    start: Tensor
    weights: Tensor
    units: Tensor
    traits: Traits
    has_memory: bool = False


class ClipGrouping:
    """Groups learned channels.

    Args:
        counts: return only the streams that have a source.
    """

    def __init__(self, channels: LearnedChannels, counts: bool) -> None:
        self.channels, self.counts = channels, counts

    @full_precision
    def arrange(self, cells: Cells, division: Division, focus: Focus) -> ClipFit:
        """Give the background its stream, and put the streams in order."""
        background = (1 - division.speech) * division.has_speech[:, None, None]
        is_audible = (background.square() * cells.power).mean((1, 2)) > FAINTEST_BACKGROUND * cells.power.mean((1, 2))
        is_free = ~division.in_use
        is_background = is_free & (is_free.cumsum(1) == 1) & is_audible[:, None]  # the first free stream
        background = background * is_background.any(1)[:, None, None]
        masks = division.shares.lerp(is_background[:, None, :, None].to(background), background[:, :, None])

        power = cells.power_of(masks.detach())
        in_use = division.in_use | is_background
        traits = stream_order.traits(self.channels, power, division.speech, in_use, is_background, focus)
        order = stream_order.order(power, cells.speech, traits, focus, self.channels.voiceprint.remembered_voice)
        items = torch.arange(len(order), device=order.device)[:, None]
        factors = division.columns.mT[:, None, None]
        return ClipFit(
            features=cells,
            coincidence=Coincidence(factors, factors),
            start=division.start,
            weights=(masks.take_along_dim(order[:, None, :, None], 2) + 1e-20).log(),
            units=division.units[items, order],
            traits=Traits(*(trait[items, order] for trait in traits)),
            has_memory=focus.memory is not None,
        )

    def read_out(self, fit: ClipFit) -> Grouping:
        """The masks, and each stream's pitch, its share of speech, and whether it is the background."""
        traits, masks = fit.traits, fit.weights.softmax(2)
        pitches = median_pitch(traits.pitches, self.channels.pitchgram.pitches)
        attributes = {"pitch_hz": pitches, "speech": traits.speech, "background": traits.is_background.to(pitches)}
        if fit.has_memory:
            attributes["likeness"] = traits.likeness
        attributes = {name: values.where(traits.in_use, torch.nan) for name, values in attributes.items()}
        if self.counts:
            found = int((traits.in_use * torch.arange(1, masks.shape[2] + 1, device=masks.device)).max())
            masks, attributes = masks[:, :, :found], {name: v[:, :found] for name, v in attributes.items()}
        else:
            masks = with_floor(masks, ~traits.in_use)
        return Grouping(self.channels.to_bins(masks), attributes=attributes)

    @full_precision
    def identify(self, result: Separation) -> tuple[Tensor, Tensor]:
        """Speech is known by its voiceprint, and other sound by its spectrum. See `Separator.identify`."""
        power = self.channels.power(downmix(result.sources[0].to(self.channels.frequencies)))  # (source, frame, band)
        unknown = power.new_zeros(1, len(power))  # a subclass's own grouping may give no attributes
        pitch, speech = (result.attributes.get(name, unknown)[0] for name in ("pitch_hz", "speech"))
        speech = speech.nan_to_num()
        voice = nn.functional.normalize(self.channels.whole_voiceprint(power), dim=1)
        colour = nn.functional.normalize(power.mean(1) ** 0.25, dim=1)
        prints = torch.cat([speech[:, None] * voice, (1 - speech[:, None]) * colour], 1)
        height = pitch.where(speech > 0.5, stream_order.spectral_centre(power.mean(1), self.channels))
        ranks = stream_order.rank(speech > 0.5, height)
        return nn.functional.normalize(prints, dim=1), ranks.where(pitch.isfinite(), torch.nan)

    def template(self, fit: ClipFit) -> Tensor:
        """The voiceprint of the clip's speech. It is longer for more speech, so templates can be added up."""
        cells = fit.features
        power = cells.foreground(cells.has_speech()).square() * cells.power
        return self.channels.whole_voiceprint(power)[0] * (cells.power.max() > 1e-12)

    @full_precision
    def views(self, fit: ClipFit) -> dict[str, View]:
        cells, factors = fit.features, fit.coincidence.rows[0, 0, 0]  # (feature, column)
        times = self.channels.stft.frame_times(cells.spectrogram.shape[-1])
        views = {"spectrogram": View(cells.spectrogram[0] ** 0.3, self.channels.stft.frequencies, times)}
        # A feature alone means nothing, so the pictures show the two axes along which the columns differ most.
        centre = factors.mean(1, keepdim=True)
        axes = torch.linalg.svd(factors - centre, full_matrices=False).U[:, :2].T
        along = axes @ (nn.functional.normalize(cells.features[0], dim=1) - centre)  # (frame, axis, band)
        audible = (cells.power[0] / cells.power.mean()).clamp(max=1) ** 0.25
        for axis in range(2):
            views[f"embeddings along axis {axis + 1}"] = View(
                (along[:, axis] * audible).T, self.channels.frequencies, times
            )
        shown = factors[:, :: factors.shape[1] // _SHOWN]
        streams = (fit.units[0] @ shown).masked_fill(~fit.units[0].any(1, keepdim=True), -torch.inf).argmax(0)
        shown, index = shown[:, streams.argsort(stable=True)], torch.arange(shown.shape[1])
        views["coincidence matrix"] = View(shown.T @ shown, index, index, "cell, by stream", "cell, by stream")
        return views


def with_floor(masks: Tensor, is_silent: Tensor) -> Tensor:
    """Give a little of every cell to the streams with no source: (batch, frame, stream, band) and (batch, stream)."""
    floor = (_SILENCE * is_silent)[:, None, :, None]
    return masks * (1 - floor.sum(2, keepdim=True)) + floor
