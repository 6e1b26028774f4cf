"""Keep an earlier run's files whole, and out of the way, until the run that replaces them has ended."""

from collections.abc import Iterable
from pathlib import Path

from rppg_torch._outputs import UNFINISHED, files_of, is_own
from rppg_torch.errors import UsageError

_EARLIER = f"{UNFINISHED}/earlier"


def set_aside(folder: Path, command: str, more: Iterable[Path] = ()) -> None:
    """Move a command's own files, and `more`, to where they go with the checkpoint. The summary is first."""
    own = [folder / name for name in files_of(command) if is_own(folder / name, command)]
    for path in (*own, *more):
        target = folder / _EARLIER / path.relative_to(folder)
        try:
            target.parent.mkdir(parents=True, exist_ok=True)
            path.replace(target)
        except OSError as error:
            raise UsageError(f"Cannot replace {path}: {error.strerror or error}.") from None
