"""Set Lightning up for one process, several on this machine, or a cluster, and keep it quiet."""

import logging
import os
import pickle
import signal
import sys
import threading
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from torch import distributed

from rppg_torch._files import scratch_folder, terminate
from rppg_torch.errors import UsageError
from rppg_torch.running.options import RunOptions

_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")

_PATIENCE = timedelta(days=7)  # a process may finish its share long before the others
_SRUN_START = timedelta(minutes=10)  # imports can be slow on a shared file system
_OTHER_START = timedelta(seconds=20)
_LOOPBACK = {"linux": "lo", "win32": "Loopback Pseudo-Interface 1"}.get(sys.platform, "lo0")
_SRUN_ADVICE = "Run the command with `srun`, or ask SLURM for one task and let --devices start the others."


@contextmanager
def quiet_trainer(options: RunOptions, **arguments: Any) -> Iterator[Trainer]:
    """A Trainer that logs nothing and writes nothing. What it changes in this process is put back."""
    environment, levels = dict(os.environ), {name: logging.getLogger(name).level for name in _LOGGERS}
    trainer = None
    try:
        with warnings.catch_warnings(), scratch_folder() as scratch:
            _silence()
            trainer = Trainer(
                accelerator=_accelerator(options),
                devices=options.devices,
                num_nodes=options.nodes,
                **_distribution(options, scratch),
                callbacks=[_StayKillable()],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                inference_mode=False,  # some solvers use autograd inside
                default_root_dir=scratch,
                **arguments,
            )
            yield trainer
    except pickle.PicklingError as error:
        raise UsageError(
            "Other processes import each of your classes by its module's name, so no two of your files may "
            f"share one. Rename a file, or use one device. {error}"
        ) from None
    except SystemExit:
        if trainer is not None and trainer.interrupted:  # Lightning turns Ctrl-C into exit code 1
            raise KeyboardInterrupt from None
        raise
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]


def on_each_device(trainer: Trainer, work: Callable[[torch.device, int, int], None]) -> None:
    """Call `work(device, rank, n_processes)` in every process, with no gradients. It must be picklable."""
    trainer.predict(_Work(work), dataloaders=iter([0]), return_predictions=False)


class _Work(LightningModule):
    """A user's module is no submodule of it, since Lightning would clear its gradients."""

    def __init__(self, work: Callable[[torch.device, int, int], None]) -> None:
        super().__init__()
        self.work = work

    def predict_step(self, batch: int) -> None:
        self.work(self.device, self.global_rank, self.trainer.world_size)


def _accelerator(options: RunOptions) -> str:
    """`auto` never means Apple's MPS, which lacks operations that the methods need in some torch versions."""
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    name = options.accelerator
    if name == "auto":
        name = "cuda" if counts["cuda"] else "cpu"
    present = counts.get(name, max(counts.values()))
    if name != "cpu" and present < options.devices:
        raise UsageError(
            f"This machine has {present} of the {options.devices} GPUs asked for. Use --accelerator cpu, "
            "or fewer --devices."
        )
    return name


class _StayKillable(Callback):
    """Lightning swallows SIGTERM while it predicts, and exits with 0 at it while it trains."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        handler = signal.getsignal(signal.SIGTERM)
        self._handler = terminate if handler == signal.SIG_DFL else handler

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread() and self._handler is not None:
            signal.signal(signal.SIGTERM, self._handler)

    on_train_start = on_predict_start


# --- How several processes find each other ------------------------------------------------------------------


def _distribution(options: RunOptions, scratch: Path) -> dict[str, Any]:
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


def _silence() -> None:
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    warnings.filterwarnings("ignore", message="This DataLoader will create")


class _ThroughStore(DDPStrategy):
    """DDP whose processes meet in a store that a subclass opens."""

    def open_store(self) -> "distributed.Store":
        raise NotImplementedError

    def setup_distributed(self) -> None:
        _silence()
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
