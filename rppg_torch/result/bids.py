"""Write a pulse and its beats in the Brain Imaging Data Structure (BIDS)."""

import gzip
import math
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from rppg_torch._files import PathLike, atomic_path, to_json, write_text
from rppg_torch._outputs import Output
from rppg_torch.errors import UsageError
from rppg_torch.result.editing import summary_of
from rppg_torch.result.spans import FaceSpans

if TYPE_CHECKING:
    from rppg_torch.result.records import Result

_ENDINGS = ("_physio.json", "_physio.tsv.gz", "_events.json", "_events.tsv")
_BEAT_COLUMNS = {
    "onset": {"Description": "The systolic peak, from the video's first frame.", "Units": "s"},
    "duration": {"Description": "A beat is an instant.", "Units": "s"},
    "trial_type": {"Description": "What happened.", "Levels": {"beat": "A pulse in a trusted stretch."}},
    "normal": {
        "Description": "Whether the interval since the beat before counts for HRV; n/a after a gap.",
        "Levels": {"0": "No", "1": "Yes"},
    },
}


def save_bids(result: "Result", prefix: PathLike, *, face: int, overwrite: bool) -> list[Path]:
    """See `Result.save_bids`."""
    if face not in range(len(result.faces)) or not np.isfinite(result.faces[face].pulse.value).any():
        raise UsageError(f"The result has no pulse of face {face!r} to save. {result.reason or ''}".strip())
    if str(prefix).endswith(("/", "\\")) or Path(prefix).is_dir():
        raise UsageError(
            f"The prefix must start a file's name, as in sub-01/beh/sub-01_task-rest; got {prefix}."
        )
    found, spans, prefix = result.faces[face], FaceSpans(result.faces[face]), Path(prefix)
    time_s = found.pulse.time_s
    software = {"SoftwareVersions": f"rppg-torch {result.version}"}
    physio = {
        "SamplingFrequency": round(float((len(time_s) - 1) / np.ptp(time_s)), 9),
        "StartTime": float(time_s[0]),
        "Columns": ["cardiac", "trusted"],
        "PhysioType": "generic",
        "cardiac": {
            "Description": f"The blood volume pulse, from video by the method {result.method}. It rises with "
            "blood volume, and is n/a where the skin was not seen.",
            "Units": "arbitrary",
        },
        "trusted": {"Description": "Whether the pulse can be relied on.", "Levels": {"0": "No", "1": "Yes"}},
    }
    samples = zip(found.pulse.value.tolist(), spans.is_trusted.astype(int).tolist(), strict=True)
    marks = np.where(np.isnan(spans.intervals_s), "n/a", spans.is_normal().astype(int).astype(str))
    beats = [(beat_s, 0, "beat", mark) for beat_s, mark in zip(found.beats_s, marks, strict=True)]
    edits = {"Corrections": f"By hand: {summary_of(found.edits)}."} if found.edits else {}

    names = [prefix.name + ending for ending in _ENDINGS]
    with Output("save_bids", prefix.parent, names, overwrite=overwrite).writing() as draft:
        write_text(draft / names[0], to_json(physio | software, indent=2) + "\n")
        with atomic_path(draft / names[1]) as scratch:
            scratch.write_bytes(gzip.compress(_tsv(samples).encode(), mtime=0))
        write_text(draft / names[2], to_json(_BEAT_COLUMNS | software | edits, indent=2) + "\n")
        write_text(draft / names[3], _tsv([list(_BEAT_COLUMNS), *beats]))
    return [prefix.parent / name for name in names]


def _tsv(rows: Iterable[Sequence[Any]]) -> str:
    def cell(value: Any) -> str:
        return "n/a" if isinstance(value, float) and math.isnan(value) else str(value)

    return "".join("\t".join(map(cell, row)) + "\n" for row in rows)
