"""Permutation alignment: keep each source in one output from one chunk to the next."""

from dataclasses import replace

import torch
from torch import Tensor, nn

from sepnet._moved import former_name
from sepnet.frontend import STFT
from sepnet.frontend.level import unit_power
from sepnet.inference.single_call import for_model
from sepnet.models import Separation, Separator
from sepnet.runtime.precision import full_precision

_SAME_LAG = 0.11  # ms
_OVERLAP_WEIGHT = 0.5  # of the shared stretch, beside the likeness
_PAUSE = 0.3  # of a chunk's usual power; a shared stretch that is fainter has little say
_HIGHEST = 4000  # Hz, of the spectra that are compared
_NEW_SOURCE = 1.0  # the cost at which a lag is taken for another source


class PermutationAligner:
    """The sources met so far.

    Where the model's order means nothing, a chunk's sources are matched to them by the stretch that two
    chunks share and, across pauses, by what the model's `identify` says, or else by their long-term spectra.
    Once there are `most` outputs, a source at a new lag takes over the nearest.
    """

    def __init__(self, model: Separator, sample_rate: int, keep_order: bool, most: int | None = None) -> None:
        self.model, self.most = model, most
        self.keep_order = keep_order or (model.has_fixed_order and not model.voice_places)
        self.stft = STFT(sample_rate, 0.064, 0.032)
        self.sample_rate = sample_rate
        self.spectra: list[Tensor] = []  # or prints, summed over the chunks
        self.lags: list[float] = []

    places = former_name("outputs")

    @full_precision
    def outputs(self, result: Separation, previous_tail: Tensor | None) -> list[int]:
        """For each source of a chunk, its output; `previous_tail` is the shared stretch, by output."""
        sources = result.sources[0]
        if "lag_ms" in result.attributes:
            return self._by_lag(result.attributes["lag_ms"][0].tolist())
        if self.keep_order:
            return list(range(len(sources)))
        spectra = self._describe(result)
        if previous_tail is None:
            self.spectra = list(spectra)
            return list(range(len(sources)))

        added = max(0, len(sources) - len(self.spectra))  # a model that counts may find more than before
        self.spectra += [torch.zeros_like(spectra[0])] * added
        shared = nn.functional.pad(shared_sound(sources, previous_tail), (0, added))
        alike = self._shapes(spectra) @ self._shapes(torch.stack(self.spectra)).T
        weight = spectra.square().sum(1, keepdim=True) / (spectra.square().sum() + 1e-30)
        costs = -_OVERLAP_WEIGHT * shared - weight * alike  # (source, output); a loud source's likeness counts most
        outputs = cheapest_assignment(costs.nan_to_num().tolist())
        for output, spectrum in zip(outputs, spectra, strict=True):
            self.spectra[output] = self.spectra[output] + spectrum
        return outputs

    def _describe(self, result: Separation) -> Tensor:
        """A vector for each source that is longer for a louder one: (source, feature)."""
        model, sources = self.model, result.sources[0]
        if not model.voice_places:
            return self.stft.magnitude(sources.cpu().float()).sum((1, 3))[:, self.stft.frequencies < _HIGHEST]
        levelled = unit_power(sources, (0, 1, 2))
        attributes = {name: values.to(model.device) for name, values in result.attributes.items()}
        heard = replace(result, sources=for_model(model, levelled, self.sample_rate)[None], attributes=attributes)
        with torch.no_grad():
            return model.identify(heard)[0].cpu().float() * levelled.square().mean((1, 2)).sqrt().cpu().float()[:, None]

    def _shapes(self, vectors: Tensor) -> Tensor:
        if not self.model.voice_places:
            vectors = vectors.sqrt() - vectors.sqrt().mean(1, keepdim=True)
        return nn.functional.normalize(vectors, dim=1)

    def _by_lag(self, lags: list[float]) -> list[int]:
        known = len(self.lags)
        room = len(lags) if self.most is None else self.most - known
        costs = [[abs(lag - old) / _SAME_LAG for old in self.lags] + [_NEW_SOURCE] * room for lag in lags]
        outputs = []
        for lag, choice in zip(lags, cheapest_assignment(costs) if known else range(len(lags)), strict=True):
            outputs.append(choice if choice < known else len(self.lags))
            if choice >= known:
                self.lags.append(lag)
            elif not room and abs(lag - self.lags[choice]) > _SAME_LAG:
                self.lags[choice] = lag
        return outputs


@full_precision
def shared_sound(sources: Tensor, previous_tail: Tensor) -> Tensor:
    """The share of the overlap that each source has in common with each of the chunk before: (source, earlier)."""
    head = sources[..., : previous_tail.shape[-1]].flatten(1).double()
    usual = sources.double().square().mean() * head.numel() + 1e-300
    return (head @ previous_tail.flatten(1).double().T / (head.square().sum() + _PAUSE * usual)).cpu()


def cheapest_assignment(costs: list[list[float]]) -> list[int]:
    from scipy.optimize import linear_sum_assignment  # slow to import, and a short recording never needs it

    return linear_sum_assignment(costs)[1].tolist()
