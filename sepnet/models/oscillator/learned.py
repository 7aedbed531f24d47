"""The default's embeddings, bound by oscillators."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import nn

from sepnet.models.base import View
from sepnet.models.coherence import LearnedCoherence
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.clip_grouping import ClipFit
from sepnet.models.coherence.division import Division, sample_cells, share_out
from sepnet.models.oscillator.binding import UNITS, PhaseBinder
from sepnet.runtime.precision import full_precision
from sepnet.validation.conversion import plain_settings

_RASTER_STEP = 5.0  # time units


class LearnedOscillators(LearnedCoherence):
    """The default model with a `PhaseBinder` in the place of its auto-encoder and its counter.

    The streams of a chunk are the groups of oscillators that fire in step. The weights, and all that follows over a
    whole recording, are the default's.

    Args:
        coupling, selectivity, inhibition, zeta, seed: of the `PhaseBinder`.
        streams, pitch_range, focus, pretrained, width, depth, spatial, harmonic_depth: as for `TemporalCoherence`.
    """

    @plain_settings
    def __init__(
        self,
        streams: int | str = 2,
        coupling: float = 2.25,
        selectivity: float = 21.0,
        inhibition: float = 0.83,
        zeta: float = 0.38,
        seed: int = 0,
        pitch_range: Sequence[float] | None = None,
        focus: float = 0.5,
        pretrained: bool = True,
        width: int = 256,
        depth: int = 3,
        spatial: bool = False,
        harmonic_depth: int = 0,
    ) -> None:
        network: dict[str, Any] = {"pretrained": pretrained, "width": width, "depth": depth}
        network |= {"harmonic_depth": harmonic_depth}
        super().__init__(streams=streams, pitch_range=pitch_range, focus=focus, spatial=spatial, **network)
        self.binder = PhaseBinder(coupling, selectivity, inhibition, zeta, seed)

    @full_precision
    def divide(self, cells: Cells, focus: Focus, most: int) -> Division:
        drawn = sample_cells(self.channels, cells, focus).drawn
        attractors, count, _ = self.binder(cells.embeddings(drawn), most)
        units = nn.functional.pad(attractors, (0, 0, 0, most - attractors.shape[1]))
        return share_out(self.channels, cells, cells.columns(drawn), units, units, count)

    def _views_of(self, fit: ClipFit, focus: Focus) -> dict[str, View]:
        return super()._views_of(fit, focus) | {"spikes falling into step": self._raster(fit, focus)}

    @full_precision
    def _raster(self, fit: ClipFit, focus: Focus) -> View:
        """Of the clique that decided. The first stream's units are the lowest and the brightest; strays come last."""
        embeddings = fit.features.embeddings(sample_cells(self.channels, fit.features, focus).drawn).detach()
        binding = self.binder(embeddings, fit.units.shape[1])
        members = binding.members[0, : int(binding.sources)].unflatten(1, (UNITS, -1))  # (group, unit, clique)
        clique = int(members.sum((0, 1)).argmax())
        spikes = self.binder.raster(self.binder.links(embeddings)[clique, None], _RASTER_STEP)[0]

        own_streams = (binding.attractors[0, : len(members)] @ fit.units[0].T).argmax(1).to(members)
        streams = (own_streams @ members[..., clique]).where(members[..., clique].any(0), own_streams.max() + 1)
        streams, order = streams.sort(stable=True)
        shades = 1 - 0.6 * streams / (own_streams.max() + 1)
        times = _RASTER_STEP * torch.arange(1, spikes.shape[1] + 1)
        return View(spikes[order] * shades[:, None], torch.arange(1, UNITS + 1), times, "unit, by stream", "time units")
