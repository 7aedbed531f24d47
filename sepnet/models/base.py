"""What all models share: recorded settings, input checks, padding and resynthesis."""

import inspect
from collections.abc import Sequence
from dataclasses import dataclass, field
from itertools import chain
from typing import Any, Self

import torch
from torch import Tensor, nn

from sepnet.frontend import Filterbank, SpatialFilter
from sepnet.runtime.compiling import is_exporting, register_result
from sepnet.validation import limits
from sepnet.validation.conversion import as_floats, as_tensor
from sepnet.validation.errors import require


@dataclass
class Grouping:
    """A method's decision.

    Attributes:
        masks: (batch, source, band, frame), in [0, 1] and adding up to one over the sources.
        score: (batch,), how well the model explains each mixture, where it can say.
        attributes: what else it knows of each source, by name; each is (batch, source).
    """

    masks: Tensor
    score: Tensor | None = None
    attributes: dict[str, Tensor] = field(default_factory=dict)


@dataclass(kw_only=True)
class Separation(Grouping):
    """A grouping and its `sources`: (batch, source, channel, time), adding up to the mixture."""

    sources: Tensor


register_result(Separation)


@dataclass
class View:
    """A picture of a model's insides: `values` is (y, x), and `y` and `x` give the positions.

    With `as_lines`, each row is a curve.
    """

    values: Tensor
    y: Tensor
    x: Tensor
    y_label: str = "frequency (Hz)"
    x_label: str = "time (s)"
    as_lines: bool = False


class Model(nn.Module):
    """A module that works at one rate and remembers its constructor's arguments.

    Attributes:
        settings: those arguments, defaults included; checkpoints rebuild the model from them.
        labels: names of the sources that it was trained on.
    """

    sample_rate: int
    settings: dict[str, Any]
    needs_float64 = False
    shows_insides = False  # whether the reports draw its `views`, which TensorBoard always does
    is_pretrained = False  # whether its parameters mean something with no checkpoint
    is_from_checkpoint = False

    def __new__(cls, *args: Any, **kwargs: Any) -> Self:
        model = super().__new__(cls)
        signature = inspect.signature(cls.__init__)
        try:
            arguments = signature.bind_partial(model, *args, **kwargs)
        except TypeError:
            return model  # __init__ raises the better message
        arguments.apply_defaults()
        settings: dict[str, Any] = {}
        for name, value in list(arguments.arguments.items())[1:]:
            kind = signature.parameters[name].kind
            if kind is inspect.Parameter.VAR_KEYWORD:
                settings |= value
            elif kind is not inspect.Parameter.VAR_POSITIONAL or value:
                settings[name] = value
        model.__dict__["settings"] = settings
        return model

    def __init__(self) -> None:
        super().__init__()
        self.labels: list[str] = []

    @classmethod
    def named_class(cls) -> type[Self]:
        """The class that configs and checkpoints name: this one, unless it `stands_for` another that builds it."""
        return vars(cls).get("stands_for", cls)

    @property
    def is_ready(self) -> bool:
        """False while the model needs training that it has not had."""
        return True

    @property
    def weights_used(self) -> str:
        """`checkpoint`, `shipped` or `none`. Results record it, since a setting can rule the shipped weights out."""
        return "checkpoint" if self.is_from_checkpoint else "shipped" if self.is_pretrained else "none"

    @property
    def device(self) -> torch.device:
        return next(chain(self.buffers(), self.parameters()), torch.empty(0)).device

    def views(self, mixture: Tensor, **cues: Tensor) -> dict[str, View]:
        """Pictures of the inner representations of one mixture, (channel, time), by title."""
        return {}

    def checked(self, mixture: Tensor) -> Tensor:
        """The input as a tensor, after `check_input`."""
        mixture = as_tensor("the input", mixture)
        self.check_input(mixture)
        return mixture

    def spans(self, mixture: Tensor, lengths: Tensor | Sequence[int]) -> list[int]:
        """The `lengths` of a batch's items, checked."""
        spans, samples = as_tensor("lengths", lengths).flatten().tolist(), mixture.shape[-1]
        require(
            len(spans) == len(mixture) and all(0 < span <= samples and span % 1 == 0 for span in spans),
            f"lengths must give each of the {len(mixture)} items a whole number from 1 to {samples}",
        )
        return [int(span) for span in spans]

    def check_input(self, mixture: Tensor) -> None:
        require(mixture.ndim == 3, f"the input must be (batch, channel, time), not of shape {tuple(mixture.shape)}")
        require(mixture.numel() > 0, f"the input is empty: its shape is {tuple(mixture.shape)}")
        require(mixture.is_floating_point(), f"the input must hold floats, not {mixture.dtype}")


class Separator(Model):
    """waveform --analyse--> representation --group--> masks --resynthesise--> sources.

    A method sets `frontend` and implements `group`.
    """

    frontend: Filterbank
    input_channels = 1  # the fewest that it works with
    cues: tuple[str, ...] = ()  # the side signals that `group` takes

    def __init__(self) -> None:
        super().__init__()
        self.spatial_filter: SpatialFilter | None = None

    def use_spatial_filter(self, wanted: bool) -> None:
        """Refine the masked sources of two to eight channels with a `SpatialFilter`. Call it once the rate is set."""
        if wanted:
            self.spatial_filter, self.needs_float64 = SpatialFilter(self.sample_rate), True

    @property
    def has_fixed_order(self) -> bool:
        """Whether each output is the same source in every recording."""
        return bool(self.labels)

    @property
    def voice_places(self) -> int:
        """How many sources a long recording may have, if `identify` can tell them apart; else 0."""
        return 0

    @property
    def most_sources(self) -> int | None:
        """The most that one call returns, for a model that counts them; None if it always returns as many."""
        return None

    def identify(self, result: Separation) -> tuple[Tensor, Tensor]:
        """For the first item's sources: unit vectors, (source, feature), that are alike for one voice in any chunk,
        and ranks, (source,), that order them; a stream with no source has the rank NaN.
        """
        raise NotImplementedError

    def source_labels(self, grouping: Grouping, item: int = 0) -> list[str]:
        """The names of an item's sources, as far as they are known."""
        if "label_index" not in grouping.attributes:
            return self.labels
        return [self.labels[int(n)] if n >= 0 else "" for n in grouping.attributes["label_index"][item].tolist()]

    def group(self, mixture: Tensor, *args: Any, **cues: Any) -> Grouping:
        """Masks for `frontend`, from mixtures (batch, channel, time) that have no padding."""
        raise NotImplementedError

    def forward(self, mixture: Tensor, lengths: Tensor | None = None, **cues: Tensor) -> Separation:
        """Separate (batch, channel, time) at `sample_rate`.

        Args:
            lengths: (batch,) samples before each item's padding. By default, trailing zeros are padding.
            cues: side signals that the method takes, (batch, ..., time) and aligned with the mixture.
        """
        mixture, cues = self.checked(mixture), {name: as_floats(name, cue) for name, cue in cues.items()}
        if is_exporting():
            require(lengths is None, "an exported model takes no lengths; give it items of one length")
            return self._separate(mixture, cues)
        require(self.is_ready, f"{type(self).__name__} is untrained: run `sepnet train` and load its checkpoint")
        require_finite(mixture)
        for name, cue in cues.items():
            require(name in self.cues, f"{type(self).__name__} takes no {name}")
            require(
                (cue.shape[:1] + cue.shape[-1:]) == (mixture.shape[0], mixture.shape[-1]),
                f"{name} of shape {tuple(cue.shape)} must have the batch size and length of the mixture, "
                f"{tuple(mixture.shape)}",
            )
        samples = mixture.shape[-1]
        require(
            samples <= limits.ONE_CALL * self.sample_rate,
            f"one call takes up to {limits.ONE_CALL} s; sepnet.separate takes any length, in chunks",
        )
        spans = _sounding_lengths(mixture) if lengths is None else self.spans(mixture, lengths)
        # Items of one length run together, so no method ever sees padding.
        parts, order = [], []
        for span in sorted(set(spans)):
            items = [item for item, length in enumerate(spans) if length == span]
            cut = {name: cue[items, ..., :span] for name, cue in cues.items()}
            parts.append(self._separate(mixture[items, :, :span], cut))
            order += items
        return _collate(parts, order, samples, self.frontend.frame_count(samples))

    def estimate(self, mixture: Tensor) -> Tensor:
        """The sources alone, with no checks and no host synchronisation: what training differentiates."""
        return self._separate(mixture, {}).sources

    def resynthesise(self, mixture: Tensor, masks: Tensor) -> Tensor:
        """The sources, (batch, source, channel, time), that the masks let through."""
        sources = self.frontend.refilter(mixture, masks)
        return sources if self.spatial_filter is None else self.spatial_filter(mixture, sources)

    def _separate(self, mixture: Tensor, cues: dict[str, Tensor]) -> Separation:
        dtype = next((buffer for buffer in self.buffers() if buffer.is_floating_point()), mixture).dtype
        grouping = self.group(mixture.to(dtype), **cues)
        sources = self.resynthesise(mixture.to(dtype), grouping.masks)
        return Separation(**vars(grouping), sources=sources.to(mixture.dtype))


def require_finite(mixture: Tensor) -> None:
    require(mixture.isfinite().all(), "the input holds NaN or infinite samples")


def _sounding_lengths(mixture: Tensor) -> list[int]:
    position = torch.arange(1, mixture.shape[-1] + 1, device=mixture.device)
    return ((mixture != 0).any(1) * position).amax(-1).clamp(min=1).tolist()


def _collate(parts: list[Separation], order: list[int], samples: int, frames: int) -> Separation:
    """Pad the parts to one shape and put the items back in their order. Missing sources are silent."""
    count = max(part.masks.shape[1] for part in parts)
    back = sorted(range(len(order)), key=order.__getitem__)

    def join(tensors: list[Tensor], length: int) -> Tensor:
        padded = [nn.functional.pad(t, (0, length - t.shape[-1], 0, 0, 0, count - t.shape[1])) for t in tensors]
        return torch.cat(padded)[back]

    def join_attribute(name: str) -> Tensor:
        values = [part.attributes[name] for part in parts]
        return torch.cat([nn.functional.pad(v, (0, count - v.shape[1]), value=torch.nan) for v in values])[back]

    held = [nn.functional.pad(p.masks, (0, frames - p.masks.shape[-1], 0, 0), mode="replicate") for p in parts]
    scores = [part.score for part in parts if part.score is not None]
    return Separation(
        sources=join([part.sources for part in parts], samples),
        masks=join(held, frames),
        score=torch.cat(scores)[back] if scores else None,
        attributes={name: join_attribute(name) for name in parts[0].attributes},
    )
