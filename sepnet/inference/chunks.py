"""Run a separator on audio of any rate and length."""

import io
from collections.abc import Callable, Iterable, Iterator
from itertools import chain, groupby, islice
from typing import IO, NamedTuple

import torch
from torch import Tensor, nn

from sepnet import limits
from sepnet.compiling import uncompiled
from sepnet.conversion import as_floats, as_rate, as_tensor
from sepnet.data.resampling import windows
from sepnet.errors import require
from sepnet.inference.ahead import AT_ONCE
from sepnet.inference.casting import Sighting, cast
from sepnet.inference.pieces import Centred, Chunk, restored, run_together
from sepnet.inference.roster import Roster, shared_sound
from sepnet.inference.shelf import Shelf
from sepnet.kernels import blocks as kernel_blocks
from sepnet.models import Model, Separation, Separator

CHUNK, OVERLAP, SLACK = 10, 1, 3  # seconds; the last chunk may be longer by the slack

Cues = Callable[[int, int], dict[str, Tensor]]


class Plan(NamedTuple):
    """For each chunk, the place of each source, and the model's result."""

    places: list[list[int]]
    results: Shelf


class Piece(NamedTuple):
    """One chunk's outcome.

    Attributes:
        sources: the next finished stretch, (place, channel, time). Later pieces may have more places.
        mixture, result: the chunk, and the model's own result for it.
        places: where each source of that result went.
    """

    sources: Tensor
    mixture: Tensor
    result: Separation
    places: list[int]


def separate(model: Separator, audio: Tensor, sample_rate: int, **cues: Tensor) -> Tensor:
    """(channel, time) or (time,) at any rate and length -> (source, channel, time) at that rate.

    `cues` are the side signals that the model takes, (..., time) and aligned with the audio.
    """
    audio, sample_rate = as_tensor("audio", audio), as_rate(sample_rate)
    cues = {name: as_floats(name, cue) for name, cue in cues.items() if cue is not None}
    require(audio.ndim in (1, 2), f"audio must be (channel, time) or (time,), not of shape {tuple(audio.shape)}")
    require(audio.is_floating_point(), f"audio must hold floats, not {audio.dtype}; divide 16-bit PCM by 32768")
    audio = torch.atleast_2d(audio)
    limits.check_audio("audio, as (channel, time)", audio.shape[1], audio.shape[0], sample_rate)
    for name, cue in cues.items():
        require(
            cue.shape[-1:] == audio.shape[1:],
            f"{name} is {tuple(cue.shape)}, but the audio has {audio.shape[1]} samples",
        )

    def cut(start: int, stop: int) -> dict[str, Tensor]:
        return {name: cue[..., start:stop] for name, cue in cues.items()}

    plan = None if cues else plan_places(model, [audio], sample_rate, io.BytesIO())
    parts = [piece.sources for piece in separate_blocks(model, [audio], sample_rate, cut if cues else None, plan)]
    return torch.cat([_with_places(part, len(parts[-1])) for part in parts], -1)


@torch.no_grad()
def plan_places(model: Separator, blocks: Iterable[Tensor], sample_rate: int, spare: IO[bytes]) -> Plan | None:
    """Where each chunk's sources go, for a model that tells voices apart and a recording of several chunks.

    The results wait in `spare`, an empty file, so that the model runs only once.
    """
    if not isinstance(uncompiled(model), Separator) or not model.voice_places:
        return None
    sightings: list[Sighting] = []
    overlap, tail, shelf = OVERLAP * model.sample_rate, None, Shelf(spare)
    chunks = _chunks(blocks, sample_rate)
    first = next(chunks)
    if first.is_last:
        return None
    for _, centred, result in _results(model, chain([first], chunks), sample_rate):
        sources, (prints, ranks) = result.sources[0], model.identify(result)
        energy = centred.scale**2 * sources.double().square().sum((1, 2)) * ranks.isfinite()
        links = None if tail is None else shared_sound(sources, tail).numpy()
        prints, energy, ranks = (values.cpu().double() for values in (prints, energy, ranks.nan_to_num()))
        sightings.append(Sighting(prints.numpy(), energy.numpy(), ranks.numpy(), links))
        tail = sources[..., -overlap:]
        shelf.put(result)
    return Plan(cast(sightings, model.voice_places), shelf)


def separate_blocks(
    model: Separator, blocks: Iterable[Tensor], sample_rate: int, cues: Cues | None = None, plan: Plan | None = None
) -> Iterator[Piece]:
    """Separate a stream of (channel, time) blocks in chunks that fade into each other.

    `plan` is from `plan_places`; without one, each chunk is matched to those before it.
    """
    inner = uncompiled(model)
    require(
        isinstance(inner, Model), f"separate takes a model from sepnet.create or load, not a {type(inner).__name__}"
    )
    require(isinstance(inner, Separator), f"{type(inner).__name__} does not separate; use `sepnet segment`")
    roster, overlap = Roster(model, sample_rate, keep_order=cues is not None), OVERLAP * sample_rate
    tail, planned, chunks = None, iter(plan.places if plan else ()), _chunks(blocks, sample_rate, cues)
    for (chunk, _, is_last), centred, result in (
        _shelved(chunks, plan) if plan else _results(model, chunks, sample_rate)
    ):
        result = restored(result, centred, chunk.dtype, sample_rate, model.sample_rate)
        places = next(planned) if plan else roster.places(result, tail)
        # A model with a fixed number of streams keeps them all, even where two have turned out to be one voice.
        least = len(places) if len(places) == model.voice_places else 0
        sources = chunk.new_zeros(max(max(places) + 1, least, 0 if tail is None else len(tail)), *chunk.shape)
        sources.index_add_(0, torch.tensor(places, device=chunk.device), result.sources[0])
        if tail is not None:
            fade = torch.linspace(0, torch.pi / 2, overlap).to(chunk).sin().square()
            sources[..., :overlap] = _with_places(tail, len(sources)).lerp(sources[..., :overlap], fade)
        yield Piece(sources if is_last else sources[..., :-overlap], chunk, result, places)
        tail = sources[..., -overlap:].clone()
        del result, sources, centred  # at high rates, too large to hold through the next chunk


def _chunks(blocks: Iterable[Tensor], sample_rate: int, cues: Cues | None = None) -> Iterator[Chunk]:
    size, overlap = CHUNK * sample_rate, OVERLAP * sample_rate
    for number, (audio, is_last) in enumerate(windows(blocks, size, overlap, SLACK * sample_rate)):
        start = number * (size - overlap)
        yield Chunk(audio, cues(start, start + audio.shape[1]) if cues else {}, is_last)


def _results(
    model: Separator, chunks: Iterable[Chunk], sample_rate: int
) -> Iterator[tuple[Chunk, Centred, Separation]]:
    """An accelerator takes several chunks in a batch. The last has a length of its own."""
    at_once = AT_ONCE if kernel_blocks.is_accelerator(model.device) else 1
    for _, alike in groupby(chunks, lambda chunk: chunk.is_last):
        while batch := list(islice(alike, at_once)):
            outcomes = run_together(model, batch, sample_rate)
            while batch:  # at high rates, a chunk is too large to hold longer than is needed
                yield batch.pop(0), *outcomes.pop(0)


def _shelved(chunks: Iterable[Chunk], plan: Plan) -> Iterator[tuple[Chunk, Centred, Separation]]:
    for chunk, result in zip(chunks, plan.results, strict=True):
        yield chunk, Centred.of(chunk.audio), result


def _with_places(sources: Tensor, count: int) -> Tensor:
    return nn.functional.pad(sources, (0, 0, 0, 0, 0, count - len(sources)))
