"""The rows of a measurement's tables, from one fit of a recording: its own, its beats' and its events'."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from rppg_torch.inputs.events import Event
from rppg_torch.result import FaceResult, Pulse
from rppg_torch.result.spans import FaceSpans, blank_cells, irregular_share, variability_cells
from rppg_torch.result.status import coverage_of, status_of, withheld_reasons
from rppg_torch.vitals import reasons

BEAT_COLUMNS = ("beat_s", "interval_ms", "normal", "sd_s", "height", "height_sd")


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
        "n_edits": len(face.edits),
    }


def beat_rows(face: FaceResult) -> list[list[Any]]:
    """The `BEAT_COLUMNS` of each listed beat."""
    spans = FaceSpans(face)
    columns = zip(face.beats_s, spans.intervals_s.tolist(), spans.is_normal().tolist(), strict=True)
    details = zip(face.beats_sd_s, face.beat_heights, face.beat_heights_sd, strict=True)
    return [
        [beat_s, *((None, None) if np.isnan(interval_s) else (1000 * interval_s, normal)), *more]
        for (beat_s, interval_s, normal), more in zip(columns, details, strict=True)
    ]


def event_rows(
    events: Sequence[Event], face: FaceResult | None, span_s: tuple[float, float]
) -> list[dict[str, Any]]:
    """With no face, an event is still placed within the `span_s` that was read."""
    unseen = Pulse(np.linspace(*span_s, 2, endpoint=False), np.full(2, np.nan))
    return list(map(FaceSpans(face or FaceResult(None, reasons.NO_FACE, [], unseen)).row, events))
