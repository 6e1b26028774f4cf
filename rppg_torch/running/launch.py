"""Set Lightning up for one process, several on this machine, or a cluster, and keep it quiet."""

import logging
import os
import pickle
import signal
import threading
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import torch
from lightning.pytorch import Callback, LightningModule, Trainer

from rppg_torch._files import scratch_folder, terminate
from rppg_torch.errors import UsageError
from rppg_torch.running.options import RunOptions
from rppg_torch.running.strategies import LOGGERS, distribution, silence


@contextmanager
def quiet_trainer(options: RunOptions, **arguments: Any) -> Iterator[Trainer]:
    """A Trainer that logs nothing and writes nothing. What it changes in this process is put back."""
    environment, levels = dict(os.environ), {name: logging.getLogger(name).level for name in LOGGERS}
    trainer = None
    try:
        with warnings.catch_warnings(), scratch_folder() as scratch:
            silence()
            trainer = Trainer(
                accelerator=_accelerator(options),
                devices=options.devices,
                num_nodes=options.nodes,
                **distribution(options, scratch),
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
