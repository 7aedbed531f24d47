"""`sepnet check`."""

import os
import platform
from importlib.metadata import PackageNotFoundError, version
from pathlib import Path
from typing import Any

import torch
from omegaconf import DictConfig

from sepnet.data.files import write_text
from sepnet.evaluation.check_cases import cases
from sepnet.evaluation.self_check import compare
from sepnet.inference.devices import pick_device
from sepnet.report.tables import table
from sepnet.runtime.progress import progress_bar
from sepnet.validation.errors import require

_PACKAGES = ("sepnet", "torch", "torchaudio", "triton", "numba", "numpy", "lightning", "soundfile")


def run(config: DictConfig) -> list[dict[str, Any]]:
    """Print the report, and keep it as check.md. It fails if any check does."""
    device = pick_device(config.device)
    every = list(cases())
    chosen = [case for case in every if str(config.only or "").casefold() in case.name.casefold()]
    require(chosen, f"only={config.only} is in the name of no check; they are {'; '.join(case.name for case in every)}")
    rows = [compare(case, device) for case in progress_bar(chosen, unit="check", shown=config.progress)]
    report, path = f"{table(rows)}\n\n{table(_versions(device))}\n", Path(config.output) / "check.md"
    print(report)
    write_text(path, report)
    failed = sum(row["result"] != "ok" for row in rows)
    require(not failed, f"{failed} of {len(rows)} checks failed; please send {path} with a bug report")
    print(f"All {len(rows)} checks passed on {device}; the report is in {path}")
    return rows


def _versions(device: torch.device) -> list[dict[str, str]]:
    facts = {name: _version(name) for name in _PACKAGES}
    facts |= {"python": platform.python_version(), "system": platform.platform()}
    facts["cpu"] = f"{torch.backends.cpu.get_cpu_capability()}, {torch.get_num_threads()} threads"
    if device.type == "cuda":
        card = torch.cuda.get_device_properties(device)
        facts["gpu"] = f"{card.name}, sm_{card.major}{card.minor}, {card.total_memory >> 30} GB"
        facts["cuda"] = f"{torch.version.cuda}, cuDNN {torch.backends.cudnn.version()}"
        facts["matrix products"] = f"{torch.get_float32_matmul_precision()} precision"
    facts["SEPNET_BACKEND"] = os.environ.get("SEPNET_BACKEND", "auto")
    return [{"part": name, "version": value} for name, value in facts.items()]


def _version(package: str) -> str:
    try:
        return version(package)
    except PackageNotFoundError:
        return "not installed"
