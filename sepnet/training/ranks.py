"""Start the other DDP processes of one machine.

Lightning would run the command line again for each, which inside a sweep would run the whole sweep.
"""

import functools
import multiprocessing
import os
import sys
from collections.abc import Callable
from typing import TypeVar
from unittest.mock import patch

import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from omegaconf import DictConfig, OmegaConf

from sepnet.config_values import plain
from sepnet.errors import SepnetError
from sepnet.quoting import escape_interpolation

Result = TypeVar("Result")


def on_every_rank(run: Callable[[DictConfig], Result]) -> Callable[[DictConfig], Result]:
    """Make `run(config)` the first of `trainer.devices` ranks, unless Slurm or torchrun has started them."""

    @functools.wraps(run)
    def first_rank(config: DictConfig) -> Result:
        count = _local_ranks(config.trainer)
        if count < 2 or "LOCAL_RANK" in os.environ or int(os.environ.get("SLURM_NTASKS", 1)) > 1:
            return run(config)
        meeting = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(find_free_network_port()), "LOCAL_RANK": "0"}
        threads, context = torch.get_num_threads(), multiprocessing.get_context("spawn")
        work = first_rank, escape_interpolation(plain(config)), max(1, threads // count)
        others = [context.Process(target=_other_rank, args=(rank, *work)) for rank in range(1, count)]
        # Under this job name Lightning leaves a one-task Slurm job's processes to us.
        with patch.dict(os.environ, meeting, SLURM_JOB_NAME="interactive"):
            try:
                torch.set_num_threads(work[2])
                for other in others:
                    other.start()
                result = run(config)
                for other in others:
                    other.join()
                return result
            finally:
                for other in others:
                    if other.is_alive():
                        other.kill()
                torch.set_num_threads(threads)
                if torch.distributed.is_initialized():
                    torch.distributed.destroy_process_group()

    return first_rank


def _local_ranks(trainer: DictConfig) -> int:
    devices = plain(trainer.devices)
    if devices in ("auto", -1):
        return 1 if trainer.accelerator == "cpu" else torch.cuda.device_count()
    return len(devices) if isinstance(devices, list) else devices if isinstance(devices, int) else 1


def _other_rank(rank: int, run: Callable[[DictConfig], object], config: dict, threads: int) -> None:
    os.environ["LOCAL_RANK"] = str(rank)
    torch.set_num_threads(threads)
    try:
        run(OmegaConf.create(config))
    except SepnetError as error:
        sys.exit(f"sepnet: error on rank {rank}: {error}")
    except KeyboardInterrupt:
        sys.exit(130)
