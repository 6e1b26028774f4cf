"""How several processes find each other, on one machine or under a launcher."""

import logging
import os
import sys
import warnings
from datetime import timedelta
from pathlib import Path
from typing import Any

from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from torch import distributed

from rppg_torch.errors import UsageError
from rppg_torch.running.options import RunOptions

LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")

_PATIENCE = timedelta(days=7)  # a process may finish its share long before the others
_SRUN_START = timedelta(minutes=10)  # imports can be slow on a shared file system
_OTHER_START = timedelta(seconds=20)
_LOOPBACK = {"linux": "lo", "win32": "Loopback Pseudo-Interface 1"}.get(sys.platform, "lo0")
_SRUN_ADVICE = "Run the command with `srun`, or ask SLURM for one task and let --devices start the others."


def distribution(options: RunOptions, scratch: Path) -> dict[str, Any]:
    """The Trainer's `strategy` and `plugins`."""
    if launcher := cluster(options):
        if launcher.world_size() != options.devices * options.nodes:
            raise UsageError(
                f"{launcher.world_size()} processes were launched, but devices times nodes is "
                f"{options.devices * options.nodes}. Start one task for each device."
            )
        kind = _SlurmTasks if isinstance(launcher, SLURMEnvironment) else DDPStrategy
        return {"strategy": kind(cluster_environment=launcher, timeout=_PATIENCE)}
    if options.nodes > 1:
        raise UsageError("Several nodes need a launcher. Start the command with srun or torchrun.")
    strategy = _LocalProcesses(scratch / "rendezvous") if options.devices > 1 else "auto"
    return {"strategy": strategy, "plugins": [LightningEnvironment()]}


def cluster(options: RunOptions) -> SLURMEnvironment | TorchElasticEnvironment | None:
    """The launcher that started this process as one of several, if any did."""
    if options.devices * options.nodes == 1:
        return None
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if not SLURMEnvironment.detect() or int(os.environ["SLURM_NTASKS"]) == 1:
        return None
    if not os.environ.keys() >= {"SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"}:
        raise UsageError(f"SLURM_NTASKS is set, but this process is not one of its tasks. {_SRUN_ADVICE}")
    try:
        slurm = SLURMEnvironment(auto_requeue=False)
        slurm.validate_settings(options.devices, options.nodes)
    except (RuntimeError, ValueError) as error:
        raise UsageError(f"{error} {_SRUN_ADVICE}") from None
    return slurm


def silence() -> None:
    for name in LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    warnings.filterwarnings("ignore", message="This DataLoader will create")


class _ThroughStore(DDPStrategy):
    """DDP whose processes meet in a store that a subclass opens."""

    def open_store(self) -> "distributed.Store":
        raise NotImplementedError

    def setup_distributed(self) -> None:
        silence()
        self.set_world_ranks()
        if not distributed.is_initialized():
            distributed.init_process_group(
                "nccl" if self.root_device.type == "cuda" and distributed.is_nccl_available() else "gloo",
                store=self.open_store(),
                rank=self.global_rank,
                world_size=self.world_size,
                timeout=_PATIENCE,
            )
        super().setup_distributed()


class _LocalProcesses(_ThroughStore):
    """Spawned processes. They meet through a file and talk on loopback, so no outside port opens."""

    def __init__(self, rendezvous: Path) -> None:
        super().__init__(start_method="spawn", timeout=_PATIENCE)
        self._rendezvous = rendezvous

    def open_store(self) -> "distributed.Store":
        for backend in ("GLOO", "NCCL"):
            os.environ.setdefault(f"{backend}_SOCKET_IFNAME", _LOOPBACK)
        return distributed.FileStore(str(self._rendezvous), self.world_size)  # a URL would not be decoded


class _SlurmTasks(_ThroughStore):
    """Tasks that give up soon if the others never start.

    A batch script has a task's variables even without `srun`. It lacks only the number of a step, but so do
    the tasks of other launchers, so it is given a short wait rather than none.
    """

    def open_store(self) -> "distributed.Store":
        assert self.cluster_environment is not None
        address, port = self.cluster_environment.main_address, self.cluster_environment.main_port
        wait = _SRUN_START if "SLURM_STEP_ID" in os.environ else _OTHER_START
        try:
            store = distributed.TCPStore(address, port, self.world_size, self.is_global_zero, wait)
        except RuntimeError as error:
            raise UsageError(
                f"SLURM_NTASKS is {self.world_size}, but the tasks did not meet within "
                f"{wait.total_seconds():g} s ({str(error).splitlines()[0].rstrip('.'):.200}). {_SRUN_ADVICE}"
            ) from None
        store.set_timeout(_PATIENCE)
        return store
