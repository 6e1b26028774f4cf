"""The one rule by which every command writes.

A command replaces only its own untouched output, and only once the new one is whole. It knows its own by a
hidden record, which it leaves beside the output with each file's checksum. Anything else that is in the way
needs `overwrite`, and an input is never replaced.
"""

import hashlib
import json
import logging
import os
import re
import shutil
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from itertools import count
from pathlib import Path
from typing import Any, NamedTuple

from rppg_torch._files import PRIVATE_FOLDER, PathLike, check_folder, cleaning_up, copy_access, write_text
from rppg_torch.errors import UsageError

FORMAT = 1

UNFINISHED = ".unfinished"
"""The folder, in `out`, from which a killed `measure` or `evaluate` resumes."""

FILES = {
    "fit": ("result.json", "rates.csv", "pulse.csv", "report.html", "trends.csv"),
    "measure": ("summary.json", "recordings.csv", "windows.csv", "beats.csv", "report.html", "trends.csv"),
    "evaluate": ("summary.json", "recordings.csv", "windows.csv", "table.md", "table.tex", "report.html"),
}
"""What these commands always write into their folder. The first file says that a run is whole."""

# A folder may have no record: a release up to 0.3.0 wrote it, or it was copied without its hidden files.
# Its command is then known by how one file starts, and these are all the files that may belong to it.
_OPENINGS = {
    "fit": ("result.json", rb'\{"format": \d+, "method"'),
    "measure": ("summary.json", rb'\{\s*"format": \d+,\s*"counts"'),
    "evaluate": ("summary.json", rb'\{\s*"format": \d+,\s*"methods"'),
    "simulate": ("manifest.csv", rb"recording,video,subject,ppg,beats,condition,melanin,format"),
    "demo": (".demo", rb"The clip here is simulated"),
}
_OPENING_BYTES = 100
_OF_A_KILLED_RUN = f"{UNFINISHED}/earlier/**/*"
_MORE_FILES = {
    "measure": (
        "events.csv",
        "plotly.min.js",
        "results/*/result.json",
        "results/*/report.html",
        "results/.faces/*",
        _OF_A_KILLED_RUN,
    ),
    "evaluate": (_OF_A_KILLED_RUN,),
}
_PATIENCE_S = 30.0  # for another run to finish writing, so that the work of this one is not lost


class _Record(NamedTuple):
    """What a run wrote. `checksums` are by each file's name, and are `None` where they are not known."""

    command: str
    checksums: dict[str, str | None]
    covers: dict[str, int]


class Output:
    """The files that one run of a command writes. Making it refuses, before any work, if one is in the way.

    Args:
        command: Its name.
        folder: Where the files go. It need not exist.
        names: Their paths from there. The first one is put in place last, and names the record and the lock.
        inputs: All that the run reads. Those that are no paths are ignored.
        overwrite: Whether to replace a file that is not this command's untouched output.
    """

    def __init__(
        self,
        command: str,
        folder: PathLike,
        names: Sequence[str],
        *,
        inputs: Iterable[Any] = (),
        overwrite: bool = False,
    ) -> None:
        self.command, self.folder, self.names, self.overwrite = command, Path(folder), names, overwrite
        self._inputs = {_identity(one): one for one in inputs if isinstance(one, str | os.PathLike)}
        self._inputs.pop(None, None)
        check_folder(folder)
        self.check()

    @classmethod
    def file(cls, command: str, path: PathLike, *, inputs: Iterable[Any], overwrite: bool) -> "Output":
        """An output of one file."""
        return cls(command, Path(path).parent, [Path(path).name], inputs=inputs, overwrite=overwrite)

    def check(self) -> None:
        """Raise if a file is in the way."""
        self._displaced(self.names, self._earlier())

    @contextmanager
    def writing(self, covers: Iterable[str] = ()) -> Iterator[Path]:
        """Yield an empty folder to write the files into, and `replace_with` them if the block succeeds."""
        draft = self._hidden("part")
        with self.locked(_PATIENCE_S), cleaning_up(lambda: shutil.rmtree(draft, ignore_errors=True)):
            shutil.rmtree(draft, ignore_errors=True)  # that of a run which was killed outright
            with self._writable():
                draft.mkdir(PRIVATE_FOLDER)
            try:
                yield draft
            except UsageError as error:
                raise UsageError(str(error).replace(str(draft), str(self.folder))) from None
            self.replace_with(draft, covers)

    @contextmanager
    def locked(self, patience_s: float = 0.0) -> Iterator[None]:
        """Keep other runs out. The lock goes with its process, so a kill leaves none in the way."""
        import filelock  # slow to import

        path = self._hidden("lock")

        def tidy() -> None:
            with suppress(OSError):  # Windows keeps a file that is open
                path.unlink()

        with ExitStack() as stack:
            with self._writable():
                self.folder.mkdir(parents=True, exist_ok=True)
                try:
                    stack.enter_context(filelock.FileLock(path, timeout=patience_s))
                except filelock.Timeout:
                    raise UsageError(
                        f"Another run is writing into {self.folder}. Wait for it, or choose another out."
                    ) from None
            with cleaning_up(tidy):
                yield

    def replace_with(self, draft: Path, covers: Iterable[str] = ()) -> None:
        """Put every file under `draft` in the place of the earlier output: all of them, or none.

        The earlier files are moved to `earlier-N`. They stay there if deleting them could lose something.

        Args:
            draft: A folder on the same file system.
            covers: A recording's name for each result that the files hold.
        """
        with self._writable():
            new = _Record(self.command, _checksums_under(draft), Counter(covers))
            old = self._earlier()
            displaced = self._displaced([*self.names, *new.checksums], old)
            loss = None if self.overwrite else self._loss(old, new, displaced)

            record = self._hidden("record").name
            write_text(draft / record, json.dumps({"format": FORMAT, **new._asdict()}))
            for name in new.checksums:
                copy_access(self.folder / name, draft / name)
            copy_access(self.folder / self.names[0], draft / record)

            leaving = displaced + [record] * (self.folder / record).exists()
            coming = [record, *sorted(new.checksums, key=lambda name: name == self.names[0])]
            aside = self._new_folder_aside()
            moves = [(self.folder / name, aside / name) for name in leaving]
            moves += [(draft / name, self.folder / name) for name in coming]
            _move_all(moves, aside, keep_aside=bool(loss))
        for name in displaced:
            _remove_empty_folders((self.folder / name).parent, up_to=self.folder)
        if loss:
            logging.getLogger("rppg_torch").warning("The earlier files were moved to %s, %s.", aside, loss)

    def _earlier(self) -> _Record:
        """What the last run wrote here."""
        if record := _read_record(self._hidden("record")):
            return record
        is_one_clip = self.command == "simulate" and self.names[0] != "manifest.csv"
        if is_one_clip or not is_folder_of(self.command, self.folder):
            return _Record(self.command, {}, {})
        patterns = _MORE_FILES.get(self.command, ())
        more = [path for pattern in patterns for path in self.folder.glob(pattern) if path.is_file()]
        not_of_a_fit = [path for path in more if not path.with_name("rates.csv").exists()]
        names = [*self.names, *(path.relative_to(self.folder).as_posix() for path in not_of_a_fit)]
        return _Record(self.command, dict.fromkeys(names), {})

    def _displaced(self, names: Sequence[str], old: _Record) -> list[str]:
        """The files that must make way for `names`. Raises if one of them must be spared."""
        displaced, wanted = [], set(names)
        for name in dict.fromkeys([*names, *old.checksums]):
            path = self.folder / name
            if (identity := _identity(path)) is None:
                continue
            if identity in self._inputs or not path.is_file():
                if name not in wanted:
                    continue
                if identity not in self._inputs:
                    raise UsageError(f"{path} is in the way, and is not a file. Choose another out.")
                raise UsageError(
                    f"{self._inputs[identity]} lies where this run writes, which would replace the input. "
                    "Choose another out."
                )
            if not self.overwrite and (objection := self._objection(name, old)):
                raise UsageError(
                    f"{path} {objection}, and would be lost. Move it, choose another out, or add --overwrite."
                )
            displaced.append(name)
        return displaced

    def _objection(self, name: str, old: _Record) -> str | None:
        """Why a file is not this command's to replace."""
        path = self.folder / name
        with self._writable():
            if not path.stat().st_size:  # as from `tempfile`
                return None
            if name not in old.checksums:
                return f"is not known to have been written by `{self.command}`"
            if old.command != self.command:
                return f"was written by `{old.command}`"
            return None if old.checksums[name] in (None, _checksum(path)) else "has been edited"

    def _loss(self, old: _Record, new: _Record, displaced: Sequence[str]) -> str | None:
        """Why the earlier files are worth keeping."""
        if lacking := list(Counter(old.covers) - Counter(new.covers)):
            more = f" and {len(lacking) - 1} more" if len(lacking) > 1 else ""
            return f"since they hold results for {lacking[0]!r}{more} that this run lacks"
        unknown = (name for name in displaced if name in old.checksums and old.checksums[name] is None)
        if any(_checksum(self.folder / name) != new.checksums.get(name) for name in unknown):
            return "since no record shows that they are unedited"
        return None

    def _new_folder_aside(self) -> Path:
        for number in count(1):
            with suppress(FileExistsError):
                (aside := self.folder / f"earlier-{number}").mkdir(PRIVATE_FOLDER)
                break
        return aside

    def _hidden(self, kind: str) -> Path:
        return _hidden(self.folder / self.names[0], kind)

    @contextmanager
    def _writable(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            where = error.filename or self.folder
            raise UsageError(f"Cannot write {where}: {error.strerror or error}.") from None


def files_written_with(path: Path) -> list[str]:
    """The names of all files of the output whose first file this is."""
    record = _read_record(_hidden(path, "record"))
    return list(record.checksums) if record else []


def is_folder_of(command: str, folder: Path) -> bool:
    """Whether a command of any release has written its results there, or was killed while it did."""
    if command not in _OPENINGS:
        return False
    name, opening = _OPENINGS[command]
    with suppress(OSError):
        if (folder / name).is_file():
            with (folder / name).open("rb") as file:
                return bool(re.match(opening, file.read(_OPENING_BYTES)))
    return (folder / UNFINISHED / command).is_file()


def _move_all(moves: Sequence[tuple[Path, Path]], aside: Path, *, keep_aside: bool) -> None:
    """Rename each file in turn. If that stops halfway, rename them all back."""
    begun: list[tuple[Path, Path]] = []
    is_done = False

    def settle() -> None:
        for source, target in [] if is_done else reversed(begun):
            if not os.path.lexists(source):
                target.replace(source)
        if not (is_done and keep_aside):
            shutil.rmtree(aside, ignore_errors=True)

    with cleaning_up(settle):
        for source, target in moves:
            target.parent.mkdir(parents=True, exist_ok=True)
            begun.append((source, target))
            source.replace(target)
        is_done = True


def _remove_empty_folders(folder: Path, *, up_to: Path) -> None:
    with suppress(OSError):
        while folder != up_to:
            folder.rmdir()
            folder = folder.parent


def _read_record(path: Path) -> _Record | None:
    """`None` if it is missing or damaged, or names a file outside its folder."""
    with suppress(OSError, ValueError, KeyError, TypeError):
        stored = json.loads(path.read_bytes())
        record = _Record(stored["command"], dict(stored["checksums"]), dict(stored["covers"]))
        if not any(Path(name).anchor or ".." in Path(name).parts for name in record.checksums):
            return record
    return None


def _hidden(first: Path, kind: str) -> Path:
    return first.with_name(f".{first.name}.{kind}")


def _checksums_under(folder: Path) -> dict[str, str | None]:
    files = sorted(filter(Path.is_file, folder.rglob("*")))
    return {path.relative_to(folder).as_posix(): _checksum(path) for path in files}


def _checksum(path: Path) -> str:
    with path.open("rb") as file:
        return hashlib.file_digest(file, "sha256").hexdigest()


def _identity(path: PathLike) -> tuple[int, int] | None:
    """The same for all names of one file; `None` if there is no such file."""
    try:
        status = Path(path).expanduser().stat()
    except (OSError, RuntimeError, ValueError):
        return None
    return status.st_dev, status.st_ino
