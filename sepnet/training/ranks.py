"""Start the DDP processes of one machine, unless srun or torchrun has.

Lightning's own launcher would run the command line again for each, which inside a sweep would run the whole sweep.
"""

import functools
import multiprocessing
import os
import pickle
import signal
import sys
import threading
import uuid
from collections.abc import Callable
from multiprocessing.connection import wait
from pathlib import Path
from typing import Any, TypeVar

import torch
from omegaconf import DictConfig, OmegaConf

from sepnet.config.quoting import escape_interpolation
from sepnet.config.values import plain
from sepnet.training import cluster
from sepnet.training.failures import Failures
from sepnet.validation.errors import SepnetError

Result = TypeVar("Result")
_INTERRUPTED = 130


def on_every_rank(run: Callable[[DictConfig], Result]) -> Callable[[DictConfig], Result]:
    """Make `run(config)` run on all of `trainer.devices`, and fail everywhere with the cause if it fails anywhere."""

    @functools.wraps(run)
    def everywhere(config: DictConfig) -> Result:
        count = cluster.local_ranks(config.trainer)
        if count * config.trainer.num_nodes < 2 or "LOCAL_RANK" in os.environ:
            return run(config)
        failures = _failures(config)
        if cluster.has_a_task_for_each_rank(config.trainer):
            with failures.shared(int(os.environ["SLURM_PROCID"])):
                return run(config)
        return _supervise(everywhere, config, count, failures)

    return everywhere


def _failures(config: DictConfig) -> Failures:
    """Under a name that every node knows."""
    output = Path(config.output)
    if step := cluster.slurm_step():
        return Failures(output, step)
    if config.trainer.num_nodes > 1:
        return Failures(output, f"port_{cluster.meeting_place(config.trainer)['MASTER_PORT']}", is_reused=True)
    return Failures(output, uuid.uuid4().hex)


def _supervise(run: Callable[[DictConfig], Result], config: DictConfig, count: int, failures: Failures) -> Result:
    """This process only watches, so it can never be left waiting for a rank that has died."""
    meeting, context = cluster.meeting_place(config.trainer), multiprocessing.get_context("spawn")
    results, sender = context.Pipe(duplex=False)
    work = run, escape_interpolation(plain(config)), max(1, torch.get_num_threads() // count), failures, sender
    first = int(meeting["NODE_RANK"]) * count
    ranks = [
        context.Process(target=_be_a_rank, args=(first + local, {**meeting, "LOCAL_RANK": str(local)}, *work))
        for local in range(count)
    ]
    result: Any = None
    try:
        for rank in ranks:
            rank.start()
        running = {rank.sentinel: rank for rank in ranks}
        while running:
            for ready in wait([results, *running]):
                if ready is results:
                    result = pickle.loads(results.recv_bytes())
                else:
                    running.pop(ready).join()  # type: ignore[call-overload,arg-type]
            _raise_any_failure(ranks, first, failures)
        return pickle.loads(results.recv_bytes()) if results.poll() else result
    finally:
        for rank in ranks:
            if rank.is_alive():
                rank.kill()
                rank.join()


def _raise_any_failure(ranks: list[Any], first: int, failures: Failures) -> None:
    failed = {first + local: rank.exitcode for local, rank in enumerate(ranks) if rank.exitcode}
    if not failed:
        return
    if _INTERRUPTED in failed.values():
        raise KeyboardInterrupt
    number, status = min(failed.items(), key=lambda failure: failure[1])  # a signal is a cause, and not an effect
    if status < 0:
        raise SepnetError(f"rank {number} was killed by {signal.Signals(-status).name}; was it out of memory?")
    raise SepnetError(failures.cause() or f"rank {number} ended with status {status}")


def _be_a_rank(
    rank: int, variables: dict[str, str], run: Callable, config: dict, threads: int, failures: Failures, results: Any
) -> None:
    os.environ.update(variables)
    torch.set_num_threads(threads)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    threading.Thread(target=_end_with_the_parent, daemon=True).start()
    try:
        with failures.shared(rank):
            result = run(OmegaConf.create(config))
    except (KeyboardInterrupt, SystemExit):  # Lightning turns the first into the second
        sys.exit(_INTERRUPTED)
    except SepnetError:
        sys.exit(1)
    if variables["LOCAL_RANK"] == "0":
        results.send_bytes(pickle.dumps(result))
    if torch.distributed.is_initialized():
        torch.distributed.destroy_process_group()


def _end_with_the_parent() -> None:
    parent = multiprocessing.parent_process()
    if parent:
        parent.join()
        os._exit(1)
