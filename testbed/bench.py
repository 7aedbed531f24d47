"""Train models on the benchmark audio, and score them."""

from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

import sepnet
from sepnet.data.corpora.mixture import Mixture
from sepnet.evaluation.known_mixture import Trial
from sepnet.metrics import score, summarise
from sepnet.models import Separator
from sepnet.runners import train
from sepnet.runners.configs import command_config
from testbed.scenes import Scenes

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


def percent(shares: Iterable[float]) -> int:
    return round(100 * fmean(shares))


def trained(bench: Bench, name: str = "fhmm", pair: tuple[str, str] = ("bdl", "slt"), **settings: Any) -> Any:
    folder = "_".join([name, *pair, *(f"{key}{value}" for key, value in settings.items())])
    changes = {f"model__{key}": value for key, value in settings.items()}
    return bench.trained(folder, f"model={name}", data__root=bench.data / "speech", data__sources=pair, **changes)


def changed(model: Any, model_class: type | None = None, **settings: Any) -> Any:
    """The same weights under other settings, or in a subclass."""
    twin = (model_class or type(model))(**{**model.settings, **settings})
    twin.load_state_dict(model.state_dict())
    return twin
