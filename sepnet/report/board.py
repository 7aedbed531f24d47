"""TensorBoard summaries."""

import re
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from torch.utils.tensorboard import SummaryWriter

from sepnet.frontend.level import mono
from sepnet.report.figures import Example, masks_figure, views_figure

_SCORES = ".scores"


def clear_board(folder: Path, suffix: str = "") -> None:
    """Remove the folder's earlier events, which TensorBoard would merge with the new."""
    for stale in folder.glob(f"events.out.tfevents.*{suffix}"):
        stale.unlink()


def open_board(folder: Path) -> SummaryWriter:
    """For scores, which replace earlier scores. The curves of a training in that folder stay."""
    clear_board(folder, _SCORES if (folder / "model.ckpt").exists() else "")
    return SummaryWriter(str(folder), filename_suffix=_SCORES)


def add_example(writer: SummaryWriter, tag: str, example: Example, step: int = 0) -> None:
    writer.add_figure(f"{tag}/masks", masks_figure(example), step)
    for title, view in example.views.items():
        writer.add_figure(f"{tag}/{_tag(title)}", views_figure({title: view}), step)
    for name, audio in example.sounds().items():
        writer.add_audio(f"{tag}/{_tag(name)}", mono(audio), step, example.sample_rate)


def add_scalars(writer: SummaryWriter, prefix: str, values: Mapping[str, float | None], step: int = 0) -> None:
    for name, value in values.items():
        if value is not None:
            writer.add_scalar(f"{prefix}/{name}", value, step)


def add_results(writer: SummaryWriter, config: Mapping[str, Any], summary: Mapping[str, Mapping[str, Any]]) -> None:
    """The run's settings beside its mean scores, for the HPARAMS tab."""
    means = {f"mean/{name}": entry["mean"] for name, entry in summary.items() if entry["mean"] is not None}
    settings = {name: v if isinstance(v, int | float | str) else str(v) for name, v in flatten(config).items()}
    writer.add_hparams(settings, means, run_name=".")


def flatten(config: Mapping[str, Any], prefix: str = "") -> dict[str, Any]:
    flat = {}
    for name, value in config.items():
        flat.update(flatten(value, f"{prefix}{name}.") if isinstance(value, Mapping) else {f"{prefix}{name}": value})
    return flat


def _tag(title: str) -> str:
    return re.sub(r"\W+", "_", title).strip("_")
