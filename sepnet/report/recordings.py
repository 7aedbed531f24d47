"""The pictures and the page of `sepnet separate`."""

from dataclasses import replace
from pathlib import Path
from typing import Any

import torch
from torch import Tensor

from sepnet.frontend.level import unit_power
from sepnet.inference.chunks import CHUNK, SLACK, SeparatedChunk
from sepnet.inference.single_call import for_model
from sepnet.models import Separator
from sepnet.report.figures import Example, mask_views, masks_figure, save_figure, source_names, views_figure
from sepnet.report.page import Page

LEVELS, MASKS, INSIDES = PICTURES = ("levels.svg", "masks.png", "insides.png")


def recordings_page(results: dict[str, dict[str, Any]], output: Path) -> Page:
    """From each recording's result, by the name of its folder under `output`."""
    page = Page("Separated recordings")
    for name, result in results.items():
        folder, duration = output / name, result["samples"] / result["sample_rate"]
        page.heading(result["input"])
        page.text(f"Found {result['found']}.")
        if result["score"] is not None:
            page.text(f"Score under the model: {result['score']:.1f} nats a frame.")
        page.table(result["sources"])
        sounds = {source["file"]: folder / source["file"] for source in result["sources"]}
        mixture = {"mixture": Path(result["input"])} if Path(result["input"]).is_file() else {}  # not for a pipe
        titles = source_names([source.get("label", "") for source in result["sources"]], len(sounds))
        lanes = dict(zip(sounds, titles, strict=True))
        page.text("The whole recording. Click a turn, or anywhere on a lane, to play that source from there.")
        page.timeline(output, {**mixture, **sounds}, lanes, result["turns"] or [], duration, folder / LEVELS)
        if duration > CHUNK + SLACK:
            page.text(f"The pictures below show the first {CHUNK} s.")
        for picture in folder / MASKS, folder / INSIDES:
            if picture.exists():
                page.files(output, {}, picture)
    return page


def draw_masks(model: Separator, chunk: SeparatedChunk, labels: list[str], rate: int, path: Path) -> None:
    """A chunk's sources, under the numbers of their files."""
    outputs = torch.tensor(chunk.outputs)

    def by_output(values: Tensor) -> Tensor:
        empty = values.new_zeros(1, len(chunk.sources), *values.shape[2:])
        return empty.index_add(1, outputs.to(values.device), values)

    result = replace(chunk.result, sources=by_output(chunk.result.sources), masks=by_output(chunk.result.masks))
    names = source_names(labels, len(chunk.sources))
    sources = dict(zip(names, result.sources[0], strict=True))
    save_figure(masks_figure(Example(chunk.mixture, rate, sources, mask_views(model, result, names))), path)


@torch.no_grad()
def draw_insides(model: Separator, chunk: SeparatedChunk, rate: int, cues: dict[str, Tensor], path: Path) -> None:
    signals = {name: for_model(model, cue - cue.mean(), rate) for name, cue in cues.items()}
    views = model.views(for_model(model, unit_power(chunk.mixture, (-2, -1)), rate), **signals)
    save_figure(views_figure(views), path)
