"""Prepare recordings in worker processes, and load the next batch while this one runs."""

import multiprocessing
import os
import sys
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import torch
from torch.utils.data import DataLoader

from rppg_torch.evaluation.running.options import RunOptions
from rppg_torch.evaluation.running.preparation import Preparation, Prepared

_MOST_WORKERS = 8
_CORES_PER_WORKER = 2  # decoding has a thread of its own


@dataclass(frozen=True)
class Batches:
    """The recordings at `indices`, in order. Memory holds the batch that was yielded and the next one."""

    preparation: Preparation
    indices: Sequence[int]
    options: RunOptions

    def __len__(self) -> int:
        return -(-len(self.indices) // self.options.batch_size)

    def __iter__(self) -> Iterator[list[Prepared]]:
        prepared, size = iter(loader(self.preparation, self.indices, self.options)), self.options.batch_size
        thread = ThreadPoolExecutor(1, thread_name_prefix="rppg-load")

        def request(first: int) -> list[Future[Prepared]]:
            return [
                thread.submit(lambda: next(prepared).loaded()) for _ in self.indices[first : first + size]
            ]

        try:
            coming = request(0)
            for first in range(0, len(self.indices), size):
                batch = [future.result() for future in coming]
                coming = request(first + size)
                yield batch
        finally:
            thread.shutdown(wait=False, cancel_futures=True)  # Ctrl-C must not wait for a video to be read


def loader(preparation: Preparation, indices: Sequence[int], options: RunOptions) -> DataLoader[Prepared]:
    """Prepare the recordings at `indices` in order. A worker takes one at a time, so that all stay busy."""
    workers = min(
        _usual_workers(options.devices) if options.workers is None else options.workers, len(indices)
    )
    return DataLoader(
        preparation,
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
