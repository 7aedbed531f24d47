"""Submit a sweep through submitit, in place of the `launch` of Hydra's plugin.

The plugin asks the same resources for every job, hides the GPUs from local ones, and hears only each job's first rank.
It cannot be subclassed here, since Hydra takes launchers only from the `hydra_plugins` package.
"""

import json
import logging
import os
import signal
import subprocess
import sys
import time
from collections import defaultdict
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any
from unittest.mock import patch

from hydra.core.plugins import Plugins
from hydra.core.singleton import Singleton
from hydra.core.utils import JobReturn, JobStatus, filter_overrides
from omegaconf import DictConfig, OmegaConf

from sepnet.cli.messages import explain
from sepnet.config.devices import wanted_devices
from sepnet.config.values import plain
from sepnet.validation.errors import SepnetError, require

_LOG = logging.getLogger(__name__)
_PLUGIN = "hydra_plugins.hydra_submitit_launcher.submitit_launcher"
# What both of submitit's executors take; the rest of a launcher's settings are Slurm's.
_COMMON = (
    "timeout_min",
    "cpus_per_task",
    "gpus_per_node",
    "tasks_per_node",
    "mem_gb",
    "nodes",
    "name",
    "stderr_to_stdout",
)
_LEAST_CORES = 4
_LOOK_EVERY, _ASK_SLURM_EVERY = 1.0, 10.0  # seconds


@contextmanager
def own_submission() -> Iterator[None]:
    """Within the block, Hydra's submitit launchers, if they are installed, submit as below."""
    register_resolvers()
    Plugins.instance()  # imports the plugins
    if _PLUGIN not in sys.modules:
        yield
        return
    with patch.object(sys.modules[_PLUGIN].BaseSubmititLauncher, "launch", _launch):
        yield


@dataclass
class SweepJob:
    """One run of a sweep, as each of its tasks calls it."""

    launcher: Any
    overrides: list[str]
    number: int
    state: dict
    variables: dict[str, str]

    def __call__(self) -> JobReturn:
        os.environ.update(self.variables)
        register_resolvers()
        # With no result: Slurm may requeue the job, and must else record that it failed.
        signal.signal(signal.SIGTERM, lambda *_: sys.exit(128 + signal.SIGTERM))
        result = self.launcher(self.overrides, "hydra.sweep.dir", self.number, f"job_id_for_{self.number}", self.state)
        if result.status is JobStatus.FAILED:  # Hydra keeps the error to itself, and submitit would log a success
            error = result._return_value
            raise SepnetError(explain(error) or f"{type(error).__name__}: {error}") from error
        return result

    def checkpoint(self) -> Any:
        """What submitit requeues when time runs out."""
        from submitit.helpers import DelayedSubmission

        return DelayedSubmission(self)


def _launch(launcher: Any, job_overrides: Sequence[Sequence[str]], initial_job_idx: int) -> list[JobReturn]:
    """Jobs that need the same resources go as one array."""
    is_local = launcher._EXECUTOR == "local"
    gpus, taken = visible_gpus() if is_local else [], 0
    arrays: dict[str, list[SweepJob]] = defaultdict(list)
    for number, overrides in enumerate(job_overrides, initial_job_idx):
        config = launcher.hydra_context.config_loader.load_sweep_config(launcher.config, list(overrides))
        wanted = min(len(gpus), _gpus_needed(config, len(gpus)))
        own = [gpus[(taken + n) % len(gpus)] for n in range(wanted)]
        variables, taken = {"CUDA_VISIBLE_DEVICES": ",".join(own)} if own else {}, taken + wanted
        _LOG.info("\t#%d : %s", number, " ".join(filter_overrides(overrides)))
        job = SweepJob(launcher, list(overrides), number, Singleton.get_state(), variables)
        arrays[json.dumps(_resources(config, launcher))].append(job)

    output = Path(str(launcher.config.hydra.sweep.dir))
    output.mkdir(parents=True, exist_ok=True)
    submitted: dict[int, Any] = {}
    for resources, jobs in arrays.items():
        handles = _executor(launcher._EXECUTOR, json.loads(resources)).submit_array(jobs)
        submitted |= {job.number: handle for job, handle in zip(jobs, handles, strict=True)}
    return _results(dict(sorted(submitted.items())), is_local)


def visible_gpus() -> list[str]:
    if "CUDA_VISIBLE_DEVICES" in os.environ:
        return [name for name in os.environ["CUDA_VISIBLE_DEVICES"].split(",") if name.strip() not in ("", "-1")]
    import torch

    return [str(number) for number in range(torch.cuda.device_count())]


def _gpus_needed(config: DictConfig, available: int) -> int:
    """On each node. A job that names its devices by number must see them all."""
    if "cpu" in (OmegaConf.select(config, "trainer.accelerator"), config.get("device")):
        return 0
    devices = wanted_devices(OmegaConf.select(config, "trainer.devices", default=1))
    return devices if isinstance(devices, int) and devices > 0 and ":" not in config.get("device", "") else available


def _resources(config: DictConfig, launcher: Any) -> dict[str, Any]:
    """The launcher's settings as this job's own config resolves them."""
    settings = {**launcher.params}
    for name in settings.keys() - {"submitit_folder"}:
        settings[name] = plain(config.hydra.launcher[name])
    if OmegaConf.is_interpolation(config.hydra.launcher, "gpus_per_node") and not _gpus_needed(config, 1):
        settings["gpus_per_node"] = None
    finds_devices = not wanted_devices(OmegaConf.select(config, "trainer.devices", default=1))
    if OmegaConf.is_interpolation(config.hydra.launcher, "cpus_per_task") and finds_devices:
        settings["cpus_per_task"] *= settings["gpus_per_node"] or 1  # one task has all the ranks
    return settings


def _tasks(setting: Any) -> int:
    """On each node. Where `trainer.devices` says all, one task finds them and starts the ranks."""
    devices = wanted_devices(setting)
    return len(devices) if isinstance(devices, list) else devices or 1


def _gpus(setting: Any) -> int:
    """To ask of each node. Slurm numbers a job's GPUs from 0, so devices named by number need all up to theirs."""
    devices = wanted_devices(setting)
    return max(devices) + 1 if isinstance(devices, list) else devices or 1


def _cores(workers: int) -> int:
    """For each rank."""
    return max(_LEAST_CORES, workers + 1)


def register_resolvers() -> None:
    """For conf/hydra/launcher/slurm.yaml."""
    for name, resolver in ("sepnet.tasks", _tasks), ("sepnet.gpus", _gpus), ("sepnet.cores", _cores):
        OmegaConf.register_new_resolver(name, resolver, replace=True)


def _executor(kind: str, settings: dict[str, Any]) -> Any:
    import submitit

    at_start = {"slurm_max_num_timeout": settings.pop("max_num_timeout")} if kind == "slurm" else {}
    executor = submitit.AutoExecutor(settings.pop("submitit_folder"), kind, **at_start)
    if kind == "slurm":  # a task that dies ends the others, which would wait for it
        settings["srun_args"] = ["--kill-on-bad-exit=1", *(settings.get("srun_args") or [])]
    executor.update_parameters(**{name if name in _COMMON else f"{kind}_{name}": v for name, v in settings.items()})
    return executor


def _results(jobs: dict[int, Any], is_local: bool) -> list[JobReturn]:
    """Wait for all the jobs, and tell of each failure as it comes."""
    outcomes: dict[int, JobReturn | str] = {}
    asked, absences = time.monotonic(), dict.fromkeys(jobs, 0)
    while len(outcomes) < len(jobs):
        time.sleep(_LOOK_EVERY)
        if not is_local and time.monotonic() > asked + _ASK_SLURM_EVERY:
            asked, queued = time.monotonic(), _queued()
            # Twice in a row, so that its files have had time to arrive.
            absences = {
                n: absences[n] + 1 if queued is not None and job.job_id not in queued else 0 for n, job in jobs.items()
            }
        for number, job in jobs.items():
            has_ended = job.done() if is_local else absences[number] > 1
            if number not in outcomes and (outcome := _outcome(job, has_ended)):
                outcomes[number] = outcome
                if isinstance(outcome, str) and len(jobs) > 1:
                    print(f"sepnet: error: job {number}: {outcome}", file=sys.stderr)
    failures = [outcome for outcome in outcomes.values() if isinstance(outcome, str)]
    require(not failures, failures[0] if failures and len(jobs) == 1 else f"{len(failures)} of {len(jobs)} jobs failed")
    return [outcome for _, outcome in sorted(outcomes.items()) if isinstance(outcome, JobReturn)]


def _outcome(job: Any, has_ended: bool) -> JobReturn | str | None:
    """The first task's result once all have one, the cause as soon as any has failed, and None until then."""
    from submitit.core.utils import pickle_load

    files = [job.task(task).paths.result_pickle for task in range(job.num_tasks)]
    results = [pickle_load(file) for file in files if file.exists()]
    for status, traceback in results:
        if status == "error":
            return str(traceback).strip().rpartition("SepnetError: ")[2].splitlines()[-1]
    if len(results) == len(files):
        return results[0][1]
    return f"it was stopped before it had a result; see {job.task(0).paths.stderr}" if has_ended else None


def _queued() -> set[str] | None:
    """The user's jobs that wait or run; None if Slurm does not answer. Unlike sacct, this needs no accounting."""
    unfiltered = {name: value for name, value in os.environ.items() if not name.startswith("SQUEUE_")}
    command = ["squeue", "--me", "--all", "--noheader", "--array", "--format=%i"]  # in hidden partitions too
    answer = subprocess.run(command, capture_output=True, text=True, env=unfiltered)
    return None if answer.returncode else set(answer.stdout.split())
