"""The oscillators with no weights and no cue: the map says only what is audible, and the links carry the evidence.

Two columns of units stand for the last frame and this one, and the state carries over. A unit is linked to those of
the neighbouring channels, and to its own of the other frame, where their rows of the CSM are alike. A segment lives on
while neighbouring cells fire in step with it, and the segments that outlast a syllable are the second stream.
"""

from collections.abc import Iterator

import torch
from torch import Tensor, nn

import sepnet
from experiments.harness import main
from experiments.learned_oscillators import components
from sepnet.frontend.level import downmix
from sepnet.models import Grouping, OscillatorNetwork
from sepnet.neurons import Dynamics, OscillatorGrid, OscillatorState
from testbed.bench import Bench, Row, gain

_AUDIBLE = 0.1  # of the frame's strongest channel
_ALIKE_BESIDE, _ALIKE_BEFORE = 0.9, 0.3  # the least cosines of two linked rows; the second of rows that are blurred
_CYCLE, _IN_STEP = 330.0, 3.0  # time units
_SYLLABLE = 0.5  # seconds


class LinkedOscillators(OscillatorNetwork):
    def __init__(self, by_components: bool = False, inhibition: float = 0.5) -> None:
        super().__init__()
        self.by_components = by_components
        dynamics = Dynamics(inhibition=inhibition, zeta=0.001, xi=1.0, theta=0.3)
        self.grid = OscillatorGrid(2, len(self.frontend.frequencies), dynamics=dynamics)

    def group(self, mixture: Tensor) -> Grouping:
        (waveform,) = downmix(mixture)
        levels, rows = self.frontend.magnitude(waveform).T, self.csm(self.frontend.analytic(waveform)).exp()
        rows = nn.functional.normalize(nn.functional.avg_pool1d(rows, 5, 1, 2), dim=-1)  # (frame, channel, bin)
        is_audible = levels > _AUDIBLE * levels.amax(1, keepdim=True)
        segments, state = torch.arange(levels.numel()).view_as(levels).clone(), self.grid.resting(1)
        for frame in range(1, len(levels)):
            both = slice(frame - 1, frame + 1)
            (before, now), state = self._groups(rows[both].flatten(0, 1), is_audible[both].flatten(), state)
            for group in now[is_audible[frame]].unique():
                if len(earlier := segments[frame - 1, (before == group) & is_audible[frame - 1]]):
                    segments[frame, (now == group) & is_audible[frame]] = earlier.mode().values
                else:
                    segments[frame, (now == group) & is_audible[frame]] = segments[frame, now == group][0].clone()
        frames = torch.cat([own.unique() for own in segments]).bincount(minlength=levels.numel())
        lasts = (frames[segments] * self.frontend.hop_length / self.sample_rate > _SYLLABLE).T
        return Grouping(torch.stack([~lasts, lasts]).to(mixture)[None])

    def _groups(self, rows: Tensor, is_audible: Tensor, state: OscillatorState) -> tuple[Tensor, OscillatorState]:
        """The groups of both columns, (2, channel), and the state from which the next frame starts."""
        sources = self.grid.sources
        least = torch.tensor([_ALIKE_BEFORE, _ALIKE_BEFORE, _ALIKE_BESIDE, _ALIKE_BESIDE])[:, None]
        is_linked = ((rows[sources] * rows).sum(-1) > least) & is_audible[sources] & is_audible
        is_linked &= sources != torch.arange(len(rows))
        if self.by_components:
            return components(sources, is_linked).view(2, -1), state
        inputs, links = (
            torch.where(is_audible, 0.3, -1.0).view(1, 2, -1),
            2.5 * is_linked / is_linked.sum(0).clamp(min=1),
        )
        firing, state = self.grid.with_weights(inputs, links[None], _CYCLE, state)
        spikes = firing.last_spike.flatten()
        in_step = ((spikes[sources] - spikes).abs() < _IN_STEP) & is_audible[sources] & is_audible
        x, y = (values.view(2, -1)[1].repeat(1, 2) for values in state[:2])
        return components(sources, in_step).view(2, -1), state._replace(x=x, y=y)


def links(bench: Bench) -> Iterator[Row]:
    scenes = {name: bench.scenes.with_intrusion(name, 8) for name in ("tone", "siren", "white noise")}
    models = {
        "`oscillator`, whose drive decides": sepnet.create("oscillator"),
        "oscillators on the links": LinkedOscillators(),
        "the same with no controller": LinkedOscillators(inhibition=0.0),
        "connected components on the same links": LinkedOscillators(by_components=True),
    }
    for name, model in models.items():
        yield {"model": name, **{scene: gain(model, mixtures) for scene, mixtures in scenes.items()}}


if __name__ == "__main__":
    main(__doc__, (links,), "oscillator_links")
