"""Run a job on every recording, on any number of devices, and resume it if it was killed."""

import platform
import shutil
import threading
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from rppg_torch._files import PRIVATE_FOLDER, PathLike, check_folder, remove, scratch_folder
from rppg_torch._outputs import FILES, UNFINISHED, Output
from rppg_torch._version import __version__
from rppg_torch.errors import UsageError
from rppg_torch.extraction import Progress
from rppg_torch.methods.own import put_back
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
    overwrite: bool,
    inputs: Iterable[Any],
    progress: Progress | None,
) -> Summary:
    """The job's summary. Its files go into `out`, and so does the checkpoint while it runs.

    `inputs` are the paths that it reads, none of which it may replace.
    """
    preparation.cache.create()
    check_out(out, options)
    names = [*FILES[job.command], *job.more_files]
    output = None if out is None else Output(job.command, out, names, inputs=inputs, overwrite=overwrite)

    from rppg_torch.running.launch import quiet_trainer
    from rppg_torch.running.module import JobModule, RecordingData

    with (
        quiet_trainer(options) as trainer,
        _checkpoint(output, len(preparation), options) as checkpoint,
    ):
        with _watching(checkpoint, progress), put_back(job.estimators.values()):
            data = RecordingData(preparation, options)
            trainer.predict(JobModule(job, checkpoint), datamodule=data, return_predictions=False)
        trainer.strategy.barrier()
        summary = job.summarise(checkpoint)
        trainer.strategy.barrier()
        if output and trainer.is_global_zero:
            draft = draft_of(output.folder, job.command)
            job.write(summary, checkpoint, draft)
            output.replace_with(draft, (one.recording for one in checkpoint for _ in one.succeeded))
            shutil.rmtree(checkpoint.folder)
        trainer.strategy.barrier()  # a launcher ends every process once one exits with an error code
    return summary


def draft_of(out: Path, command: str) -> Path:
    """The folder in which a run's files wait until all of them are written."""
    return out.absolute() / UNFINISHED / f"{command}.draft"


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
def _checkpoint(output: Output | None, size: int, options: RunOptions) -> Iterator[Checkpoint]:
    """The first process holds `out` for all. The others wait for it before they write anything."""
    from rppg_torch.running.strategies import cluster

    with ExitStack() as stack:
        if output is None:
            folder = stack.enter_context(scratch_folder())
        else:
            draft, launcher = draft_of(output.folder, output.command), cluster(options)
            folder = draft.parent
            if launcher is None or launcher.global_rank() == 0:
                stack.enter_context(output.locked())
                output.check()  # another run may just have ended
                if other := next((one for one in folder.glob("*.draft") if one != draft), None):
                    if not output.overwrite:
                        raise UsageError(
                            f"{output.folder} holds an unfinished run of `{other.stem}`. Finish it, choose "
                            "another out, or add --overwrite."
                        )
                    shutil.rmtree(folder)
                folder.mkdir(PRIVATE_FOLDER, exist_ok=True)
                draft.mkdir(exist_ok=True)
                remove(
                    [
                        *draft.rglob(".*.part.*"),
                        *folder.glob(".*.part.*"),
                        *filter(Path.is_file, draft.iterdir()),
                    ]
                )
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
