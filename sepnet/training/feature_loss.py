"""What the learned features of temporal coherence are trained to do."""

import itertools
from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.data.scenes import NOT_SPEECH, Scenes
from sepnet.frontend.level import downmix
from sepnet.metrics import si_sdr
from sepnet.models import TemporalCoherence
from sepnet.models.coherence import voiceprint
from sepnet.models.coherence.judge import JUDGED
from sepnet.models.coherence.learned_channels import Cells, LearnedChannels
from sepnet.precision import full_precision

_ENOUGH = 28.0  # dB of SI-SDR, past which a source teaches little more
_RECOGNISABLE = 2.0  # dB of SI-SDR from which a stream is asked who it is
_COUNT_SHARES = (0.06, 0.82, 0.12)  # of the usual scenes with one, two and three sources
_COSINE_SCALE, _MARGIN = 20.0, 0.1  # of the additive-margin softmax over the personas


class Losses(NamedTuple):
    """Means over a batch.

    Attributes:
        separation: minus the SI-SDR, in dB, of what the fitted auto-encoder's masks let through.
        coincidence: the squared distance of the coincidence matrix from the sources' own.
        voice: the cross-entropies of who a stream is, and of whether it is speech.
        counting: the cross-entropy of how many sources there are.
        gain: the SI-SDRi of the scenes with several sources; it is only reported.
    """

    separation: Tensor
    coincidence: Tensor
    voice: Tensor
    counting: Tensor
    gain: Tensor


class _Streams(NamedTuple):
    """A group of scenes as separated: `power` is (scene, source, frame, band), and the rest (scene, source)."""

    power: Tensor
    scores: Tensor
    gains: Tensor


class FeatureLoss(nn.Module):
    """Holds a vector for each of the `personas` that the training can voice; they do not stay with the model."""

    def __init__(self, personas: int) -> None:
        super().__init__()
        self.personas = nn.Embedding(personas, voiceprint.SIZE)
        nn.init.normal_(self.personas.weight, std=0.05)

    def forward(self, model: TemporalCoherence, batch: list[Scenes]) -> Losses:
        channels = model.channels
        assert isinstance(channels, LearnedChannels)
        cells = channels(downmix(torch.cat([scenes.references.sum(1, keepdim=True) for scenes in batch])))
        sizes = [len(scenes.references) for scenes in batch]
        groups = [Cells(*parts) for parts in zip(*(part.split(sizes) for part in vars(cells).values()), strict=True)]
        outcomes = [_separate(scenes.references, group, model) for scenes, group in zip(batch, groups, strict=True)]
        streams, distances = zip(*outcomes, strict=True)

        softened = [10 * torch.log10(10 ** (-s.scores / 10) + 10 ** (-_ENOUGH / 10)).mean(1) for s in streams]
        gains = torch.cat([s.gains.mean(1) for s in streams])
        prints, speech = channels.describe(torch.cat([s.power.flatten(0, 1) for s in streams]))
        personas = torch.cat([scenes.personas.flatten() for scenes in batch])
        is_clear = torch.cat([s.scores.flatten() for s in streams]) > _RECOGNISABLE
        return Losses(
            separation=torch.cat(softened).mean(),
            coincidence=torch.cat(distances).mean(),
            voice=self._voice(prints, speech, personas, is_clear),
            counting=_miscount(model, cells, batch),
            gain=gains.sum() / (gains != 0).sum().clamp(min=1),
        )

    @full_precision
    def _voice(self, prints: Tensor, speech: Tensor, personas: Tensor, is_clear: Tensor) -> Tensor:
        known = personas.clamp(min=0)
        cosines = prints @ nn.functional.normalize(self.personas.weight, dim=1).T
        margins = _MARGIN * nn.functional.one_hot(known, cosines.shape[1])
        who = nn.functional.cross_entropy(_COSINE_SCALE * (cosines - margins), known, reduction="none")
        what = nn.functional.binary_cross_entropy_with_logits(
            speech, (personas != NOT_SPEECH).float(), reduction="none"
        )
        return ((who * (personas >= 0) + what) * is_clear).mean()


def _miscount(model: TemporalCoherence, cells: Cells, batch: list[Scenes]) -> Tensor:
    with torch.no_grad(), torch.autocast(cells.power.device.type, enabled=False):
        columns = cells.columns(cells.draw())
        _, errors = model.autoencoder.with_each_count(columns, model.autoencoder.start(columns, JUDGED))
    log_odds = model.channels.judge(cells.context, cells.power, errors)
    counts = torch.cat([torch.full_like(scenes.personas[:, 0], scenes.personas.shape[1]) for scenes in batch])
    # With the scenes' own odds added here, the judge learns those of a world where every count is as likely.
    return nn.functional.cross_entropy(log_odds + log_odds.new_tensor(_COUNT_SHARES).log(), counts - 1)


@full_precision
def _separate(references: Tensor, cells: Cells, model: TemporalCoherence) -> tuple[_Streams, Tensor]:
    """Fit as many units as there are sources, and put the streams in the references' order."""
    count, drawn = references.shape[1], cells.draw()
    columns = cells.columns(drawn)
    if count == 1:
        whole = references.new_full((len(references), 1), _ENOUGH)
        return _Streams(cells.power[:, None], whole, 0 * whole), _distance(columns, torch.ones_like(columns[..., :1]))

    channels, autoencoder, stft = model.channels, model.autoencoder, model.frontend
    units = autoencoder(columns, autoencoder.start(columns, count))
    masks = cells.output_weights(units).softmax(2)  # (scene, frame, unit, band)
    spectra = stft.analyse(references)  # (scene, source, bin, frame)
    masked = spectra.sum(1, keepdim=True) * channels.to_bins(masks)[:, 1:]
    others, mixture = stft.synthesise(masked, references.shape[-1]), references.sum(1, keepdim=True)
    estimates = torch.cat([mixture - others.sum(1, keepdim=True), others], 1)  # which spares one inverse transform

    order = _best_order(estimates.detach(), references)  # (scene, source)
    items = torch.arange(len(order), device=order.device)[:, None]
    scores = si_sdr(estimates[items, order], references)
    power = masks.detach().transpose(1, 2)[items, order].square() * cells.power[:, None]
    own_power = channels.to_bands(spectra.real.mT.square() + spectra.imag.mT.square()).flatten(2)
    shares = nn.functional.normalize(own_power.take_along_dim(drawn[:, None], 2).mT + 1e-20, dim=-1, eps=1e-30)
    return _Streams(power, scores, scores.detach() - si_sdr(mixture, references)), _distance(columns, shares)


def _distance(columns: Tensor, shares: Tensor) -> Tensor:
    """mean (E E^T - Y Y^T)^2, through the small products of the factors (Hershey et al., "Deep clustering")."""

    def energy(left: Tensor, right: Tensor) -> Tensor:
        return (left.mT @ right / left.shape[1]).square().sum((1, 2))

    return energy(columns, columns) - 2 * energy(columns, shares) + energy(shares, shares)


def _best_order(estimates: Tensor, references: Tensor) -> Tensor:
    """For each reference, its estimate under the order with the best SI-SDR."""
    unit = [nn.functional.normalize(signals, dim=-1) for signals in (references, estimates)]
    agreement = (unit[0] @ unit[1].mT).square().clamp(1e-6, 1 - 1e-6).logit()  # SI-SDR, but for a factor
    sources = range(references.shape[1])
    orders = torch.tensor(list(itertools.permutations(sources)), device=references.device)
    return orders[agreement[:, list(sources), orders].sum(-1).argmax(1)]
