"""The oscillators that bind the default's embeddings. Figures are SI-SDRi in dB unless named.

`SEPNET_CHECKPOINT` tries other weights than those that ship. Run `selectivity` with --tuning after they have changed.
"""

import time
from collections.abc import Iterator
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np
import torch
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components
from torch import Tensor, nn

import sepnet
from experiments.harness import main
from experiments.learned_coherence import KMeans, default
from sepnet.data.corpora.mixture import Mixture
from sepnet.frontend.level import downmix
from sepnet.models import LearnedOscillators
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.division import Division, sample_cells, share_out
from sepnet.models.oscillator import Binding, PhaseBinder
from sepnet.models.oscillator.binding import UNITS
from sepnet.neurons import Dynamics, OscillatorGrid
from testbed.bench import Bench, Row, gain
from testbed.strangers import RATE, Strangers

_AUDIBLE = 0.3  # of the mean weight; fainter cells are held silent in the grid
_GRID_SELECTIVITY, _GRID_DURATION, _SAME_SEGMENT = 12.0, 500.0, 3.0
_LESSONS, _WINDOWS, _WINDOW = 60, 8, 25.0  # steps of learning; stretches of a cycle, and time units in each


def oscillators(kind: type = LearnedOscillators, **settings: Any) -> Any:
    model = kind(**settings).eval()
    model.load_state_dict(default().state_dict())
    return model


@cache
def _scenes(scenes: tuple) -> dict[str, tuple[int, list[Mixture]]]:
    strangers = Strangers(*scenes)
    return {
        "man and woman": (2, strangers.unknown_pair()),
        "one sex": (2, strangers.same_sex()),
        "three": (3, strangers.crowd(3)),
    }


def _row(bench: Bench, name: str, build: Any) -> Row:
    scenes = _scenes((bench.data, bench.tuning, bench.limit))
    return {"model": name, **{scene: gain(build(streams), mixtures) for scene, (streams, mixtures) in scenes.items()}}


class Unrun(PhaseBinder):
    """The bypass: the units are grouped by the phases with which they start."""

    def phase_groups(self, links: Tensor) -> Tensor:
        thirds = nn.functional.one_hot((3 * self.layer.phases).long(), 4).T
        return thirds.to(links).expand(len(links), -1, -1)


class ByKMeans(PhaseBinder):
    """Spherical k-means, which is told the count."""

    def forward(self, embeddings: Tensor, most: int = 4) -> Binding:
        columns = nn.functional.normalize(embeddings, dim=-1)
        units = KMeans()(columns, KMeans.start(columns, most))
        return Binding(units, torch.full((len(units),), most), columns.new_zeros(()))


def _with_binder(binder: PhaseBinder, streams: int) -> Any:
    model = oscillators(streams=streams)
    model.binder = binder
    return model


def ablation(bench: Bench) -> Iterator[Row]:
    yield _row(bench, "`coherence`", lambda streams: default(streams=streams))
    changes: dict[str, dict[str, Any]] = {f"`oscillator_learned`, seed {seed}": {"seed": seed} for seed in range(3)}
    for name, change in (changes | {"links cut": {"coupling": 0.0}, "no controller": {"inhibition": 0.0}}).items():
        yield _row(bench, name, lambda streams, change=change: oscillators(streams=streams, **change))
    for name, binder in ("bypassed: grouped by the starting phases", Unrun()), ("k-means, told the count", ByKMeans()):
        yield _row(bench, name, lambda streams, binder=binder: _with_binder(binder, streams))


@torch.no_grad()
def _counts(model: Any, bench: Bench) -> Row:
    """The share of the clips whose one chunk is counted right, in percent."""
    row = {}
    for talkers in 1, 2, 3:
        mixtures = Strangers(bench.data, bench.tuning, bench.limit).crowd(talkers)
        found = [int(model.divide(model.channels(downmix(m.audio[None])), Focus(), 4).in_use.sum()) for m in mixtures]
        row[f"{talkers} right (%)"] = 100 * found.count(talkers) / len(found)
    return row


def counting(bench: Bench) -> Iterator[Row]:
    yield {"counted by": "the phase groups", **_counts(oscillators(), bench)}
    yield {"counted by": "the classifier of `coherence`", **_counts(default(), bench)}


def selectivity(bench: Bench) -> Iterator[Row]:
    for value in 15.0, 18.0, 21.0, 25.0, 30.0:
        yield {"selectivity": value, **_counts(oscillators(selectivity=value), bench)}


class TwoLayers(LearnedOscillators):
    """A grid over time and frequency first forms segments, and a unit of the clique stands for its cell's segment."""

    def divide(self, cells: Cells, focus: Focus, most: int) -> Division:
        weights, drawn, _ = sample_cells(self.channels, cells, focus)
        embeddings = cells.features[0].mT.flatten(0, 1)  # (cell, feature)
        segments = _segments(embeddings, weights[0] > _AUDIBLE * weights.mean())
        sums = torch.zeros_like(embeddings).index_add(0, segments, weights.view(-1, 1) * embeddings)
        pooled = nn.functional.normalize(sums[segments], dim=1) * embeddings.norm(dim=1, keepdim=True)
        attractors, count, _ = self.binder(pooled[drawn], most)
        return share_out(self.channels, cells, cells.columns(drawn), attractors, attractors[:, :most], count)


def _segments(embeddings: Tensor, is_audible: Tensor) -> Tensor:
    """A number for each cell, shared by the neighbours that fire in step."""
    grid = OscillatorGrid(
        len(is_audible), is_audible.shape[1], dynamics=Dynamics(inhibition=0.3, zeta=0.001, xi=1.0, theta=0.3)
    )
    directions, sounds, cells = (
        nn.functional.normalize(embeddings, dim=1),
        is_audible.flatten(),
        torch.arange(len(embeddings)),
    )
    likeness = (-_GRID_SELECTIVITY * (1 - (directions[grid.sources] * directions).sum(-1))).exp()
    likeness = likeness * (sounds[grid.sources] & sounds & (grid.sources != cells))
    links = 2 * likeness / likeness.sum(0).clamp(min=1)
    spikes = grid.with_weights(torch.where(is_audible, 0.3, -1.0)[None], links[None], _GRID_DURATION)[
        0
    ].last_spike.flatten()
    is_joined = ((spikes[grid.sources] - spikes).abs() < _SAME_SEGMENT) & (spikes >= 0)
    return components(grid.sources, is_joined)


def components(sources: Tensor, is_linked: Tensor) -> Tensor:
    """Each unit's connected component, from whom it hears and whether that link holds, both (link, unit)."""
    pairs = sources[is_linked].numpy(), is_linked.nonzero()[:, 1].numpy()
    graph = coo_array((np.ones(len(pairs[0])), pairs), (sources.shape[1],) * 2)
    return torch.from_numpy(connected_components(graph, directed=False)[1]).long()


def _taught(bench: Bench) -> PhaseBinder:
    """The layer's five constants, trained through the fused gradients so that two units fire together if their cells
    belong to one talker."""
    model, binder, tuning = default(), PhaseBinder(learnable=True), Strangers(bench.data, True)
    optimiser = torch.optim.Adam(binder.parameters(), 0.01)
    for mixture in [
        m for pair in zip(tuning.crowd(2, _LESSONS // 2), tuning.crowd(3, _LESSONS // 2), strict=True) for m in pair
    ]:
        cells = model.channels(downmix(mixture.audio[None]))
        drawn = sample_cells(model.channels, cells, Focus()).drawn
        owners = model.channels.power(mixture.references[:, 0]).flatten(1)[:, drawn[0]].argmax(0).view(UNITS, -1).T
        links, activity = binder.links(cells.embeddings(drawn)), []
        with torch.no_grad():
            _, state = binder.layer.with_weights(binder.inputs(links), links, 600.0)
        for _ in range(_WINDOWS):
            firing, state = binder.layer.with_weights(binder.inputs(links), links, _WINDOW, state)
            activity.append(firing.activity)
        patterns = nn.functional.normalize(torch.stack(activity, -1), dim=-1, eps=0.1)
        optimiser.zero_grad()
        (patterns @ patterns.mT - (owners[:, None] == owners[..., None]).float()).square().mean().backward()
        nn.utils.clip_grad_norm_(binder.parameters(), 1.0)
        optimiser.step()
    return binder.requires_grad_(False)


def variants(bench: Bench) -> Iterator[Row]:
    """Each beside its bypass, which is the model as it ships."""
    taught, bench = _taught(bench), replace(bench, limit=bench.limit or 40)
    for name, build in {
        "one layer, as it ships": lambda streams: oscillators(streams=streams),
        "two layers: a grid forms segments first": lambda streams: oscillators(TwoLayers, streams=streams),
        "constants learned by gradient": lambda streams: _with_binder(taught, streams),
    }.items():
        counts = _counts(build(4), bench)
        yield _row(bench, name, build) | {"counted right (%)": sum(counts.values()) / len(counts)}


def speed(bench: Bench) -> Iterator[Row]:
    """Two minutes of two talkers, with all the threads that PyTorch takes."""
    audio = torch.cat([m.audio for m in Strangers(bench.data).unknown_pair("MF", 40)], 1)[:, : 120 * RATE]
    for name, model in ("coherence", default()), ("oscillator_learned", oscillators()):
        sepnet.separate(model, audio[:, : 10 * RATE], RATE)
        start = time.perf_counter()
        sepnet.separate(model, audio, RATE)
        yield {"model": name, "times as fast as real time": audio.shape[1] / RATE / (time.perf_counter() - start)}


if __name__ == "__main__":
    main(__doc__, (ablation, counting, variants, selectivity, speed), "learned_oscillators")
