"""Run a case on a device, against its plain PyTorch form on the CPU."""

import copy
import time
import warnings
from typing import Any

import torch
from torch import Tensor
from torch.utils._pytree import tree_leaves, tree_map_only

from sepnet.evaluation.check_cases import EXACT, Case
from sepnet.kernels import use_backend


def compare(case: Case, device: torch.device) -> dict[str, Any]:
    """A row of the report. Whatever goes wrong is a finding, and the other cases still run."""
    row: dict[str, Any] = {"check": case.name, "agreement (dB)": None, "plain CPU (ms)": None, f"{device} (ms)": None}
    try:
        with use_backend("plain"):
            expected, row["plain CPU (ms)"] = _timed(case, torch.device("cpu"))
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            _timed(case, device)  # builds the kernels
            found, row[f"{device} (ms)"] = _timed(case, device)
    except Exception as error:
        return row | {"result": f"FAILED: {type(error).__name__}: {' '.join(str(error).split())[:200]}"}
    row["agreement (dB)"] = agreement = min(_decibels(*pair) for pair in zip(found, expected, strict=True))
    faults = [str(warning.message) for warning in caught if "the plain form runs" in str(warning.message)]
    if not all(values.any() for values in expected):
        faults.append("a result is all zeros, and proves nothing")
    if not agreement >= case.least:
        faults.append(f"it should agree to {case.least:.0f} dB")
    return row | {"result": f"FAILED: {faults[0]}" if faults else "ok"}


def _timed(case: Case, device: torch.device) -> tuple[list[Tensor], int]:
    module = copy.deepcopy(case.module).to(device)
    inputs = tree_map_only(Tensor, lambda values: values.to(device, copy=True), case.inputs)
    start = time.perf_counter()
    results = [leaf.detach().cpu() for leaf in tree_leaves(case.run(module, *inputs)) if torch.is_tensor(leaf)]
    return results, round(1000 * (time.perf_counter() - start))


def _decibels(found: Tensor, expected: Tensor) -> float:
    """The expected values' power over that of the differences."""
    if found.shape != expected.shape or not (found.isfinite() & expected.isfinite()).all():
        return -EXACT
    signal, error = (float(values.square().sum()) for values in (expected.double(), found.double() - expected))
    return min(EXACT, 10 * float(torch.tensor((signal + 1e-30) / error).log10())) if error else EXACT
