"""Draw a run's validation score against its processor time: `python -m experiments.training_curve run curve.png`."""

import argparse
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure
from tensorboard.backend.event_processing.event_accumulator import EventAccumulator

from sepnet.report.figures import save_figure

_HOURS, _SCORE = "train/core_hours", "validation/si_sdri"
_SIZE = (6.0, 3.0)  # inches


def _by_step(events: EventAccumulator, tag: str) -> tuple[list[int], list[float]]:
    """Steps that a resumed run took again count as they went the last time."""
    values = {event.step: event.value for event in events.Scalars(tag)}
    steps = sorted(values)
    return steps, [values[step] for step in steps]


def _curve(events: EventAccumulator) -> Figure:
    steps, scores = _by_step(events, _SCORE)
    hours = np.interp(steps, *_by_step(events, _HOURS))
    figure = Figure(figsize=_SIZE, layout="constrained")
    axes = figure.subplots()
    axes.plot(hours, scores, marker="o")
    axes.set(xlabel="processor time (core-hours)", ylabel="validation SI-SDRi (dB)", xlim=(0, None))
    axes.grid(alpha=0.3)
    return figure


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("run", type=Path, help="the output folder of sepnet train")
    parser.add_argument("picture", type=Path, help="the PNG file to write")
    arguments = parser.parse_args()
    if not arguments.run.is_dir():
        parser.error(f"{arguments.run} is not a folder")
    events = EventAccumulator(str(arguments.run), size_guidance={"scalars": 0}).Reload()  # 0 keeps them all
    for tag in _HOURS, _SCORE:
        if tag not in events.Tags()["scalars"]:
            parser.error(f"{arguments.run} has not logged {tag}")
    save_figure(_curve(events), arguments.picture)
