"""Decode on a second thread while the first one tracks."""

import itertools
from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import ThreadPoolExecutor

from rppg_torch.inputs.frame import Frame

_BATCH_PIXELS = 4_000_000  # frames cross threads in batches, since each crossing costs a wake-up
_MAX_BATCH = 16
_BATCHES_AHEAD = 4


def prefetch(frames: Iterator[Frame]) -> Generator[Frame, None, None]:
    """Yield `frames`, reading a bounded number ahead. Once this is closed, nothing is reading them."""

    def read_batch() -> list[Frame]:
        batch = list(itertools.islice(frames, 1))
        size = min(_BATCH_PIXELS // (batch[0].width * batch[0].height), _MAX_BATCH) if batch else 0
        return [*batch, *itertools.islice(frames, size)]

    reader = ThreadPoolExecutor(1, thread_name_prefix="rppg-decode")
    try:
        pending = deque(reader.submit(read_batch) for _ in range(_BATCHES_AHEAD))
        while batch := pending.popleft().result():
            pending.append(reader.submit(read_batch))
            yield from batch
    finally:
        reader.shutdown(cancel_futures=True)
