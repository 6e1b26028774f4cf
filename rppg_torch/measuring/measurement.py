"""`Measurement`, which `measure` returns, and the folder that holds its files."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rppg_torch._files import to_json
from rppg_torch._options import check_name
from rppg_torch._outputs import FILES, files_written_with, is_folder_of
from rppg_torch._pandas import read_frame
from rppg_torch.datasets.keys import digest
from rppg_torch.errors import InputError, UsageError
from rppg_torch.report.page import PLOTLY
from rppg_torch.result import Result
from rppg_torch.result.status import STATUSES

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT = 1

RESULTS, FACES = "results", "results/.faces"
"""The folders of each recording's own files, and of the pictures that its page shows."""
RESULT, PAGE = "result.json", "report.html"
_LONGEST_NAME = 60  # characters of a folder's, which at four bytes each still fit a file name

COLUMNS = (
    *("recording", "subject", "status", "rate_bpm", "coverage", "windows", "start_s", "end_s"),
    *("sdnn_ms", "rmssd_ms", "lf_hf", "breathing_per_min", "reason", "warnings", "source", "result"),
)
ADDED_COLUMNS = (
    *("irregular", "sdnn_low_ms", "sdnn_high_ms", "rmssd_low_ms", "rmssd_high_ms", "pnn50_percent"),
    *("lf_ms2", "hf_ms2", "n_left_out", "variability_reason", "breathing_reason", "report"),
    *("sd1_ms", "sd2_ms", "n_edits"),
)
"""These came later, so in `recordings.csv` they stand last."""


@dataclass(frozen=True)
class Measurement:
    """The heart rate of many recordings. `summary.json` holds all of this but `folder`.

    Attributes:
        recordings: One for each, failures included: the columns of `recordings.csv`, and its `labels`.
        failed: Each with its `recording` and `reason`.
        warnings: What was skipped or assumed.
        settings: The config that was used.
        versions: Those of this package and of the libraries that it leans on.
        run: As in `Evaluation`.
        folder: Holds the files. Without `out` it is temporary, and lasts as long as this object.
        methods_paragraph: What was done, in words for a paper. After a blank line, its references follow.
    """

    recordings: list[dict[str, Any]] = field(repr=False)
    failed: list[dict[str, str]]
    warnings: list[str] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    run: dict[str, Any] = field(repr=False)
    folder: Path = field(compare=False)
    methods_paragraph: str = field(default="", repr=False)

    @property
    def counts(self) -> dict[str, int]:
        """The number of recordings with each status."""
        return {status: sum(row["status"] == status for row in self.recordings) for status in STATUSES}

    def result(self, recording: str) -> Result:
        """One recording's windows, BVP and beats, as `fit` gives them.

        Args:
            recording: Its name, as in `recordings`.

        Raises:
            InputError: It failed, and so has no result.
        """
        rows = {row["recording"]: row for row in self.recordings}
        check_name(recording, rows, "recording")
        if rows[recording]["result"] is None:
            raise InputError(f"{recording} has no result: {rows[recording]['reason']}")
        return Result.load(self.folder / rows[recording]["result"])

    def to_dict(self) -> dict[str, Any]:
        """What `summary.json` holds."""
        stored = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "folder"}
        return {"format": FORMAT, "counts": self.counts, **stored}

    def to_json(self) -> str:
        """Strict JSON, as `measure --json` prints it."""
        return to_json(self.to_dict(), indent=2)

    def to_pandas(self, table: str = "recordings") -> "DataFrame":
        """The `recordings`, `windows`, `beats`, `events` or `trends`, with the columns of their CSV files."""
        check_name(table, ("recordings", "windows", "beats", "events", "trends"), "table")
        written = files_written_with(self.folder / "summary.json") or [x.name for x in self.folder.glob("*")]
        if table == "events" and "events.csv" not in written:
            raise UsageError(
                "No recording has events. Name each one's table in a manifest's `events` column."
            )
        return read_frame(self.folder / f"{table}.csv")


def folders_for(names: Sequence[str]) -> list[str]:
    """One for each recording. Whatever its name, that lies in `RESULTS` and is no other's."""
    paths, taken = [], set()
    for name in names:
        folder = re.sub(r"[^\w.@-]+", "_", name).strip(".")
        if not 0 < len(folder) <= _LONGEST_NAME or folder.casefold() in taken:
            folder = f"{folder[-_LONGEST_NAME + 9 :].strip('.')}-{digest(name)[:8]}"
        taken.add(folder.casefold())
        paths.append(f"{RESULTS}/{folder}")
    return paths


def holds_faces(out: Path) -> bool:
    return any(out.glob(f"{FACES}/*"))


def is_measured(path: Path) -> bool:
    """Whether a file is one that some measurement has written."""
    if path.name in (RESULT, PAGE) and path.parent.parent.name == RESULTS:
        return is_folder_of("measure", path.parents[2])
    return path.name in (*FILES["measure"], "events.csv", PLOTLY) and is_folder_of("measure", path.parent)
