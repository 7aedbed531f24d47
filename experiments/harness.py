"""What the experiments share: arguments, training, scoring and tables."""

import argparse
import os
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import sepnet
from experiments.scenes import Scenes
from sepnet.data.files import write_json
from sepnet.data.mixing import Mixture
from sepnet.evaluation.known_mixture import Trial
from sepnet.metrics import score, summarise
from sepnet.models import Separator
from sepnet.report.tables import table
from sepnet.runners import train
from sepnet.runners.configs import command_config

Row = dict[str, Any]


@dataclass
class Bench:
    """An experiment's data, and the folder for its models, tables and figures."""

    data: Path
    output: Path
    tuning: bool = False
    limit: int | None = None

    @property
    def scenes(self) -> Scenes:
        return Scenes(self.data, self.tuning, self.limit)

    def trained(self, name: str, *overrides: str, **values: Any) -> Any:
        """The model under `name` in the output folder, trained first if it is not there."""
        folder = self.output / "models" / name
        if not (folder / "finished").exists():
            train.run(command_config("train", *overrides, output=folder, progress=False, **values))
            (folder / "finished").touch()
        return sepnet.load(folder / "model.ckpt")


def main(description: str | None, functions: Iterable[Callable[[Bench], Iterable[Row]]], name: str) -> None:
    """Run the chosen parts of an experiment; print each one's table and keep it as JSON."""
    parts = {function.__name__: function for function in functions}
    parser = argparse.ArgumentParser(description=description)
    parser.add_argument("parts", nargs="*", help=f"any of {', '.join(parts)}; all by default")
    parser.add_argument("--data", type=Path, default=os.environ.get("SEPNET_DATA"), help="see docs/data.md")
    parser.add_argument("-o", "--output", type=Path, default=Path("outputs/experiments"))
    parser.add_argument("--tuning", action="store_true", help="use the tuning split, not the test split")
    parser.add_argument("--limit", type=int, help="at most this many mixtures a condition")
    arguments = parser.parse_args()
    if unknown := set(arguments.parts) - set(parts):
        parser.error(f"unknown part {unknown.pop()}; choose from {', '.join(parts)}")
    bench = Bench(arguments.data or Path("no --data given"), arguments.output, arguments.tuning, arguments.limit)
    for part in arguments.parts or parts:
        try:
            rows = list(parts[part](bench))
        except sepnet.SepnetError as error:
            parser.exit(1, f"{part}: {error}\n")
        write_json(bench.output / name / f"{part}.json", rows)
        print(f"\n## {part}\n\n{table(rows)}", flush=True)


def linked(folder: Path, groups: Mapping[str, Sequence[Path]]) -> Path:
    """A corpus of links to those files, one sub-folder a group."""
    for name, files in groups.items():
        (folder / name).mkdir(parents=True, exist_ok=True)
        for number, file in enumerate(files):
            link = folder / name / f"{number:04}{file.suffix}"
            link.unlink(missing_ok=True)
            link.symlink_to(file.resolve())
    return folder


def measure(model: Separator | None, mixtures: Sequence[Mixture], metrics: Sequence[str] = ("si_sdri",)) -> Row:
    """Each metric's summary for the model, or with None for the untouched mixtures."""
    outputs = (Trial(model, m).estimates() if model else m.audio.expand(m.targets, -1, -1) for m in mixtures)
    return measure_outputs(outputs, mixtures, metrics)


def measure_outputs(outputs: Iterable[Any], mixtures: Sequence[Mixture], metrics: Sequence[str] = ("si_sdri",)) -> Row:
    """As `measure`, for estimates that are already in the order of each mixture's wanted sources."""
    scored = [
        (index, score(estimate, reference, mixture.audio, mixture.sample_rate, metrics).values)
        for index, (estimates, mixture) in enumerate(zip(outputs, mixtures, strict=True))
        for estimate, reference in zip(estimates, mixture.references[: mixture.targets], strict=False)
    ]
    return {name: summarise([values[name] for _, values in scored], [index for index, _ in scored]) for name in metrics}


def gain(model: Separator | None, mixtures: Sequence[Mixture]) -> Row:
    """The summary of SI-SDRi."""
    return measure(model, mixtures)["si_sdri"]
