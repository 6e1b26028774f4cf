"""Settings of the whole process, which the library leaves alone but a command may choose."""

import gc
from collections.abc import Iterator
from contextlib import contextmanager
from importlib import import_module


@contextmanager
def tuned_for_video() -> Iterator[None]:
    """Suit the process to measuring video, and put it back afterwards.

    The decoder has threads of its own, and the tracker's and the model's arrays are too small to share out,
    so more threads in OpenCV and torch would only compete with it. Importing torch makes many objects
    that are never garbage, so the collector is kept from walking them.
    """
    gc.disable()
    try:
        cv2, torch = import_module("cv2"), import_module("torch")
        import_module("rppg_torch.pipeline")
    finally:
        gc.freeze()
        gc.enable()
    cv2_threads, torch_threads = cv2.getNumThreads(), torch.get_num_threads()
    cv2.setNumThreads(1)
    torch.set_num_threads(1)
    try:
        yield
    finally:
        cv2.setNumThreads(cv2_threads)
        torch.set_num_threads(torch_threads)
