"""Prepare recordings in worker processes, and load the next batch while this one runs."""

from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass

from rppg_torch.datasets.workers import in_workers
from rppg_torch.running.options import RunOptions
from rppg_torch.running.preparation import Preparation, Prepared


@dataclass(frozen=True)
class Batches:
    """The recordings at `indices`, in order. Memory holds the batch that was yielded and the next one."""

    preparation: Preparation
    indices: Sequence[int]
    options: RunOptions

    def __len__(self) -> int:
        return -(-len(self.indices) // self.options.batch_size)

    def __iter__(self) -> Iterator[list[Prepared]]:
        workers, devices, size = self.options.workers, self.options.devices, self.options.batch_size
        prepared = iter(in_workers(self.preparation, self.indices, workers, devices=devices))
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
