"""Run a job on every recording, on any number of devices, and resume it if it was killed."""

import platform
import shutil
import tempfile
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from rppg_torch._files import PathLike, check_folder, write_text
from rppg_torch._outputs import UNFINISHED, check_out_folder, locked
from rppg_torch._version import __version__
from rppg_torch.datasets.cache.networks import keeping_outputs
from rppg_torch.errors import UsageError
from rppg_torch.extraction import Progress
from rppg_torch.methods._own import put_back
from rppg_torch.running.checkpoint import Checkpoint
from rppg_torch.running.job import Job, Summary
from rppg_torch.running.options import RunOptions
from rppg_torch.running.preparation import Preparation

_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "av", "cv2")
_POLL_S = 0.5


def run_job(
    job: Job[Summary],
    preparation: Preparation,
    options: RunOptions,
    *,
    out: PathLike | None,
    inputs: Iterable[Any],
    progress: Progress | None,
) -> Summary:
    """The job's summary. Its files go into `out`, and so does the checkpoint while it runs.

    `inputs` are the paths that it reads, none of which it may replace.
    """
    check_folder(preparation.cache.folder)
    check_out(out, options)
    if out is not None:
        check_out_folder(out, job.command, inputs, but=job.unwritten)

    from rppg_torch.running.launch import quiet_trainer
    from rppg_torch.running.module import JobModule, RecordingData

    with quiet_trainer(options) as trainer, _checkpoint(job, out, len(preparation), options) as checkpoint:
        estimators = job.estimators.values()
        with (
            _watching(checkpoint, progress),
            put_back(estimators),
            keeping_outputs(job.estimators, preparation.cache, job.warnings),
        ):
            data = RecordingData(preparation, options)
            trainer.predict(JobModule(job, checkpoint), datamodule=data, return_predictions=False)
        trainer.strategy.barrier()
        summary = job.summarise(checkpoint)
        trainer.strategy.barrier()
        if out is not None and trainer.is_global_zero:
            job.write(summary, checkpoint, Path(out))
            shutil.rmtree(checkpoint.folder)
        trainer.strategy.barrier()  # a launcher ends every process once one exits with an error code
    return summary


def check_out(out: PathLike | None, options: RunOptions) -> None:
    """Raise now, before any long work, unless every process can write its results."""
    from rppg_torch.running.strategies import cluster

    if out is not None:
        check_folder(Path(out, UNFINISHED))
    elif cluster(options):
        raise UsageError("Under srun or torchrun, give `out`: a folder that every node can see.")


def versions() -> dict[str, str]:
    """Those of this package, and of the libraries that its results depend on."""
    libraries = {name: str(import_module(name).__version__) for name in _LIBRARIES}
    return {"rppg-torch": __version__, "python": platform.python_version(), **libraries}


@contextmanager
def _checkpoint(job: Job[Any], out: PathLike | None, size: int, options: RunOptions) -> Iterator[Checkpoint]:
    """The first process holds `out` for all. The others wait for it before they write anything."""
    from rppg_torch.running.strategies import cluster

    with ExitStack() as stack:
        if out is None:
            folder = Path(stack.enter_context(tempfile.TemporaryDirectory()))
        else:
            folder, launcher = Path(out, UNFINISHED).absolute(), cluster(options)
            if launcher is None or launcher.global_rank() == 0:
                stack.enter_context(locked(out))
                check_out_folder(out, job.command, (), but=job.unwritten)  # another run may just have ended
                job.begin(Path(out))
                write_text(folder / job.command, "")
        yield Checkpoint(folder, size)


@contextmanager
def _watching(checkpoint: Checkpoint, progress: Progress | None) -> Iterator[None]:
    """Report progress from the checkpoint, which is the one thing that every process shares."""
    if progress is None:
        yield
        return
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_POLL_S):
            progress(checkpoint.count(), checkpoint.size)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    progress(checkpoint.size, checkpoint.size)
