"""`sepnet gather`: the evaluations of a sweep in one table."""

import json
from pathlib import Path
from typing import Any

from omegaconf import DictConfig, OmegaConf

from sepnet.config.values import as_list, plain
from sepnet.data.files import write_csv
from sepnet.report.board import flatten
from sepnet.report.tables import table
from sepnet.validation.errors import require


def run(config: DictConfig) -> list[dict[str, Any]]:
    """A row a run: the settings in which the runs differ, the weights that ran, and the scores if it has finished."""
    folders = [Path(str(path)) for path in as_list(config.inputs)]
    found = {file.parent for folder in folders for file in folder.rglob("config.yaml")}
    runs = sorted((run for run in found if not run.name.startswith(".")), key=lambda run: (len(str(run)), run))
    require(runs, f"no runs under {', '.join(map(str, folders)) or 'the inputs'}: name the folder of a sweep")
    settings = [flatten(plain(OmegaConf.load(folder / "config.yaml"))) for folder in runs]
    names = dict.fromkeys(name for own in settings for name in own if name != "output")
    varied = [name for name in names if len({str(own.get(name)) for own in settings}) > 1 or name == "weights"]
    rows = [
        {"run": str(folder), **{name: str(own.get(name, "")) for name in varied}, **_scores(folder)}
        for folder, own in zip(runs, settings, strict=True)
    ]
    write_csv(Path(config.output) / "sweep.csv", [_spread(row) for row in rows])
    print(table(rows))
    return rows


def _scores(folder: Path) -> dict[str, Any]:
    for file in (folder / "summary.json", folder / "training.json"):
        if file.is_file():
            return json.loads(file.read_text(encoding="utf-8"))["metrics"]
    return {"status": "unfinished"}


def _spread(row: dict[str, Any]) -> dict[str, Any]:
    flat: dict[str, Any] = {}
    for name, cell in row.items():
        if isinstance(cell, dict):
            low, high = cell["ci95"] or (None, None)
            flat |= {name: cell["mean"], f"{name}/low": low, f"{name}/high": high}
        else:
            flat[name] = cell
    return flat
