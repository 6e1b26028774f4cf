"""Write files so that nothing is lost, and users' text stays text."""

import csv
import errno
import json
import math
import os
import re
import shutil
import signal
import stat
import tempfile
import threading
import time
import uuid
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

from rppg_torch.errors import InputError, UsageError

PathLike = str | os.PathLike[str]

# A spreadsheet skips blanks of any kind, and takes the full-width forms of these marks too.
_FORMULA = re.compile(r"[\s\x00-\x1f\u200b\ufeff]*[-=+@\t\r\n\uff0b\uff0d\uff1d\uff20]")
_NEGATIVE_NUMBER = re.compile(r"-\d*\.?\d+([eE][-+]?\d+)?")
_RETRIES_S = (0.02, 0.05, 0.1, 0.3, 0.5)

PRIVATE_FILE, PRIVATE_FOLDER = 0o600, 0o700
"""The modes that admit the owner alone."""

_cleanups: dict[object, tuple[int, Callable[[], object]]] = {}  # each with its process, since forks copy them


@contextmanager
def cleaning_up(action: Callable[[], object]) -> Iterator[None]:
    """Run `action` when the block ends, even if SIGTERM ends it. A program's own handler is left alone.

    Only the main thread can catch a signal, so the blocks of other threads need one of its own around them.
    """
    key, handler = object(), signal.getsignal(signal.SIGTERM)
    catches = threading.current_thread() is threading.main_thread() and handler in (signal.SIG_DFL, terminate)
    _cleanups[key] = os.getpid(), action
    if catches:
        signal.signal(signal.SIGTERM, terminate)
    try:
        yield
    finally:
        try:
            action()
        finally:
            del _cleanups[key]
            if catches:
                signal.signal(signal.SIGTERM, handler)


def terminate(number: int, frame: object) -> None:
    """A handler of signals, which does all pending cleaning up and then lets the signal end the process."""
    signal.signal(number, signal.SIG_IGN)
    for process, action in reversed(list(_cleanups.values())):
        if process == os.getpid():
            with suppress(OSError):
                action()
    signal.signal(number, signal.SIG_DFL)
    signal.raise_signal(number)
    os._exit(128 + number)  # a container's first process ignores the signal


@contextmanager
def atomic_path(path: PathLike) -> Iterator[Path]:
    """Yield a scratch path with the same suffix, and move it onto `path` if the block succeeds."""
    target = Path(path)
    scratch = target.parent / f".{uuid.uuid4().hex}.part{target.suffix}"
    try:
        target.parent.mkdir(parents=True, exist_ok=True)
        with cleaning_up(lambda: scratch.unlink(missing_ok=True)):
            if target.exists():
                scratch.touch(PRIVATE_FILE)
            yield scratch
            _flush(scratch)
            copy_access(target, scratch)
            _replace(scratch, target)
    except OSError as error:
        raise UsageError(f"Cannot write {target}: {error.strerror or error}.") from None


@contextmanager
def unless_there(path: Path) -> Iterator[None]:
    """Let the writing of a file fail if another worker has written it, and on Windows may hold it open."""
    try:
        yield
    except UsageError:
        if not path.is_file():
            raise


@contextmanager
def scratch_folder() -> Iterator[Path]:
    """A private temporary folder, which goes when the block ends."""
    folder = Path(tempfile.mkdtemp(prefix="rppg-torch-"))
    with cleaning_up(lambda: shutil.rmtree(folder, ignore_errors=True)):
        yield folder


def copy_access(old: Path, new: Path) -> None:
    """Give a file the mode and the group of the one that it replaces, so that nobody gains access."""
    if not old.is_file():
        return
    status = old.stat()
    mode = stat.S_IMODE(status.st_mode)
    if new.stat().st_gid != status.st_gid:
        try:
            os.chown(new, -1, status.st_gid)
        except PermissionError:
            mode &= ~stat.S_IRWXG
    with suppress(PermissionError):  # some shared file systems have no modes
        new.chmod(mode)


def _flush(path: Path) -> None:
    """Without this, a loss of power soon after the rename can leave a file of zeros under the true name."""
    with path.open("rb+") as file:
        try:
            os.fsync(file.fileno())
        except OSError as error:
            if error.errno not in (errno.EINVAL, errno.ENOTSUP):  # some shared file systems cannot
                raise


def _replace(scratch: Path, target: Path) -> None:
    """Windows refuses while another process has the target open, which a reader soon no longer has."""
    for wait_s in _RETRIES_S:
        with suppress(PermissionError):
            scratch.replace(target)
            return
        time.sleep(wait_s)
    scratch.replace(target)


def check_folder(folder: PathLike) -> None:
    """Raise now, before any long work, unless files can be written into `folder`."""
    nearest = next(
        path for path in (Path(folder).absolute(), *Path(folder).absolute().parents) if path.exists()
    )
    if not nearest.is_dir() or not os.access(nearest, os.W_OK):
        raise UsageError(f"Cannot write into {folder}: {nearest} is not a folder that can be written to.")


def remove(paths: Iterable[Path]) -> None:
    """Delete those of some files that exist, in order."""
    for path in paths:
        try:
            path.unlink(missing_ok=True)
        except OSError as error:
            raise UsageError(f"Cannot replace {path}: {error.strerror or error}.") from None


def write_text(path: PathLike, text: str) -> None:
    with atomic_path(path) as scratch:
        scratch.write_text(text, encoding="utf-8", errors="backslashreplace")


def write_csv(path: PathLike, header: Sequence[str], rows: Iterable[Sequence[Any]]) -> None:
    """Write a table. Missing values are empty, and no text can run as a spreadsheet formula."""
    with (
        atomic_path(path) as scratch,
        scratch.open("w", encoding="utf-8", errors="backslashreplace", newline="") as file,
    ):
        writer = csv.writer(file)
        writer.writerow(map(_cell, header))
        writer.writerows(map(_cell, row) for row in rows)


def to_json(value: Any, *, indent: int | None = None) -> str:
    """Strict JSON, in which whatever is not finite is `null`."""
    return json.dumps(_finite(value), indent=indent, allow_nan=False)


def check_format(found: object, newest: int, source: PathLike) -> None:
    """Raise unless a stored file's `format` number is one that this version reads."""
    if isinstance(found, bool) or not isinstance(found, int) or found < 1:
        raise InputError(f"{source} has no valid format number (found {found!r:.40}).")
    if found > newest:
        raise InputError(f"{source} has format {found}, and this version reads up to {newest}. Upgrade it.")


def _cell(value: Any) -> Any:
    if isinstance(value, str) and _FORMULA.match(value) and not _NEGATIVE_NUMBER.fullmatch(value):
        return f"'{value}"
    return _finite(value)


def _finite(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
