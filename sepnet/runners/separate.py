"""`sepnet separate`."""

from collections.abc import Iterable
from contextlib import ExitStack
from dataclasses import replace
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

import numpy as np
import torch
from omegaconf import DictConfig
from soundfile import SoundFile
from torch import Tensor
from tqdm import tqdm

from sepnet.data.anchors import Anchor
from sepnet.data.audio import AudioFile, open_audio, wav_writer
from sepnet.data.decoding import is_stream
from sepnet.data.files import RESULTS_VERSION, write_json
from sepnet.errors import SepnetError
from sepnet.frontend.level import unit_power
from sepnet.inference.ahead import ahead
from sepnet.inference.batch import find_inputs, for_each_input
from sepnet.inference.chunks import CHUNK, SLACK, Piece, plan_places, separate_blocks
from sepnet.inference.devices import pick_device
from sepnet.inference.enrolment import enrol
from sepnet.inference.findings import Findings
from sepnet.inference.pieces import for_model
from sepnet.kernels import blocks
from sepnet.models import Separator, View
from sepnet.report.figures import Example, mask_views, masks_figure, save_figure, source_names, views_figure
from sepnet.report.page import Page
from sepnet.store.checkpoint import class_name
from sepnet.store.run_config import ready_model, record_config

_SHORT_BYTES = 1 << 24
_PRODUCTS = ("source_[0-9].wav", "source_[0-9][0-9].wav", "masks.png", "insides.png", "result.json")


def run(config: DictConfig) -> None:
    files, model = find_inputs(config), ready_model(config)
    model.to(pick_device(config.device, model.needs_float64))
    if not isinstance(model, Separator):
        raise SepnetError(f"{type(model).__name__} does not separate; use `sepnet segment`")
    anchor = Anchor.read(str(config.anchor), config.anchor_rate) if config.anchor else None
    if config.get("voice"):
        enrol(model, Path(str(config.voice)))
    record_config(config, model)

    # On a GPU, the next few short files are separated while this one is written.
    early = ahead(lambda path: None if anchor else _if_short(model, path), files, model.device)
    waiting = zip(files, early, strict=True)

    def work(path: Path, folder: Path) -> dict[str, Any]:
        pieces = (
            next(outcome for own, outcome in waiting if own == path)() if blocks.is_accelerator(model.device) else None
        )
        with open_audio(path) as file:
            return separate_file(model, file, folder, anchor, config.progress, pieces)

    also_read = [Path(str(config[key])) for key in ("anchor", "voice") if config.get(key)]
    results, failure = for_each_input(config, files, _PRODUCTS, work, also_read)
    if results:
        _report(results, Path(config.output)).write(Path(config.output))
        if config.progress:
            print(f"Separated {len(results)} of {len(files)}; listen at {Path(config.output) / 'report.html'}")
    if failure:
        raise failure


def _if_short(model: Separator, path: Path) -> list[Piece] | None:
    """The piece of a file that is one chunk long, and can be read again."""
    if is_stream(path) or not path.is_file() or path.stat().st_size > _SHORT_BYTES:
        return None
    with open_audio(path) as file:
        is_short = file.length <= (CHUNK + SLACK) * file.sample_rate
        return list(separate_blocks(model, file.blocks(), file.sample_rate)) if is_short else None


def separate_file(
    model: Separator,
    file: AudioFile,
    folder: Path,
    anchor: Anchor | None = None,
    progress: bool = False,
    pieces: Iterable[Piece] | None = None,
) -> dict[str, Any]:
    """Write one recording's sources, picture and result under `folder`, a chunk at a time."""
    rate, findings, done = file.sample_rate, Findings(model), 0
    if anchor:
        anchor.check(file.length / rate)

    def cues(start: int, stop: int) -> dict[str, Tensor]:
        return {"anchor": anchor.sample(start, stop, rate)} if anchor else {}

    is_long = file.length > 2 * CHUNK * rate
    with ExitStack() as files, tqdm(total=file.length // rate, unit="s", disable=not (progress and is_long)) as bar:
        writers: list[SoundFile] = []
        folder.mkdir(parents=True, exist_ok=True)
        if pieces is None:
            spare = files.enter_context(TemporaryFile(dir=folder))  # a cluster's /tmp can be small, or be memory
            plan = None if anchor else plan_places(model, file.blocks(), rate, spare)
            pieces = separate_blocks(model, file.blocks(), rate, cues if anchor else None, plan)
        for piece in pieces:
            for place in range(len(writers), len(piece.sources)):
                path = folder / f"source_{place + 1}.wav"
                writers.append(files.enter_context(wav_writer(path, rate, len(piece.mixture), file.length)))
                for silent in range(0, done, rate):  # a source that enters late
                    writers[-1].write(np.zeros((min(rate, done - silent), len(piece.mixture)), "float32"))
            for place, writer in enumerate(writers):
                writer.write(piece.sources[place].T.numpy())
            findings.add(piece)
            if not done:
                _draw(model, piece, rate, folder / "masks.png")
                if model.shows_insides:
                    views = _insides(model, piece, rate, cues(0, piece.mixture.shape[1]))
                    save_figure(views_figure(views), folder / "insides.png")
            done += piece.sources.shape[-1]
            bar.update(done // rate - bar.n)
            del piece  # before the next is made

    result = {
        "format_version": RESULTS_VERSION,
        "input": str(file.path),
        "model": class_name(type(model)),
        "sample_rate": rate,
        "samples": file.length,
        "score": findings.score / done if findings.score else None,
        "sources": [{"file": f"source_{place + 1}.wav", **findings.of(place)} for place in range(len(writers))],
    }
    write_json(folder / "result.json", result)
    return result


def _report(results: dict[str, dict[str, Any]], output: Path) -> Page:
    page = Page("Separated recordings")
    for name, result in results.items():
        page.heading(result["input"])
        if result["score"] is not None:
            page.text(f"Score under the model: {result['score']:.1f} nats a frame.")
        page.table(result["sources"])
        sounds = {source["file"]: output / name / source["file"] for source in result["sources"]}
        mixture = {"mixture": Path(result["input"])} if Path(result["input"]).is_file() else {}  # not for a pipe
        page.files(output, {**mixture, **sounds}, output / name / "masks.png")
        if (output / name / "insides.png").exists():
            page.files(output, {}, output / name / "insides.png")
    return page


def _draw(model: Separator, piece: Piece, rate: int, path: Path) -> None:
    """The first chunk's sources, under the numbers of their files."""
    result, labels = piece.result, dict(zip(piece.places, model.source_labels(piece.result), strict=False))
    places = torch.tensor(piece.places)

    def by_place(values: Tensor) -> Tensor:
        return values.new_zeros(1, len(piece.sources), *values.shape[2:]).index_add(1, places.to(values.device), values)

    result = replace(result, sources=by_place(result.sources), masks=by_place(result.masks))
    names = source_names([labels.get(place, "") for place in range(len(piece.sources))], len(piece.sources))
    sources = dict(zip(names, result.sources[0], strict=True))
    save_figure(masks_figure(Example(piece.mixture, rate, sources, mask_views(model, result, names))), path)


@torch.no_grad()
def _insides(model: Separator, piece: Piece, rate: int, cues: dict[str, Tensor]) -> dict[str, View]:
    signals = {name: for_model(model, cue - cue.mean(), rate) for name, cue in cues.items()}
    return model.views(for_model(model, unit_power(piece.mixture, (-2, -1)), rate), **signals)
