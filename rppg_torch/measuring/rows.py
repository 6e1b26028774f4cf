"""The cells of `recordings.csv` that come from a result, some of which `events.csv` shares."""

from collections.abc import Sequence
from statistics import fmean
from typing import Any

from rppg_torch.report.status import coverage_of, status_of, withheld_reasons
from rppg_torch.result import FaceResult, Variability, Window
from rppg_torch.vitals import reasons

_VARIABILITY = ("sdnn_ms", "rmssd_ms", "lf_hf", "pnn50_percent", "lf_ms2", "hf_ms2", "n_left_out")


def recording_cells(face: FaceResult | None) -> dict[str, Any]:
    if face is None:
        return blank_cells("no_rate", reasons.NO_FACE) | {"coverage": 0.0, "windows": 0}
    coverage = coverage_of(face.windows)
    status = status_of(face.rate_bpm, coverage)
    reason = withheld_reasons(face.windows)[0][0] if status == "doubtful" else face.reason
    return {
        "status": status,
        "reason": reason,
        "rate_bpm": face.rate_bpm,
        "coverage": coverage,
        "windows": len(face.windows),
        "irregular": irregular_share(face.windows),
        **variability_cells(face.variability),
        "breathing_per_min": face.breathing_per_min,
        "breathing_reason": face.breathing_reason,
    }


def blank_cells(status: str, reason: str) -> dict[str, Any]:
    """Those of a recording that gave nothing. One reason stands for every measure."""
    return {"status": status} | dict.fromkeys(("reason", "variability_reason", "breathing_reason"), reason)


def variability_cells(variability: Variability) -> dict[str, Any]:
    measures = {name: getattr(variability, name) for name in _VARIABILITY}
    return measures | variability._interval_columns() | {"variability_reason": variability.reason}


def irregular_share(windows: Sequence[Window]) -> float | None:
    return fmean(window.irregular for window in windows) if windows else None
