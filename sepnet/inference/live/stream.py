"""Blocks of sound in, and the sources out after a fixed delay.

|<------------ context ------------>|<-- step -->|<-- look-ahead -->|  one window
                                    |  given out |fade|
                                    |<---------- latency ---------->|
"""

import logging
import math
import time
from collections.abc import Iterator
from functools import partial
from itertools import count

import torch
from torch import Tensor, nn

from sepnet.data.audio.windowing import Windows
from sepnet.inference.diarization.extraction import follows_talkers
from sepnet.inference.live.by_overlap import ByOverlap
from sepnet.inference.live.by_talker import ByTalker
from sepnet.inference.live.ticks import TICK, samples_in
from sepnet.inference.permutation_alignment import cheapest_assignment
from sepnet.inference.single_call import Centred, for_model, require_separator, restored
from sepnet.inference.stitching import Crossfade
from sepnet.models import Oracle, Separator
from sepnet.runtime.compiling import uncompiled
from sepnet.validation import limits
from sepnet.validation.conversion import as_audio, as_plain, as_rate
from sepnet.validation.errors import require

_LOG = logging.getLogger("sepnet")
LATENCY = 0.2  # seconds, unless the user asks for another
_LONGEST = 10.0  # seconds, of the latency and of the context
_AHEAD = 1 / 5  # of the latency; the rest is the step
_MARGIN = 6  # ticks before the stretch that is due, which the resampler and the sharing of the treble need
_BEHIND = 0.5  # seconds of delay that slow steps may add up to before the user is told


def stream(model: Separator, sample_rate: int, latency: float = LATENCY, context: float | None = None) -> "Stream":
    """A separator for live sound at `sample_rate`.

    Args:
        latency: the longest that a sample may wait for later ones, in seconds. A longer one separates better, and
            takes fewer steps.
        context: the seconds of earlier sound that the model hears in each step; by default 4 for the models that
            follow talkers, and 1 for the others, which work through all of it every time.
    """
    return Stream(model, sample_rate, latency, context)


class Stream:
    """Call `feed` with each block, and `flush` at the end. The result does not depend on how the sound is cut.

    Attributes:
        latency: in seconds; at most what was asked for. The time for computing a step comes on top.
        step: the seconds of sound that are separated at a time.
        behind: the seconds by which slow steps would have added to the delay by now, for sound that comes live.
    """

    def __init__(
        self, model: Separator, sample_rate: int, latency: float = LATENCY, context: float | None = None
    ) -> None:
        inner = uncompiled(model)
        require_separator(inner)
        require(not isinstance(inner, Oracle), "the oracle needs the references, so it cannot separate live sound")
        self.model, self.sample_rate = model, as_rate(sample_rate)
        limits.check_audio("the stream", 0, 1, self.sample_rate)
        self._kind = ByTalker if follows_talkers(inner) else ByOverlap
        context = self._kind.usual_context if context is None else context
        self._context = _ticks("context", context, self._kind.least_context)
        ticks = _ticks("latency", latency, float(2 * TICK))
        self._ahead = max(1, round(_AHEAD * ticks))
        self._step = ticks - self._ahead
        self.latency, self.step = float(ticks * TICK), float(self._step * TICK)
        self.behind = 0.0

        self._windows = Windows((self._samples(start), self._samples(stop)) for start, _, stop in self._schedule())
        self._due = self._schedule()
        self._crossfade = Crossfade(self._samples(1))
        # (source, channel, 0), with the type and device of the outputs, once a block has shown them.
        self._empty: Tensor | None = None
        self._given = 0  # samples
        self._has_ended = False
        self._warn_from = _BEHIND

    @torch.no_grad()
    def feed(self, block: Tensor) -> Tensor:
        """(channel, time) or (time,), of any length -> the sources that are ready, (source, channel, time).

        The first call prepares the model, and so takes longer; an empty block does that ahead of time.
        """
        block = self._checked(block)
        if self._empty is None or not self._windows.received:  # until sound comes, any block may say what it is
            if self._empty is None or self._empty.shape[1] != len(block):
                self._prepare(len(block))
            self._empty = block.new_zeros(self._outputs, len(block), 0)
        if not block.shape[1]:
            return self._empty
        windows = self._windows.feed(block.to(self._empty, copy=True))  # sound cards use their buffers again
        return torch.cat([self._empty, *map(self._timed_step, windows)], -1)

    def flush(self) -> Tensor:
        """The rest of the sources, which ends the stream."""
        if self._empty is None:
            self.feed(torch.zeros(self.model.input_channels, 0))
        assert self._empty is not None
        owed = 0 if self._has_ended else self._windows.received - self._given
        silence = self._empty.new_zeros(self._empty.shape[1], self._samples(self._step + self._ahead) + 1)
        rest = self.feed(silence)[..., :owed] if owed else self._empty
        self._has_ended = True
        return rest

    def _checked(self, block: Tensor) -> Tensor:
        require(not self._has_ended, "this stream has been flushed; make a new one with sepnet.stream")
        block = as_audio("a block", block)
        limits.check_audio("a block, as (channel, time)", 0, len(block), self.sample_rate)
        if self._empty is not None and self._windows.received and block.shape[1]:
            channels = self._empty.shape[1]
            require(len(block) == channels, f"this block has {len(block)} channels, and the first had {channels}")
        seconds = self._windows.received / self.sample_rate
        require(block.isfinite().all(), f"the sound after {seconds:.2f} s holds NaN or infinite samples")
        return block

    def _prepare(self, channels: int) -> None:
        """Rehearse on noise. That finds a misfit, counts the sources, and loads what a step would have to wait for."""
        noise = partial(torch.randn, generator=torch.Generator().manual_seed(0))
        tried = self.model(noise(1, channels, self.model.sample_rate).to(self.model.device))
        self._outputs = uncompiled(self.model).most_sources or tried.sources.shape[1]
        start, due, stop = next(self._schedule())
        self._separator = self._kind(self.model, self._outputs)  # type: ignore[arg-type]
        self._separate(noise(channels, self._samples(stop)), start, due, stop)
        cheapest_assignment([[0.0]])  # imports SciPy now; the rehearsal had nothing to match
        self._separator = self._kind(self.model, self._outputs)  # type: ignore[arg-type]  # forgets the rehearsal

    def _schedule(self) -> Iterator[tuple[int, int, int]]:
        """The ticks at which each window starts, its stretch starts, and it stops."""
        for due in count(0, self._step):
            yield max(0, due - self._context), due, due + self._step + self._ahead

    def _samples(self, ticks: int) -> int:
        return samples_in(ticks, self.sample_rate)

    @torch.inference_mode()
    def _timed_step(self, window: Tensor) -> Tensor:
        began = time.perf_counter()
        finished = self._crossfade.join(self._separate(window.contiguous(), *next(self._due)))
        self._given += finished.shape[-1]
        taken = time.perf_counter() - began
        self.behind = max(0.0, self.behind + taken - self.step)
        if not self.behind:
            self._warn_from = _BEHIND
        elif self.behind > self._warn_from:
            self._warn_from = 10 * self.behind
            message = "sepnet: cannot keep up, and is %.1f s behind: a step of %.0f ms took %.0f ms; raise the latency"
            _LOG.warning(message, self.behind, 1000 * self.step, 1000 * taken)
        return finished

    def _separate(self, window: Tensor, start: int, due: int, stop: int) -> Tensor:
        """The stretch that is due, and the fade after it."""
        rate, model_rate, centred = self.sample_rate, self.model.sample_rate, Centred.of(window)
        mixture = for_model(self.model, centred.audio, rate)
        length = samples_in(stop, model_rate) - samples_in(start, model_rate)  # resampling may miss it by a sample
        mixture = nn.functional.pad(mixture, (0, length - mixture.shape[1]))

        # Only the end goes back to the sound's rate, from a moment at which both rates have a sample.
        moments = math.gcd(rate, model_rate)  # in a second
        skipped = math.floor(max(0, due - _MARGIN - start) * TICK * moments)
        cut = skipped * rate // moments
        stretch = range(due - start, due - start + self._step)
        with torch.autocast(mixture.device.type, enabled=False):  # the layers' memories and packed weights are float32
            result, in_use = self._separator(mixture[None], start, skipped * model_rate // moments, stretch)
        end = centred._replace(audio=centred.audio[:, cut:])
        sources = restored(result, end, window.dtype, rate, model_rate, in_use).sources[0]
        first, last = (self._samples(tick) - self._samples(start) - cut for tick in (due, due + self._step))
        return sources[..., first : last + self._crossfade.length]


def _ticks(name: str, seconds: float, low: float) -> int:
    seconds, high = as_plain(seconds), _LONGEST
    is_number = isinstance(seconds, int | float) and not isinstance(seconds, bool)
    require(is_number and low <= seconds <= high, f"{name} must be from {low:g} to {high:g} seconds, not {seconds!r}")
    return math.floor(seconds / TICK + 1e-9)
