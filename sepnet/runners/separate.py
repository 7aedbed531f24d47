"""`sepnet separate`."""

import io
import logging
import sys
from collections.abc import Iterable
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryFile
from typing import Any

from omegaconf import DictConfig
from torch import Tensor
from tqdm import tqdm

from sepnet.data.audio import AudioFile, open_audio, output_formats
from sepnet.data.audio.decoding import is_stream, stated_length
from sepnet.data.files import RESULTS_VERSION, write_json
from sepnet.data.labels.anchors import Anchor
from sepnet.data.labels.turns import TURN_FILES, write_turns
from sepnet.inference.batch import find_inputs, for_each_input
from sepnet.inference.chunks import CHUNK, SLACK, SeparatedChunk, plan_outputs, separate_blocks
from sepnet.inference.devices import pick_device
from sepnet.inference.diarization.extraction import follows_talkers
from sepnet.inference.diarization.plan import Plan
from sepnet.inference.enrolment import enrol
from sepnet.inference.prefetch import prefetch
from sepnet.inference.source_summary import SourceSummary
from sepnet.inference.source_writers import SourceWriters
from sepnet.kernels import blocks
from sepnet.models import Separator
from sepnet.report.recordings import INSIDES, LEVELS, MASKS, PICTURES, draw_insides, draw_masks, recordings_page
from sepnet.report.timeline import write_levels
from sepnet.runners import separate_live
from sepnet.runtime.compiling import uncompiled
from sepnet.runtime.progress import progress_bar
from sepnet.store.checkpoint import class_name
from sepnet.store.run_config import ready_model, record_config
from sepnet.validation.errors import SepnetError

_LOG = logging.getLogger("sepnet")
_SHORT_BYTES = 1 << 24
_NOT_YET = None, None
_SOURCES = [f"source_{number}{suffix}" for number in ("[0-9]", "[0-9][0-9]") for suffix in (".wav", ".flac")]
_PRODUCTS = (*_SOURCES, *PICTURES, *TURN_FILES, "result.json")


def run(config: DictConfig) -> None:
    if config.get("live"):
        separate_live.check(config)
        separate_live.relay(_separator(config), config)
    else:
        separate_live.refuse_own_keys(config)
        _separate_files(find_inputs(config), _separator(config), config)


def _separator(config: DictConfig) -> Separator:
    model = ready_model(config)
    model.to(pick_device(config.device, model.needs_float64))
    if not isinstance(model, Separator):
        raise SepnetError(f"{type(model).__name__} does not separate; use `sepnet segment`")
    if config.get("voice"):
        enrol(model, Path(str(config.voice)))
    return model


def _separate_files(files: list[Path], model: Separator, config: DictConfig) -> None:
    track, output_format = config.get("track"), config.get("format", "wav")
    output_formats.suffix_of(output_format)
    anchor = Anchor.read(str(config.anchor), config.anchor_rate) if config.anchor else None
    record_config(config, model)

    # On a GPU, the next few short files are separated while this one is written.
    early = prefetch(lambda path: _NOT_YET if anchor else _if_short(model, path, track), files, model.device)
    waiting = zip(files, early, strict=True)

    def work(path: Path, folder: Path) -> dict[str, Any]:
        is_early = blocks.is_accelerator(model.device)
        pieces, plan = next(outcome for own, outcome in waiting if own == path)() if is_early else _NOT_YET
        with open_audio(path, track) as file:
            result = separate_file(model, file, folder, anchor, config.progress, pieces, plan, output_format)
        if config.progress:
            tqdm.write(f"{_printable(path)}: {result['found']}")
        return result

    also_read = [Path(str(config[key])) for key in ("anchor", "voice") if config.get(key)]
    results, failure = for_each_input(config, files, _PRODUCTS, work, also_read)
    if results:
        recordings_page(results, Path(config.output)).write(Path(config.output))
        if config.progress:
            print(f"Separated {len(results)} of {len(files)}; listen at {Path(config.output) / 'report.html'}")
    if failure:
        raise failure


def _printable(path: Path) -> str:
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return str(path).encode(encoding, "backslashreplace").decode(encoding)


def _if_short(model: Separator, path: Path, track: int | None) -> tuple[list[SeparatedChunk] | None, Plan | None]:
    """The outcome and the plan of a file that is one chunk long, and can be read again."""
    if is_stream(path) or not path.is_file() or path.stat().st_size > _SHORT_BYTES:
        return _NOT_YET
    if stated_length(path) is None:  # only decoding all of it would tell
        return _NOT_YET
    with open_audio(path, track) as file:
        if file.length > (CHUNK + SLACK) * file.sample_rate:
            return _NOT_YET
        plan = plan_outputs(model, file.blocks(), file.sample_rate, io.BytesIO(), path)
        return list(separate_blocks(model, file.blocks(), file.sample_rate, plan=plan)), plan


def separate_file(
    model: Separator,
    file: AudioFile,
    folder: Path,
    anchor: Anchor | None = None,
    progress: bool = False,
    pieces: Iterable[SeparatedChunk] | None = None,
    plan: Plan | None = None,
    output_format: str = "wav",
) -> dict[str, Any]:
    """Write one recording's sources, turns, pictures and result under `folder`, a chunk at a time.

    `pieces` and their `plan` are for a recording that has been separated already.
    """
    rate, sought_talkers = file.sample_rate, not anchor and follows_talkers(uncompiled(model))
    output_formats.check_format(output_format, file.path, rate, file.sound.channels)
    if anchor:
        anchor.check(file.length / rate)

    def cues(start: int, stop: int) -> dict[str, Tensor]:
        return {"anchor": anchor.sample(start, stop, rate)} if anchor else {}

    is_long = file.length > 2 * CHUNK * rate
    with ExitStack() as files, progress_bar(total=file.length // rate, unit="s", shown=progress and is_long) as bar:
        writers = SourceWriters(folder, rate, file.length, files)
        folder.mkdir(parents=True, exist_ok=True)
        if pieces is None:
            spare = files.enter_context(TemporaryFile(dir=folder))  # a cluster's /tmp can be small, or be memory
            plan = None if anchor else plan_outputs(model, file.blocks(), rate, spare, file.path)
            pieces = separate_blocks(model, file.blocks(), rate, cues if anchor else None, plan)
        summary = SourceSummary(model, file.length, sought_talkers, plan)
        for chunk in pieces:
            is_first = not summary.done
            writers.write(chunk.sources)
            summary.add(chunk)
            if is_first:
                labels = [summary.of(output).get("label", "") for output in range(len(chunk.sources))]
                draw_masks(model, chunk, labels, rate, folder / MASKS)
                if model.shows_insides:
                    draw_insides(model, chunk, rate, cues(0, chunk.mixture.shape[1]), folder / INSIDES)
            bar.update(summary.done // rate - bar.n)
            del chunk  # before the next is made

    if summary.misses_voice:
        _LOG.warning("sepnet: the wanted voice was not found in %s; the first output is not that voice", file.path)
    gain, names = writers.convert(output_format, summary.peak, file.path)
    write_levels(folder / LEVELS, summary.power)
    turns = summary.turns(names)
    if sought_talkers:
        intervals = [(turn["start"], turn["end"], turn["talker"]) for turn in turns]
        write_turns(folder, Path(file.path).stem, intervals, file.length / rate)
    result = {
        "format_version": RESULTS_VERSION,
        "input": str(file.path),
        "model": class_name(type(model)),
        "weights": model.weights_used,
        "sample_rate": rate,
        "samples": file.length,
        "output_gain": gain,
        "score": summary.score / summary.done if summary.score else None,
        "found": summary.summary(),
        "turns": turns if sought_talkers else None,
        "sources": [{"file": name, **summary.of(output)} for output, name in enumerate(names)],
    }
    write_json(folder / "result.json", result)
    return result
