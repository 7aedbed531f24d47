"""Who started this process, and where its ranks meet."""

import os

import torch
from lightning.fabric.plugins.environments.lightning import find_free_network_port
from lightning.pytorch.plugins.environments import (
    ClusterEnvironment,
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from omegaconf import DictConfig

from sepnet.config.devices import wanted_devices
from sepnet.validation.errors import require

_SPECIAL_STEPS = 0xFFFFFFF0  # from here on, Slurm's step numbers stand for a batch script or an interactive shell


class _Srun(SLURMEnvironment):
    def __init__(self) -> None:
        super().__init__(auto_requeue=False)  # submitit requeues a pre-empted job; Lightning must not as well

    @staticmethod
    def _validate_srun_variables() -> None:
        """Lightning would refuse `srun --ntasks`; `has_a_task_for_each_rank` checks the numbers themselves."""


def accelerator(trainer: DictConfig) -> str:
    """Lightning's `auto` would take a Mac's GPU, which has no float64."""
    return ("cuda" if torch.cuda.is_available() else "cpu") if trainer.accelerator == "auto" else trainer.accelerator


def local_ranks(trainer: DictConfig) -> int:
    devices = wanted_devices(trainer.devices)
    if devices is None:
        return 1 if accelerator(trainer) == "cpu" else torch.cuda.device_count()
    return len(devices) if isinstance(devices, list) else devices if isinstance(devices, int) else 1


def slurm_step() -> str | None:
    """A name for the srun that started several tasks, this among them. salloc and sbatch alone start only one."""
    job, step = os.environ.get("SLURM_JOB_ID"), int(os.environ.get("SLURM_STEP_ID", _SPECIAL_STEPS))
    is_shared = step < _SPECIAL_STEPS and _tasks() > 1
    return f"{job}.{step}.{os.environ.get('SLURM_RESTART_COUNT', 0)}" if is_shared else None


def has_a_task_for_each_rank(trainer: DictConfig) -> bool:
    """False also where srun has started one task a node, each of which then starts that node's ranks."""
    if not slurm_step():
        return False
    devices, nodes = local_ranks(trainer), int(os.environ.get("SLURM_STEP_NUM_NODES", 1))
    require(
        nodes == trainer.num_nodes and _tasks() in (nodes, nodes * devices),
        f"srun started {_tasks()} tasks on {nodes} nodes, but trainer.devices={devices} and trainer.num_nodes="
        f"{trainer.num_nodes}; use srun --nodes={trainer.num_nodes} --ntasks-per-node={devices}",
    )
    return _tasks() == nodes * devices


def meeting_place(trainer: DictConfig) -> dict[str, str]:
    """The variables by which Lightning's ranks find each other. Those that the user has set stand."""
    given = {name: os.environ[name] for name in ("MASTER_ADDR", "MASTER_PORT", "NODE_RANK") if name in os.environ}
    if trainer.num_nodes == 1:
        return {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(find_free_network_port()), **given, "NODE_RANK": "0"}
    if slurm_step():
        slurm = _Srun()
        return {
            "MASTER_ADDR": slurm.main_address,
            "MASTER_PORT": str(slurm.main_port),
            "NODE_RANK": str(slurm.node_rank()),
        }
    require(
        len(given) == 3,
        f"trainer.num_nodes={trainer.num_nodes} needs the command on each node: start it with srun or torchrun, or "
        "set MASTER_ADDR, MASTER_PORT and NODE_RANK",
    )
    return given


def environment(trainer: DictConfig) -> ClusterEnvironment:
    """Left to itself, Lightning takes any Slurm allocation for an srun."""
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if "LOCAL_RANK" not in os.environ and local_ranks(trainer) * trainer.num_nodes > 1 and slurm_step():
        return _Srun()
    return LightningEnvironment()


def _tasks() -> int:
    return int(os.environ.get("SLURM_STEP_NUM_TASKS", 1))
