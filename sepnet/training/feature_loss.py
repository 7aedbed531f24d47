"""What the learned features of temporal coherence are trained to do."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.data.scenes.random_scenes import Scenes
from sepnet.frontend.level import downmix
from sepnet.metrics import si_sdr, snr
from sepnet.metrics.separation import best_permutation
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.grid import power_of
from sepnet.runtime.precision import full_precision

_ENOUGH = 28.0  # dB, past which a source teaches little more
_ENOUGH_SPEECH = 35.0  # the same for all the speech, which has to stay whole where there is no noise
_AUDIBLE = 0.003  # of a talker's level while they speak; a frame above it is part of their turn
_HOLD = 8  # frames either side, over which a turn lasts through a gap
_COMPRESSION = 0.4  # a cell's power to this power is about its loudness


class Losses(NamedTuple):
    """One value a scene, or their means over a batch.

    Attributes:
        separation: minus the SI-SDR, in dB, of what the fitted auto-encoder's masks let through.
        speech: minus the SNR, in dB, of all that is taken for speech.
        cells: the cross-entropy of each cell's share of speech, which reaches cells too faint for the SNR.
        coincidence: the squared distance of the coincidence matrix from the sources' own.
        talkers: the cross-entropy of how many speak in each frame.
        counting: the cross-entropy of how many sources there are.
        gain: the SI-SDRi of the scenes that have something to separate, which picks the best model. No score counts
            for more than `_ENOUGH`, or a few scenes of tones would decide that.
    """

    separation: Tensor
    speech: Tensor
    cells: Tensor
    coincidence: Tensor
    talkers: Tensor
    counting: Tensor
    gain: Tensor


def feature_losses(model: LearnedCoherence, batch: list[Scenes]) -> Losses:
    cells = model.channels(downmix(torch.cat([scenes.mixture for scenes in batch])[:, None]))
    foreground = cells.foreground(torch.cat([scenes.has_speech for scenes in batch]))
    weights = cells.weights(foreground)
    drawn = cells.draw(weights)
    columns = cells.columns(drawn)
    with torch.autocast(columns.device.type, enabled=False):
        start = model.autoencoder.start(columns, model.channels.counter.most)
        _, errors = model.autoencoder.with_each_count(columns.detach(), start.detach())
    count_odds = model.channels.counter(cells.context, weights.sum(-1), errors)

    sizes = [len(scenes.references) for scenes in batch]
    others = (part.split(sizes) for part in (foreground, drawn, columns, start, count_odds))
    each = [_of_group(model, *parts) for parts in zip(batch, cells.split(sizes), *others, strict=True)]
    by_scene = Losses(*map(torch.cat, zip(*each, strict=True)))
    means = Losses(*map(torch.mean, by_scene))
    return means._replace(gain=by_scene.gain.nanmean().nan_to_num())  # a scene with nothing to separate has NaN


def _of_group(
    model: LearnedCoherence,
    scenes: Scenes,
    cells: Cells,
    foreground: Tensor,
    drawn: Tensor,
    columns: Tensor,
    start: Tensor,
    count_odds: Tensor,
) -> Losses:
    """Fit as many units as there are sources, and hold the streams to the references."""
    channels, stft = model.channels, model.frontend
    references, mixture, count = scenes.references, scenes.mixture[:, None], scenes.references.shape[1]
    spectra = stft.analyse(torch.cat([references, scenes.background[:, None]], 1))  # (scene, source + 1, bin, frame)
    powers = channels.to_bands(power_of(spectra.mT))
    own_power, background, spectrum = powers[:, :-1], powers[:, -1], spectra.sum(1, keepdim=True)

    masks = channels.to_bins(_masks(model, cells, foreground, columns, start[:, :count]))
    estimates = stft.synthesise(spectrum * masks, mixture.shape[-1])
    order = _best_order(estimates.detach(), references)[..., None]
    scores = si_sdr(estimates.take_along_dim(order, 1), references)

    is_mixed = scenes.background.any(1) | (count > 1)
    speech_power = own_power.sum(1) * scenes.has_speech[:, None, None]
    shares = own_power.flatten(2).take_along_dim(drawn[:, None], 2).mT
    speaking = _speaking(own_power.sum(-1)).sum(1) * scenes.has_speech[:, None]
    gains = scores.detach().clamp(max=_ENOUGH) - si_sdr(mixture, references).clamp(max=_ENOUGH)
    return Losses(
        separation=_softened(scores, _ENOUGH).mean(1),
        speech=_softened(snr(estimates.sum(1), references.sum(1)), _ENOUGH_SPEECH),
        cells=_cell_error(cells, speech_power / (own_power.sum(1) + background + 1e-20)),
        coincidence=_distance(columns, nn.functional.normalize(shares + 1e-20, dim=-1, eps=1e-30)),
        talkers=nn.functional.cross_entropy(cells.talkers.mT, speaking.clamp(max=2), reduction="none").mean(1),
        counting=-count_odds.log_softmax(1)[:, count - 1],
        gain=gains.mean(1).where(is_mixed, torch.nan),
    )


@full_precision
def _masks(model: LearnedCoherence, cells: Cells, foreground: Tensor, columns: Tensor, start: Tensor) -> Tensor:
    """(scene, frame, unit, band), for as many units as `start` has."""
    if start.shape[1] == 1:
        return foreground[:, :, None]
    return foreground[:, :, None] * cells.output_weights(model.autoencoder(columns, start)).softmax(2)


def _softened(decibels: Tensor, enough: float) -> Tensor:
    """Minus the score, levelling off at `enough`, as in the soft threshold of Wisdom et al."""
    return 10 * torch.log10(10 ** (-decibels / 10) + 10 ** (-enough / 10))


def _cell_error(cells: Cells, shares: Tensor) -> Tensor:
    loudness = cells.power**_COMPRESSION
    errors = nn.functional.binary_cross_entropy_with_logits(cells.speech, shares, reduction="none")
    return (errors * loudness).sum((1, 2)) / (loudness.sum((1, 2)) + 1e-20)


def _speaking(power: Tensor) -> Tensor:
    """Whether each frame lies in a turn of the source's: (scene, source, frame) -> the same."""
    level = power.square().sum(-1, keepdim=True) / (power.sum(-1, keepdim=True) + 1e-20)  # pauses do not count
    is_audible = (power > _AUDIBLE * level).float()
    return nn.functional.max_pool1d(is_audible, 2 * _HOLD + 1, 1, _HOLD).long()


@full_precision
def _distance(columns: Tensor, shares: Tensor) -> Tensor:
    """mean (E E^T - Y Y^T)^2, through the small products of the factors (Hershey et al., "Deep clustering")."""

    def energy(left: Tensor, right: Tensor) -> Tensor:
        return (left.mT @ right / left.shape[1]).square().sum((1, 2))

    return energy(columns, columns) - 2 * energy(columns, shares) + energy(shares, shares)


@full_precision
def _best_order(estimates: Tensor, references: Tensor) -> Tensor:
    """For each reference, its estimate under the order with the best SI-SDR."""
    unit = [nn.functional.normalize(signals, dim=-1) for signals in (references, estimates)]
    agreement = (unit[0] @ unit[1].mT).square().clamp(1e-6, 1 - 1e-6).logit()  # SI-SDR, but for a factor
    return best_permutation(agreement)
