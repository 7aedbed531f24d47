"""Run a separator on audio of any rate and length."""

import io
from collections.abc import Callable, Iterable, Iterator
from itertools import groupby, islice
from tempfile import TemporaryFile
from typing import IO, NamedTuple

import torch
from torch import Tensor

from sepnet._moved import former_names
from sepnet.data.audio.windowing import windows
from sepnet.inference.diarization.extraction import follows_talkers
from sepnet.inference.diarization.plan import Plan, make_plan
from sepnet.inference.diarization.turns import Turn
from sepnet.inference.permutation_alignment import PermutationAligner
from sepnet.inference.prefetch import AT_ONCE
from sepnet.inference.single_call import (
    Centred,
    Chunk,
    for_model,
    require_separator,
    restored,
    run_together,
    separate_chunk,
)
from sepnet.inference.stitching import Crossfade, in_outputs, with_outputs
from sepnet.kernels import blocks as kernel_blocks
from sepnet.models import Separation, Separator
from sepnet.runtime.compiling import uncompiled
from sepnet.validation import limits
from sepnet.validation.conversion import as_audio, as_floats, as_rate
from sepnet.validation.errors import require

CHUNK, OVERLAP, SLACK = 10, 1, 3  # seconds; the last chunk may be longer by the slack

__getattr__ = former_names(__name__)
Cues = Callable[[int, int], dict[str, Tensor]]
Results = Iterator[tuple[Chunk, Centred, Separation]]


class SeparatedChunk(NamedTuple):
    """One chunk's outcome.

    Attributes:
        sources: the next finished stretch, (output, channel, time). Later chunks may have more outputs.
        mixture, result: the chunk, and the model's own result for it.
        outputs: where each source of that result went.
    """

    sources: Tensor
    mixture: Tensor
    result: Separation
    outputs: list[int]

    @property
    def places(self) -> list[int]:
        """The released name of `outputs`."""
        return self.outputs


def separate(model: Separator, audio: Tensor, sample_rate: int, **cues: Tensor) -> Tensor:
    """(channel, time) or (time,) at any rate and length -> (source, channel, time) at that rate.

    `cues` are the side signals that the model takes, (..., time) and aligned with the audio.
    """
    audio, sample_rate = _checked(audio, sample_rate)
    cues = {name: as_floats(name, cue) for name, cue in cues.items() if cue is not None}
    for name, cue in cues.items():
        require(
            cue.shape[-1:] == audio.shape[1:],
            f"{name} is {tuple(cue.shape)}, but the audio has {audio.shape[1]} samples",
        )

    def cut(start: int, stop: int) -> dict[str, Tensor]:
        return {name: cue[..., start:stop] for name, cue in cues.items()}

    plan = None if cues else plan_outputs(model, [audio], sample_rate, io.BytesIO())
    parts = [chunk.sources for chunk in separate_blocks(model, [audio], sample_rate, cut if cues else None, plan)]
    return torch.cat([with_outputs(part, len(parts[-1])) for part in parts], -1)


def diarize(model: Separator, audio: Tensor, sample_rate: int) -> list[Turn]:
    """Who speaks when in (channel, time) or (time,), in the order of time. The talkers are those of `separate`."""
    require(
        follows_talkers(uncompiled(model)),
        "diarize needs coherence or oscillator_learned, with the learned channels and no pitch_range",
    )
    audio, sample_rate = _checked(audio, sample_rate)
    with TemporaryFile() as spare:
        plan = plan_outputs(model, [audio], sample_rate, spare)
    return plan.turns(CHUNK, OVERLAP) if plan else []


def separate_at_once(model: Separator, audio: Tensor, sample_rate: int, **cues: Tensor) -> Separation:
    """As `separate_chunk`, but grouped at both scales as `separate` does it. For the pictures of a clip."""
    inner, chunk = uncompiled(model), Chunk(audio, cues)
    plan = make_plan(inner, [[chunk]], sample_rate, io.BytesIO()) if follows_talkers(inner) and not cues else None
    if plan is None:
        return separate_chunk(model, audio, sample_rate, **cues)
    ((_, centred, result),) = _planned([chunk], plan, sample_rate)
    return restored(result, centred, audio.dtype, sample_rate, model.sample_rate)


def plan_outputs(
    model: Separator, blocks: Iterable[Tensor], sample_rate: int, spare: IO[bytes], name: object = "the sound"
) -> Plan | None:
    """Who speaks when, for a model that tells talkers apart and a recording that has some.

    The masks wait in `spare`, an empty file, so that the network runs only once. `name` is for a warning.
    """
    inner = uncompiled(model)
    if not follows_talkers(inner):
        return None
    return make_plan(inner, _batches(model, _chunks(blocks, sample_rate)), sample_rate, spare, name)


def separate_blocks(
    model: Separator, blocks: Iterable[Tensor], sample_rate: int, cues: Cues | None = None, plan: Plan | None = None
) -> Iterator[SeparatedChunk]:
    """Separate a stream of (channel, time) blocks in chunks that fade into each other.

    `plan` is from `plan_outputs`; without one, each chunk is matched to those before it.
    """
    require_separator(uncompiled(model))
    aligner = PermutationAligner(model, sample_rate, keep_order=cues is not None)
    crossfade, chunks = Crossfade(OVERLAP * sample_rate), _chunks(blocks, sample_rate, cues)
    results = _planned(chunks, plan, sample_rate) if plan else _results(model, chunks, sample_rate)
    for (chunk, _, is_last, _), centred, result in results:
        result, tail = restored(result, centred, chunk.dtype, sample_rate, model.sample_rate), crossfade.tail
        is_in_order = plan or (is_last and tail is None)
        outputs = list(range(result.sources.shape[1])) if is_in_order else aligner.outputs(result, tail)
        sources = in_outputs(result.sources[0], outputs, 0 if tail is None else len(tail))
        yield SeparatedChunk(crossfade.join(sources, is_last), chunk, result, outputs)
        del result, sources, centred  # at high rates, too large to hold through the next chunk


def _checked(audio: Tensor, sample_rate: int) -> tuple[Tensor, int]:
    audio, sample_rate = as_audio("audio", audio), as_rate(sample_rate)
    limits.check_audio("audio, as (channel, time)", audio.shape[1], audio.shape[0], sample_rate)
    return audio, sample_rate


def _chunks(blocks: Iterable[Tensor], sample_rate: int, cues: Cues | None = None) -> Iterator[Chunk]:
    size, overlap = CHUNK * sample_rate, OVERLAP * sample_rate
    for number, (audio, is_last) in enumerate(windows(blocks, size, overlap, SLACK * sample_rate)):
        start = number * (size - overlap)
        yield Chunk(audio, cues(start, start + audio.shape[1]) if cues else {}, is_last, start)


def _batches(model: Separator, chunks: Iterable[Chunk]) -> Iterator[list[Chunk]]:
    """An accelerator takes several chunks in a batch. The last has a length of its own."""
    at_once = AT_ONCE if kernel_blocks.is_accelerator(model.device) else 1
    for _, alike in groupby(chunks, lambda chunk: chunk.is_last):
        while batch := list(islice(alike, at_once)):
            yield batch


def _results(model: Separator, chunks: Iterable[Chunk], sample_rate: int) -> Results:
    for batch in _batches(model, chunks):
        outcomes = run_together(model, batch, sample_rate)
        while batch:  # at high rates, a chunk is too large to hold longer than is needed
            yield batch.pop(0), *outcomes.pop(0)


@torch.no_grad()
def _planned(chunks: Iterable[Chunk], plan: Plan, sample_rate: int) -> Results:
    model = plan.model
    for number, chunk in enumerate(chunks):
        centred, grouping = Centred.of(chunk.audio), plan.grouping(number)
        mixture = for_model(model, centred.audio, sample_rate)[None].to(grouping.masks)
        yield chunk, centred, Separation(**vars(grouping), sources=model.resynthesise(mixture, grouping.masks))
