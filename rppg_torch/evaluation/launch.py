"""Set Lightning up for one process, several on this machine, or a cluster, and keep it quiet."""

import logging
import os
import signal
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path
from typing import Any

import cv2
import torch
from lightning.pytorch import Callback, LightningModule, Trainer
from lightning.pytorch.plugins.environments import (
    LightningEnvironment,
    SLURMEnvironment,
    TorchElasticEnvironment,
)
from lightning.pytorch.strategies import DDPStrategy
from torch.utils.data import DataLoader

from rppg_torch.errors import UsageError
from rppg_torch.evaluation.preparation import Preparation, Prepared
from rppg_torch.evaluation.settings import Settings

_LOGGERS = ("lightning", "lightning.pytorch", "lightning.fabric", "lightning.pytorch.utilities.rank_zero")
_PATIENCE = timedelta(days=7)  # a process may finish its share long before the others
_MOST_WORKERS = 8
_CORES_PER_WORKER = 2  # decoding has a thread of its own


@contextmanager
def quiet_trainer(settings: Settings, **options: Any) -> Iterator[Trainer]:
    """A Trainer that logs nothing and writes nothing. What it changes in this process is put back."""
    _check_devices(settings)
    environment, levels = dict(os.environ), {name: logging.getLogger(name).level for name in _LOGGERS}
    trainer = None
    try:
        with warnings.catch_warnings(), tempfile.TemporaryDirectory() as scratch:
            _silence()
            trainer = Trainer(
                accelerator=settings.accelerator,
                devices=settings.devices,
                num_nodes=settings.nodes,
                **_distribution(settings, Path(scratch)),
                callbacks=[_StayKillable()],
                logger=False,
                enable_checkpointing=False,
                enable_progress_bar=False,
                enable_model_summary=False,
                use_distributed_sampler=False,
                inference_mode=False,  # some solvers use autograd inside
                default_root_dir=scratch,
                **options,
            )
            yield trainer
    except SystemExit:
        if trainer is not None and trainer.interrupted:  # Lightning turns Ctrl-C into exit code 1
            raise KeyboardInterrupt from None
        raise
    finally:
        for name, level in levels.items():
            logging.getLogger(name).setLevel(level)
        for name in os.environ.keys() - environment.keys():
            del os.environ[name]


def loader(preparation: Preparation, indices: Sequence[int], settings: Settings) -> DataLoader[Prepared]:
    """Prepare the recordings at `indices`, in order and one at a time, in worker processes."""
    workers = _usual_workers(settings.devices) if settings.workers is None else settings.workers
    return DataLoader(
        preparation,
        batch_size=None,
        sampler=indices,
        num_workers=min(workers, len(indices)),
        collate_fn=_unchanged,
        worker_init_fn=_one_thread,
        generator=torch.Generator(),  # or it would draw from the caller's random numbers
    )


def cluster(settings: Settings) -> SLURMEnvironment | TorchElasticEnvironment | None:
    """The launcher that started this process as one of several, if any did."""
    if settings.devices * settings.nodes == 1:
        return None
    if TorchElasticEnvironment.detect():
        return TorchElasticEnvironment()
    if SLURMEnvironment.detect() and int(os.environ["SLURM_NTASKS"]) > 1:
        return SLURMEnvironment(auto_requeue=False)
    return None


def _distribution(settings: Settings, scratch: Path) -> dict[str, Any]:
    if launcher := cluster(settings):
        if launcher.world_size() != settings.devices * settings.nodes:
            raise UsageError(
                f"{launcher.world_size()} processes were launched, but devices times nodes is "
                f"{settings.devices * settings.nodes}. Start one task for each device."
            )
        return {"strategy": DDPStrategy(cluster_environment=launcher, timeout=_PATIENCE)}
    if settings.nodes > 1:
        raise UsageError("Several nodes need a launcher. Start the command with srun or torchrun.")
    strategy = _LocalProcesses(scratch / "rendezvous") if settings.devices > 1 else "auto"
    return {"strategy": strategy, "plugins": [LightningEnvironment()]}


def _check_devices(settings: Settings) -> None:
    counts = {"cuda": torch.cuda.device_count(), "mps": int(torch.backends.mps.is_available())}
    present = counts.get(settings.accelerator, max(counts.values()))
    on_cpu = settings.accelerator == "cpu" or (settings.accelerator == "auto" and not present)
    if not on_cpu and present < settings.devices:
        raise UsageError(
            f"This machine has {present} of the {settings.devices} GPUs asked for. Use --accelerator cpu, "
            "or fewer --devices."
        )


class _LocalProcesses(DDPStrategy):
    """DDP in spawned processes. They meet through a file and talk on loopback, so no outside port opens."""

    def __init__(self, rendezvous: Path) -> None:
        super().__init__(start_method="spawn", timeout=_PATIENCE)
        self._rendezvous = rendezvous

    def setup_distributed(self) -> None:
        _silence()
        os.environ.setdefault("GLOO_SOCKET_IFNAME", "lo0" if sys.platform == "darwin" else "lo")
        self.set_world_ranks()
        torch.distributed.init_process_group(
            "nccl" if self.root_device.type == "cuda" else "gloo",
            init_method=self._rendezvous.as_uri(),
            rank=self.global_rank,
            world_size=self.world_size,
            timeout=_PATIENCE,
        )
        super().setup_distributed()


class _StayKillable(Callback):
    """Lightning swallows SIGTERM while it predicts, and exits with 0 at it while it trains."""

    def setup(self, trainer: Trainer, pl_module: LightningModule, stage: str) -> None:
        self._handler = signal.getsignal(signal.SIGTERM)

    def on_predict_start(self, trainer: Trainer, pl_module: LightningModule) -> None:
        if threading.current_thread() is threading.main_thread() and self._handler is not None:
            signal.signal(signal.SIGTERM, self._handler)

    on_train_start = on_predict_start


def _silence() -> None:
    for name in _LOGGERS:
        logging.getLogger(name).setLevel(logging.ERROR)
    warnings.filterwarnings("ignore", module="lightning")
    warnings.filterwarnings("ignore", message="This DataLoader will create")


def _usual_workers(devices: int) -> int:
    """None unless processes fork, since a spawned one would run an unguarded script again."""
    if sys.platform != "linux" or torch.multiprocessing.get_all_start_methods()[0] != "fork":
        return 0
    workers = min(len(os.sched_getaffinity(0)) // devices // _CORES_PER_WORKER, _MOST_WORKERS)
    return workers if workers > 1 else 0


def _unchanged(item: Any) -> Any:
    return item


def _one_thread(worker: int) -> None:
    cv2.setNumThreads(0)
