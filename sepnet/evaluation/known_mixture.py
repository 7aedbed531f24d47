"""Separate one known mixture and score it beside the baselines."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

from torch import Tensor

from sepnet.data.corpora.mixture import Mixture
from sepnet.inference.chunks import separate, separate_at_once
from sepnet.metrics import METRICS, assign, score, summarise
from sepnet.metrics.scoring import NO_MIXTURE, Scores
from sepnet.metrics.signals import is_faint
from sepnet.models import Oracle, Separation, Separator

SYSTEMS = ("model", "mixture", "oracle")


@dataclass
class Trial:
    """A mixture, and what a model makes of it."""

    model: Separator
    mixture: Mixture
    separated: Tensor | None = None  # the `estimates`, where they are known already

    def cues(self) -> dict[str, Tensor]:
        return {"references": self.mixture.references} if "references" in self.model.cues else {}

    def estimates(self) -> Tensor:
        """The model's outputs for the wanted sources, in their order: (source, channel, time)."""
        if self.separated is not None:
            return self.separated
        sources = separate(self.model, self.mixture.audio, self.mixture.sample_rate, **self.cues())
        return sources[assign(sources, self.mixture.references[: self.mixture.targets])]

    def separation(self) -> Separation:
        """The model's whole result for the mixture, with the wanted sources first."""
        result = separate_at_once(self.model, self.mixture.audio, self.mixture.sample_rate, **self.cues())
        order = assign(result.sources[0], self.mixture.references[: self.mixture.targets])
        order += [index for index in range(result.sources.shape[1]) if index not in order]
        return replace(result, sources=result.sources[:, order], masks=result.masks[:, order])

    def ideal(self) -> "Trial":
        """The same trial with the ideal binary mask."""
        return Trial(Oracle(self.mixture.sample_rate), self.mixture)

    def rows(self, metrics: Sequence[str] = METRICS) -> list[dict[str, Any]]:
        """For each wanted source, its label and the scores of the model, the mixture and the oracle."""
        mixture, audio = self.mixture, self.mixture.audio
        wanted = mixture.references[: mixture.targets]
        outputs = {"model": self.estimates(), "mixture": audio.expand_as(wanted), "oracle": self.ideal().estimates()}
        scores = score_outputs(outputs, mixture.references, audio, mixture.sample_rate, metrics)
        return [{"source": n + 1, "label": mixture.labels[n], **own} for n, own in enumerate(scores)]


def score_outputs(
    outputs: dict[str, Tensor], references: Tensor, audio: Tensor | None, sample_rate: int, metrics: Sequence[str]
) -> list[dict[str, Any]]:
    """For each wanted source, the scores of each of `SYSTEMS`.

    Args:
        outputs: by system, (wanted source, channel, time).
        references: the wanted sources, and then any others.
    """
    silent = is_faint((references - references.mean(-1, keepdim=True)).flatten(1)).tolist()
    # What is left was never mixed with anything, so its scores would say nothing of the separation.
    is_unmixed = len(silent) > 1 and silent.count(False) < 2

    def scores(system: str, source: int) -> Scores:
        if is_unmixed and not silent[source]:
            return Scores.missing(metrics, "every other source of the mixture is silent")
        if silent[source]:
            return Scores.missing(metrics, "the reference is silent")
        if system not in outputs:
            return Scores.missing(metrics, NO_MIXTURE)
        return score(outputs[system][source], references[source], audio, sample_rate, metrics)

    return [{system: vars(scores(system, source)) for system in SYSTEMS} for source in range(len(outputs["model"]))]


def summarise_rows(rows: Sequence[dict[str, Any]], system: str = "model") -> dict[str, dict[str, Any]]:
    """Each metric's summary over rows that also name their mixture's `index`."""
    groups = [row["index"] for row in rows]
    return {
        name: summarise([row[system]["values"][name] for row in rows], groups) for name in rows[0][system]["values"]
    }
