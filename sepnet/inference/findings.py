"""What a model says of each source of a whole recording."""

import math
from collections import Counter, defaultdict
from typing import Any

import numpy as np

from sepnet.inference.chunks import Piece
from sepnet.models import Separator


class Findings:
    """What the model says of each source, pooled over the chunks by the source's energy in each."""

    def __init__(self, model: Separator) -> None:
        self.model, self.score = model, 0.0
        self.votes: dict[int, Counter[str]] = defaultdict(Counter)
        self.values: dict[int, dict[str, list[tuple[float, float]]]] = defaultdict(lambda: defaultdict(list))

    def add(self, piece: Piece) -> None:
        result, labels = piece.result, self.model.source_labels(piece.result)
        self.score += 0.0 if result.score is None else float(result.score[0]) * piece.sources.shape[-1]
        for index, place in enumerate(piece.places):
            energy = sum(float(channel.double().square().sum()) for channel in result.sources[0, index]) + 1e-300
            if index < len(labels) and labels[index]:
                self.votes[place][labels[index]] += energy  # type: ignore[assignment]
            for name, values in result.attributes.items():
                if name != "label_index" and math.isfinite(values[0, index]):
                    self.values[place][name].append((float(values[0, index]), energy))

    def of(self, place: int) -> dict[str, Any]:
        label = {"label": self.votes[place].most_common(1)[0][0]} if self.votes[place] else {}
        means = {
            name: np.average([v for v, _ in seen], weights=[w for _, w in seen])
            for name, seen in self.values[place].items()
        }
        return label | {name: round(float(mean), 4) for name, mean in means.items()}
