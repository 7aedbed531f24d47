"""What a model says of a whole recording and of each of its sources."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from sepnet.inference.chunks import CHUNK, OVERLAP, SeparatedChunk
from sepnet.inference.diarization.plan import Plan
from sepnet.models import Separator

_COLUMNS = 1000  # in which the sources' power is kept, however long the recording
_SILENT = 1e-6  # of the energy of all the sources
_UNLISTED = ("label_index", "background")  # attributes that the label tells


class SourceSummary:
    """What the model says of each source, pooled over the chunks by the source's energy in each.

    Attributes:
        power: of each source in equal parts of the recording, (output, part), but for a factor.
        peak: the largest sample of any source.
    """

    def __init__(self, model: Separator, samples: int, sought_talkers: bool, plan: Plan | None) -> None:
        self.model, self.sought_talkers, self.plan = model, sought_talkers, plan
        self.score = self.peak = 0.0
        self.done = 0  # samples
        self.votes: dict[int, Counter[str]] = defaultdict(Counter)
        self.values: dict[int, dict[str, list[tuple[float, float]]]] = defaultdict(lambda: defaultdict(list))
        self.column = max(1, math.ceil(samples / _COLUMNS))  # samples in each part
        self.power = np.zeros((0, max(1, math.ceil(samples / self.column))))

    def add(self, chunk: SeparatedChunk) -> None:
        result, labels = chunk.result, self.model.source_labels(chunk.result)
        lacks_wanted_voice = self.plan.allocation.has_voice is False if self.plan else self.sought_talkers
        if lacks_wanted_voice:
            labels = ["", *labels[1:]]
        self.score += 0.0 if result.score is None else float(result.score[0]) * chunk.sources.shape[-1]
        for index, output in enumerate(chunk.outputs):
            energy = sum(float(channel.double().square().sum()) for channel in result.sources[0, index])
            if index < len(labels) and labels[index]:
                self.votes[output][labels[index]] += energy  # type: ignore[assignment]
            for name, values in result.attributes.items():
                if name not in _UNLISTED and energy and math.isfinite(values[0, index]):
                    self.values[output][name].append((float(values[0, index]), energy))
        self.peak = max(self.peak, float(chunk.sources.max()), -float(chunk.sources.min()))
        self._add_power(chunk)

    def of(self, output: int) -> dict[str, Any]:
        label = {"label": self.votes[output].most_common(1)[0][0]} if self.votes[output] else {}
        means = {
            name: np.average([v for v, _ in seen], weights=[w for _, w in seen])
            for name, seen in self.values[output].items()
        }
        return label | {name: round(float(mean), 4) for name, mean in means.items()}

    @property
    def misses_voice(self) -> bool:
        """Whether the chunks were grouped one by one, and in none the first source was the remembered voice."""
        was_compared = any("likeness" in values for values in self.values.values())
        if self.sought_talkers or not was_compared:  # a plan gives its own warning
            return False
        return any(name not in self.votes[0] for name in self.model.labels[:1])

    def turns(self, files: list[str]) -> list[dict[str, Any]]:
        if not self.plan:
            return []
        duration = self.plan.duration
        return [
            {"start": round(start, 3), "end": min(round(end, 3), duration), "talker": who, "file": files[n]}
            for start, end, who, n in self.plan.turns(CHUNK, OVERLAP)
        ]

    def summary(self) -> str:
        """Such as "2 talkers and background", or "one talker; source_2 is silent"."""
        energies = self.power.sum(1)
        silent = [f"source_{output + 1}" for output in np.flatnonzero(energies <= _SILENT * energies.sum())]
        if self.plan:
            remarks = _remarks_on_talkers(self.plan)
        elif len(silent) == len(energies):
            return "only silence"
        else:
            sources = _counted(len(energies) - len(silent), "source")
            remarks = [f"{sources} and no speech" if self.sought_talkers else sources]
        if silent:
            *others, last = silent
            remarks.append(f"{', '.join(others)} and {last} are silent" if others else f"{last} is silent")
        return "; ".join(remarks)

    def _add_power(self, chunk: SeparatedChunk) -> None:
        self.power = np.pad(self.power, ((0, len(chunk.sources) - len(self.power)), (0, 0)))
        columns = (self.done + np.arange(chunk.sources.shape[-1])) // self.column
        for own, source in zip(self.power, chunk.sources, strict=True):
            for channel in source:
                own += np.bincount(columns, channel.double().square().cpu().numpy(), len(own))[: len(own)]
        self.done += len(columns)


def _remarks_on_talkers(plan: Plan) -> list[str]:
    allocation = plan.allocation
    talkers = _counted(len(allocation.outputs), "talker")
    remarks = [f"{talkers} and background" if plan.has_background else talkers]
    sources = allocation.outputs.tolist()
    if plan.has_background:
        sources.append(allocation.background)
    if None in sources or len(set(sources)) < len(sources):
        files = _counted(len(set(sources) - {None}), "file")
        remarks.append(f"they share {files}, and model.streams=auto gives each its own")
    if allocation.has_voice is False:
        remarks.append("the wanted voice is not among them")
    return remarks


def _counted(count: int, noun: str) -> str:
    return f"one {noun}" if count == 1 else f"{count} {noun}s"
