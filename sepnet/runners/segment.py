"""`sepnet segment`."""

from pathlib import Path

from omegaconf import DictConfig

from sepnet.data.files import write_text
from sepnet.data.labels.boundaries import write_audacity
from sepnet.data.labels.textgrid import write_textgrid
from sepnet.inference.batch import find_inputs, for_each_input
from sepnet.inference.devices import pick_device
from sepnet.inference.segmenting import Segmented, segment_blocks, segment_file
from sepnet.models import OnsetSegmenter
from sepnet.report.figures import save_figure, segments_figure
from sepnet.store.run_config import ready_model, record_config
from sepnet.validation.errors import SepnetError

__all__ = ["Segmented", "run", "segment_blocks", "segment_file", "write"]

_PRODUCTS = ("onsets.png", "segments.txt", "segments.TextGrid", "onsets.txt")


def run(config: DictConfig) -> None:
    files, model = find_inputs(config), ready_model(config).to(pick_device(config.device))
    if not isinstance(model, OnsetSegmenter):
        raise SepnetError(f"{type(model).__name__} does not segment; use model=onsets, or `sepnet separate`")
    record_config(config, model)
    track = config.get("track")
    done, failure = for_each_input(
        config, files, _PRODUCTS, lambda file, folder: write(segment_file(model, file, track), folder)
    )
    if done and config.progress:
        print(f"Segmented {len(done)} of {len(files)}; see {config.output}")
    if failure:
        raise failure


def write(result: Segmented, folder: Path) -> None:
    intervals = [(segment.start, segment.end, segment.describe_bands()) for segment in result.segments]
    write_text(folder / "onsets.txt", "".join(f"{time:.4f}\n" for time in result.times))
    write_audacity(folder / "segments.txt", intervals)
    write_textgrid(folder / "segments.TextGrid", intervals, result.duration)
    save_figure(segments_figure(result), folder / "onsets.png")
