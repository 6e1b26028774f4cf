"""What `Clips` and `Segments` share: workers cut each recording into pieces, and failures are named."""

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np
from torch.utils.data import Dataset

from rppg_torch._files import PathLike
from rppg_torch.datasets.discovery import all_under, select
from rppg_torch.datasets.recording import Recording
from rppg_torch.datasets.workers import in_workers
from rppg_torch.errors import InputError, reason_for
from rppg_torch.extraction import Progress


class SkippedWarning(UserWarning):
    """Some recordings gave no item of a dataset."""


@dataclass(frozen=True, eq=False)
class Cut:
    """One recording's pieces. `starts` is `(piece,)`, the number of each one's first sample."""

    name: str
    subject: str
    starts: np.ndarray
    warnings: list[str]


_Item = TypeVar("_Item")
_Cut = TypeVar("_Cut", bound=Cut)


class Pieces(Dataset[_Item], Generic[_Item, _Cut]):
    """The pieces of all recordings, one recording after another.

    Args:
        cut: What a worker does with a recording. If it raises, the recording has failed.
        noun: What messages call a piece.
    """

    def __init__(
        self,
        root: PathLike | Sequence[Recording],
        cut: Callable[[Recording], _Cut],
        noun: str,
        *,
        dataset: str | None,
        only: Mapping[str, Any] | None,
        workers: int | None,
        progress: Progress | None,
    ) -> None:
        self.failed: list[dict[str, str]] = []
        self.warnings: list[str] = []
        self._cuts: list[_Cut] = []
        recordings = select(all_under(root, dataset, self.warnings), only or {})
        for done, found in enumerate(
            in_workers(_Cutter(recordings, cut), range(len(recordings)), workers), 1
        ):
            if isinstance(found, str):
                self.failed.append({"recording": recordings[done - 1].name, "reason": found})
            else:
                self._cuts.append(found)
                self.warnings += [f"{found.name}: {line}" for line in found.warnings]
            if progress:
                progress(done, len(recordings))
        self._tell_failures(len(recordings), noun)
        self._firsts = np.cumsum([0, *(len(one.starts) for one in self._cuts)])

    @property
    def subjects(self) -> list[str]:
        """The person of each item, by which to split them."""
        return [cut.subject for cut in self._cuts for _ in cut.starts]

    def __len__(self) -> int:
        return int(self._firsts[-1])

    def _find(self, index: int) -> tuple[_Cut, int]:
        """An item's recording, and its number in that."""
        index = range(len(self))[index]
        place = int(np.searchsorted(self._firsts, index, "right")) - 1
        return self._cuts[place], int(index - self._firsts[place])

    def _tell_failures(self, n_recordings: int, noun: str) -> None:
        if not self.failed:
            return
        first = "{recording}: {reason}".format(**self.failed[0])
        if not self._cuts:
            raise InputError(f"No recording gives a {noun}. {first}")
        text = f"{len(self.failed)} of {n_recordings} recordings give no {noun}; `failed` names each. {first}"
        warnings.warn(text, SkippedWarning, stacklevel=4)


@dataclass(frozen=True)
class _Cutter(Dataset[Any]):
    """A recording that gives no piece gives the reason."""

    recordings: Sequence[Recording]
    cut: Callable[[Recording], Cut]

    def __getitem__(self, index: int) -> Cut | str:
        try:
            return self.cut(self.recordings[index])
        except Exception as error:
            return reason_for(error)
