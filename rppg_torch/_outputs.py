"""Decide where a command may write: never over an input, a user's file, or the work of another run."""

import errno
import os
import re
import sys
import threading
import time
from collections.abc import Collection, Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rppg_torch._files import PathLike, check_folder
from rppg_torch.errors import UsageError

UNFINISHED = ".unfinished"
"""The folder, in `out`, of a run that has not ended. It holds an empty file with its command's name."""

_PAGE = rb'<!doctype html>.*<meta name="generator" content="rppg-torch'
_OPENINGS = {
    "fit": {
        "result.json": rb'\{"format": \d+, "method"',
        "rates.csv": rb"start_s,end_s,rate_bpm,candidate_bpm,",
        "pulse.csv": rb"time_s,value,face,format",
        "report.html": _PAGE,
    },
    "measure": {
        "summary.json": rb'\{\s*"format": \d+,\s*"counts"',
        "recordings.csv": rb"recording,subject,status,rate_bpm,coverage,",
        "windows.csv": rb"recording,subject,start_s,end_s,rate_bpm,candidate_bpm,",
        "beats.csv": rb"recording,subject,beat_s,interval_ms,normal,",
        "events.csv": rb"recording,subject,event,onset,duration,trial_type,status,",
        "report.html": _PAGE,
    },
    "evaluate": {
        "summary.json": rb'\{\s*"format": \d+,\s*"methods"',
        "recordings.csv": rb"recording,subject,method,mae_bpm,",
        "windows.csv": rb"recording,subject,method,start_s,",
        "table.md": rb"\| Method \| MAE",
        "table.tex": rb'% \{"format"',
        "report.html": _PAGE,
    },
}
"""How each file of each command starts, in every release. The first says that a run is whole."""

_HEAD_BYTES = 1024
_LOCK = ".rppg-torch.lock"
_POLL_S = 0.05
_held: set[str] = set()  # a lock of the system's does not keep a process's own threads apart
_held_guard = threading.Lock()


def files_of(command: str) -> list[str]:
    """The names that a command writes into its folder. The first is written last."""
    return list(_OPENINGS[command])


def spare_inputs(targets: Iterable[PathLike], inputs: Iterable[Any]) -> None:
    """Raise if a file that is to be written is an input, under any name. Inputs that are no paths pass."""
    existing = set(map(_identity, targets)) - {None}
    for given in inputs if existing else ():
        if isinstance(given, str | os.PathLike) and _identity(given) in existing:
            raise UsageError(
                f"{given} lies where this run writes, which would replace the input. Choose another out."
            )


def check_out_folder(
    folder: PathLike, command: str, inputs: Iterable[Any], *, but: Collection[str] = ()
) -> None:
    """Raise unless all that `command` would replace in `folder` is its own earlier work.

    Args:
        folder: It need not exist.
        command: `fit`, `measure` or `evaluate`.
        inputs: The paths of all that the command reads.
        but: Those of its files that it will not write this time.
    """
    check_folder(folder)
    names = [name for name in files_of(command) if name not in but]
    spare_inputs((Path(folder, name) for name in names), inputs)
    for other in (other for other in _OPENINGS if other != command):
        marks = (name for name in files_of(other) if name != "report.html")
        if Path(folder, UNFINISHED, other).exists() or any(is_own(Path(folder, n), other) for n in marks):
            raise UsageError(
                f"{folder} holds the results of `{other}`, which those of `{command}` must not mix with. "
                "Choose another out, or delete them."
            )
    for path in (Path(folder, name) for name in names):
        if not is_free(path, command):
            raise in_the_way(path, command)


def in_the_way(path: Path, command: str) -> UsageError:
    return UsageError(
        f"{path} was not written by `{command}`, and would be lost. Choose another out, or move it."
    )


def is_free(path: Path, command: str) -> bool:
    """Whether a command may write a file. One that a loss of power has left empty or all zeros is no loss."""
    return not path.is_dir() and (not _head(path).strip(b"\0") or is_own(path, command))


def is_own(path: Path, command: str) -> bool:
    """Whether a file is the one that `command` writes under that name."""
    return bool(re.match(_OPENINGS[command][path.name], _head(path), re.DOTALL))


@contextmanager
def locked(folder: PathLike, *, patience_s: float = 0.0) -> Iterator[None]:
    """Keep other runs out of a folder. The lock goes with its process, so a kill leaves none in the way."""
    path, deadline = Path(folder, _LOCK).resolve(), time.monotonic() + patience_s
    try:
        path.parent.mkdir(parents=True, exist_ok=True)
        while (descriptor := _take(path)) is None:
            if time.monotonic() >= deadline:
                raise UsageError(f"Another run is writing into {folder}. Wait for it, or choose another out.")
            time.sleep(_POLL_S)
    except OSError as error:
        raise UsageError(f"Cannot write into {folder}: {error.strerror or error}.") from None
    try:
        yield
    finally:
        with _held_guard:
            # POSIX must remove the file while it is locked, and Windows can only once it is closed.
            steps = [path.unlink, lambda: os.close(descriptor)]
            for step in steps[:: -1 if sys.platform == "win32" else 1]:
                with suppress(OSError):
                    step()
            _held.discard(str(path))


def _take(path: Path) -> int | None:
    """The descriptor that holds the lock, or `None` if another run has it."""
    with _held_guard:
        if str(path) in _held:
            return None
        descriptor = os.open(path, os.O_RDWR | os.O_CREAT, 0o666)
        # The last holder may have removed the file since it was opened here.
        if _try_lock(descriptor) and _identity(descriptor) == _identity(path):
            _held.add(str(path))
            return descriptor
        os.close(descriptor)
        return None


def _try_lock(descriptor: int) -> bool:
    """`lockf` and not `flock`, which forked workers would inherit, and keep after their parent is killed."""
    try:
        if sys.platform == "win32":
            import msvcrt

            msvcrt.locking(descriptor, msvcrt.LK_NBLCK, 1)
        else:
            import fcntl

            fcntl.lockf(descriptor, fcntl.LOCK_EX | fcntl.LOCK_NB)
    except OSError as error:
        return error.errno not in (errno.EACCES, errno.EAGAIN)  # a file system with no locks stops no run
    return True


def _identity(file: PathLike | int) -> tuple[int, int] | None:
    try:
        status = os.stat(file if isinstance(file, int) else os.path.expanduser(file))  # noqa: PTH111, PTH116
    except (OSError, ValueError):
        return None
    return status.st_dev, status.st_ino


def _head(path: Path) -> bytes:
    with suppress(OSError):
        if path.is_file():
            with path.open("rb") as file:
                return file.read(_HEAD_BYTES)
    return b""
