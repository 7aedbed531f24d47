"""The default: deep clustering with attractors, in the form of temporal coherence."""

from functools import cache
from itertools import zip_longest
from typing import Any

import torch
from torch import Tensor

from sepnet.frontend.level import downmix
from sepnet.models.base import Grouping, Separation, View
from sepnet.models.coherence.attention import Focus
from sepnet.models.coherence.cells import Cells
from sepnet.models.coherence.clip_grouping import MOST_TALKERS, ClipFit, ClipGrouping
from sepnet.models.coherence.division import Division, divide
from sepnet.models.coherence.factor_pca import FactorPCA
from sepnet.models.coherence.first_version import channels_for
from sepnet.models.coherence.learned_channels import LearnedChannels
from sepnet.models.coherence.model import TemporalCoherence
from sepnet.validation.errors import require
from sepnet.weights import shipped

_SHIPPED_SIZE = 256, 3  # width and depth


class LearnedCoherence(TemporalCoherence):
    """A network gives each time-frequency cell an embedding, and the auto-encoder's units are the attractors.

    The embeddings are those of Hershey et al., "Deep Clustering: Discriminative Embeddings for Segmentation and
    Separation", and they are trained through attractors as in Chen et al., "Deep Attractor Network for
    Single-Microphone Speaker Separation". `TemporalCoherence(channels="learned")` is one of these, and describes the
    arguments.
    """

    channels: LearnedChannels  # type: ignore[assignment]
    grouping: ClipGrouping  # type: ignore[assignment]
    autoencoder: FactorPCA  # type: ignore[assignment]
    shows_insides = True
    stands_for = TemporalCoherence

    def __init__(
        self, sample_rate: int = 16000, streams: int | str = 2, channels: str = "learned", **settings: Any
    ) -> None:
        super().__init__(sample_rate, streams, channels, **settings)

    @classmethod
    def adopt(cls, model: TemporalCoherence, counts: bool, iterations: int, pretrained: bool, *sizes: int) -> None:
        """Make one of these of a model that is being built with `channels="learned"`.

        Released programs and configs build the default as a `TemporalCoherence`, or a subclass of it, and only the
        arguments tell which kind is meant. So the class changes here, and not in `__new__`.
        The `sizes` are those of `LearnedChannels`.
        """
        model.__class__ = _learned_kind(model.named_class())  # type: ignore[arg-type]
        assert isinstance(model, LearnedCoherence)
        if pretrained:
            fits = sizes[:2] == _SHIPPED_SIZE
            require(fits, "the weights that ship have another width or depth; set pretrained=false")
        with torch.random.fork_rng(devices=[], enabled=pretrained):  # a start that is overwritten uses no seed
            model.channels = LearnedChannels(model.frontend, *sizes)
        if pretrained:  # stages that the weights lack begin by changing nothing
            model.channels.requires_grad_(False).load_state_dict(model.channels.state_dict() | shipped("coherence"))
        model.grouping, model.autoencoder = ClipGrouping(model.channels, counts), FactorPCA(iterations)
        model.is_pretrained = pretrained
        model.register_load_state_dict_pre_hook(_follow_stored_channels)

    def fit(self, mixture: Tensor, anchor: Tensor | None = None) -> ClipFit:  # type: ignore[override]
        focus = self._focus(mixture, anchor)
        cells = self.channels(downmix(mixture))
        division = self.divide(cells, focus, self.most_sources)
        return self.grouping.arrange(cells, division if focus.memory is None else division.leaving_one_free(), focus)

    def divide(self, cells: Cells, focus: Focus, most: int) -> Division:
        """Count the sources, up to `most`, and share the cells among them."""
        return divide(self.channels, cells, focus, most, self.autoencoder)

    @property
    def most_sources(self) -> int:
        return self.streams + self.grouping.counts  # with `auto`, the background has a stream besides

    @property
    def voice_places(self) -> int:
        if self.pitch_range is not None or self.memory.any():
            return 0
        return MOST_TALKERS if self.grouping.counts else self.streams

    def identify(self, result: Separation) -> tuple[Tensor, Tensor]:
        return self.grouping.identify(result)

    def source_labels(self, grouping: Grouping, item: int = 0) -> list[str]:
        if "background" not in grouping.attributes:  # a subclass's own grouping
            return self.labels
        flags, labels = grouping.attributes["background"][item].tolist(), self.labels
        likeness = grouping.attributes.get("likeness")
        if likeness is not None and not likeness[item, 0] > self.channels.voiceprint.remembered_voice:
            labels = []  # another clue, or the lack of a free stream, has put a stranger first
        return ["background" if flag == 1 else label or "" for flag, label in zip_longest(flags, labels)]

    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        anchor = cues["anchor"][None] if "anchor" in cues else None
        return self._views_of(self.fit(mixture[None], anchor), self._focus(mixture[None], anchor))

    def _views_of(self, fit: ClipFit, focus: Focus) -> dict[str, View]:
        return self.grouping.views(fit)

    def __reduce_ex__(self, protocol: Any) -> tuple:
        """Pickle cannot find a class from `_learned_kind` by its name."""
        return _empty, (self.named_class(),), self.__getstate__()


@cache
def _learned_kind(kind: type) -> type[LearnedCoherence]:
    """A user's subclass of `TemporalCoherence` keeps its own methods, over those of `LearnedCoherence`."""
    if issubclass(kind, LearnedCoherence):
        return kind
    if kind is TemporalCoherence:
        return LearnedCoherence
    return type(kind.__name__, (kind, LearnedCoherence), {"__module__": kind.__module__, "stands_for": kind})


def _empty(kind: type) -> LearnedCoherence:
    return object.__new__(_learned_kind(kind))


def _follow_stored_channels(model: LearnedCoherence, state_dict: dict[str, Tensor], prefix: str, *_: object) -> None:
    """Weights that were stored in format 1 bring their own kind of learned channels."""
    channels = channels_for(state_dict, f"{prefix}channels.", model.channels)
    if channels is not model.channels:
        model.channels = model.grouping.channels = channels
        model.memory = model.memory.new_zeros(channels.template_size)


TemporalCoherence.adopt_as_learned = LearnedCoherence.adopt
