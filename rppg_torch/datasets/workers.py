"""Go through a torch dataset in worker processes, one item at a time."""

import multiprocessing
import os
import sys
from collections.abc import Sequence
from pathlib import Path
from typing import Any, TypeVar

import cv2
import torch
from torch.utils.data import DataLoader, Dataset

_MOST_WORKERS = 8
_CORES_PER_WORKER = 2  # decoding has a thread of its own

_T = TypeVar("_T")


def in_workers(
    items: Dataset[_T], indices: Sequence[Any], workers: int | None, *, devices: int = 1
) -> DataLoader[_T]:
    """The items at `indices`, in order. A worker takes one at a time, so that all stay busy.

    With `workers` of `None`, there are as many as the cores allow to each of `devices` processes.
    """
    workers = min(_usual_workers(devices) if workers is None else workers, len(indices))
    return DataLoader(
        items,
        batch_size=None,
        sampler=indices,
        num_workers=workers,
        multiprocessing_context=_start_method() if workers else None,
        collate_fn=_unchanged,
        worker_init_fn=_one_thread,
        generator=torch.Generator(),  # or it would draw from the caller's random numbers
    )


def _usual_workers(devices: int) -> int:
    if multiprocessing.current_process().daemon or not (_start_method() == "fork" or _main_is_guarded()):
        return 0
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1
    workers = min(cores // devices // _CORES_PER_WORKER, _MOST_WORKERS)
    return workers if workers > 1 else 0


def _start_method() -> str:
    return multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]


def _main_is_guarded() -> bool:
    """Whether a worker can safely import the main script, as it does under `spawn` and `forkserver`.

    The command can be imported, and so can a script that has already started this process.
    """
    script = Path(sys.argv[0])
    is_command = script.stem == "rppg-torch" or script.parts[-2:] == ("rppg_torch", "__main__.py")
    return is_command or multiprocessing.parent_process() is not None


def _unchanged(item: Any) -> Any:
    return item


def _one_thread(worker: int) -> None:
    cv2.setNumThreads(0)
