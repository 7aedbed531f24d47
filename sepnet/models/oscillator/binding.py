"""Binding by synchrony: cells with like embeddings fall into step, and the global controller sets the groups apart."""

from typing import NamedTuple

import torch
from torch import Tensor, nn

from sepnet.neurons import Dynamics, OscillatorClique
from sepnet.runtime.compiling import eager
from sepnet.runtime.precision import full_precision

UNITS = 128  # in one clique
_INPUT = 0.45  # p, the same for every unit, so that only the links carry evidence
_USUAL_SIZE, _SIZE_POWER = 6.5, 0.65  # of an embedding; the network makes them longer where it hears fewer talkers
_LONELY = 0.64  # added to the sum of a unit's likenesses, so that one with few like it is only loosely held
_SETTLING = 800.0  # time units, about five cycles
_LOOKS, _LOOK_EVERY = 2, 15.0  # further moments at which the phases can be read
_IN_STEP = 5.0  # time units between the spikes of one group
_GROUPS = 4  # the largest, which are counted
_MORE_THAN = 1.1, 2.7, 3.7  # measured numbers of groups that mean a further source; strays add to all but the first


class Binding(NamedTuple):
    """The groups of cells that fire together.

    Attributes:
        attractors: each group's mean embedding at unit length, from the largest group down, (batch, group, feature).
        sources: how many of them stand for a source, (batch,).
        members: whether each of the cells fires with each group, (batch, group, cell).
    """

    attractors: Tensor
    sources: Tensor
    members: Tensor


class PhaseBinder(nn.Module):
    """Finds sources as groups of oscillators that fire in step. Each unit stands for one cell.

    The cells are dealt out to several `OscillatorClique`s that run side by side, since the number of groups in any
    one of them depends on chance too.

    Args:
        coupling, selectivity: the most that a unit's links add up to, and how fast a link falls with the distance
            between two embeddings (equation 10).
        inhibition, zeta: what the global controller takes from every unit, and the active share that wakes it.
        learnable: as for `OscillatorClique`.
    """

    def __init__(
        self,
        coupling: float = 2.25,
        selectivity: float = 21.0,
        inhibition: float = 0.83,
        zeta: float = 0.38,
        seed: int = 0,
        learnable: bool = False,
    ) -> None:
        super().__init__()
        dynamics = Dynamics(gamma=3.85, inhibition=inhibition, zeta=zeta, xi=1.0, theta=0.85)
        self.layer = OscillatorClique(UNITS, coupling, selectivity, dynamics, seed, learnable)

    @full_precision
    def forward(self, embeddings: Tensor, most: int = _GROUPS) -> Binding:
        """From (batch, cell, feature), with a multiple of `UNITS` cells. The count is at most `most`."""
        groups = self.phase_groups(self.links(embeddings.detach())).unflatten(0, (len(embeddings), -1))
        sizes = groups.mean(-1)  # (batch, clique, group)
        # One over the chance that two units are in the same group: 2 for two equal groups, and less for unequal ones.
        number = sizes.sum(-1).square() / (sizes.square().sum(-1) + 1e-9)
        count = (1 + (number.mean(1, keepdim=True) > number.new_tensor(_MORE_THAN)).sum(1)).clamp(max=most)

        # The clique that parts most clearly into that many groups speaks for all.
        is_counted = torch.arange(_GROUPS, device=count.device) < count[:, None, None]
        clearest = (sizes.sqrt() * is_counted).sum(-1).argmax(1, keepdim=True)
        is_chosen = torch.arange(sizes.shape[1], device=count.device) == clearest
        members = (groups * is_chosen[..., None, None]).permute(0, 2, 3, 1).flatten(2)
        attractors = nn.functional.normalize(members @ nn.functional.normalize(embeddings, dim=-1), dim=-1)
        return Binding(attractors, count.minimum(members.any(-1).sum(1)).clamp(min=1), members)

    def links(self, embeddings: Tensor) -> Tensor:
        """Equation 10, with one less the cosine for |p_i - p_j|: (batch, cell, feature) -> (clique, unit, unit)."""
        reach = (embeddings.norm(dim=-1).mean(1) / _USUAL_SIZE + 1e-6) ** _SIZE_POWER
        dealt = nn.functional.normalize(embeddings, dim=-1).unflatten(1, (UNITS, -1)).transpose(1, 2)
        distances = ((1 - dealt @ dealt.mT).relu() / reach[:, None, None, None]).flatten(0, 1)
        likeness = (-self.layer.constant("selectivity") * distances).clamp(min=-40).exp()
        likeness = likeness * (1 - torch.eye(UNITS, device=likeness.device))
        return self.layer.constant("strength") * likeness / (likeness.sum(1, keepdim=True) + _LONELY)

    @torch.no_grad()
    def phase_groups(self, links: Tensor) -> Tensor:
        """Who fires with whom, from the largest group down: (clique, group, unit), one for a member."""
        spikes = self._last_spikes(links)
        times, order = spikes.sort(dim=1, stable=True)
        volleys = nn.functional.pad((times.diff(dim=1) > _IN_STEP).cumsum(1), (1, 0))
        labels, has_fired = torch.zeros_like(order).scatter(1, order, volleys), (spikes >= 0).to(links)
        sizes = torch.zeros_like(spikes).scatter_add(1, labels, has_fired)
        largest = sizes.argsort(dim=1, descending=True, stable=True)[:, :_GROUPS]
        return (labels[:, None] == largest[..., None]) * has_fired[:, None]

    @torch.no_grad()
    @eager
    def raster(self, links: Tensor, interval: float) -> Tensor:
        """Whether each unit is active after every `interval` of the run: (clique, unit, sample)."""
        inputs, state, samples = self.inputs(links), None, []
        for _ in range(round((_SETTLING + _LOOKS * _LOOK_EVERY) / interval)):
            _, state = self.layer.with_weights(inputs, links, interval, state)
            samples.append(state.x > 0)
        return torch.stack(samples, -1)

    @staticmethod
    def inputs(links: Tensor) -> Tensor:
        return torch.full_like(links[:, 0], _INPUT)

    def _last_spikes(self, links: Tensor) -> Tensor:
        """As they stand at the quietest of a few moments, since a volley that is under way would be cut in two."""
        inputs = self.inputs(links)
        firing, state = self.layer.with_weights(inputs, links, _SETTLING)
        looks, now = [firing.last_spike], _SETTLING
        quiet = [now - looks[0].amax(1)]
        for _ in range(_LOOKS):
            firing, state = self.layer.with_weights(inputs, links, _LOOK_EVERY, state)
            looks.append(torch.where(firing.last_spike >= 0, now + firing.last_spike, looks[-1]))
            now += _LOOK_EVERY
            quiet.append(now - looks[-1].amax(1))
        return torch.stack(looks, 1).take_along_dim(torch.stack(quiet, 1).argmax(1)[:, None, None], 1)[:, 0]
