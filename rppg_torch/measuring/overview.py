"""The page that shows which recordings need a look."""

import heapq
from collections.abc import Sequence
from itertools import groupby
from typing import Any, NamedTuple

from rppg_torch.measuring.measurement import STATUSES, Measurement
from rppg_torch.measuring.results import Results
from rppg_torch.report.page import render_page
from rppg_torch.running.checkpoint import Checkpoint

MAX_LISTED = 500

_WIDTH, _HEIGHT, _MARGIN = 160, 36, 3
_LEAST_SPAN_BPM = 30.0  # so that a steady rate looks steady


class Stroke(NamedTuple):
    """Neighbouring windows that are all trusted, or all withheld, as the points of an SVG line."""

    is_trusted: bool
    points: str


def render_overview(measurement: Measurement, outcomes: Checkpoint) -> str:
    """One self-contained page, whose size does not grow beyond `MAX_LISTED` recordings."""
    rows = measurement.recordings
    listed = heapq.nsmallest(MAX_LISTED, range(len(rows)), key=lambda index: _urgency(rows[index]))
    wanted = set(listed)
    strokes = {
        index: _strokes(found["windows"])
        for index, outcome in enumerate(outcomes)
        for found in outcome.results.values()
        if index in wanted
    }
    shown = [rows[index] | {"strokes": strokes.get(index, [])} for index in listed]
    n_own_warnings = sum(len(row["warnings"]) for row in rows)
    return render_page(
        "measuring/templates/measurement.html",
        title=f"Heart rate of {len(rows)} recording{'s' * (len(rows) != 1)}",
        measurement=measurement,
        statuses=STATUSES,
        flagged=[row for row in shown if row["status"] != "ok"],
        measured=[row for row in shown if row["status"] == "ok"],
        n_unlisted=len(rows) - len(shown),
        warnings=measurement.warnings[: len(measurement.warnings) - n_own_warnings],
        holds_faces=Results(measurement.folder).holds_faces(),
        paragraph=measurement.methods_paragraph,
        view_box=f"0 0 {_WIDTH} {_HEIGHT}",
    )


def _urgency(row: dict[str, Any]) -> tuple[int, bool, float]:
    return list(STATUSES).index(row["status"]), not row["warnings"], row["coverage"] or 0.0


def _strokes(windows: Sequence[dict[str, Any]]) -> list[Stroke]:
    """The best guess over time, with about a window to a pixel at most."""
    windows = windows[:: len(windows) // _WIDTH + 1]
    rates_bpm = [window["candidate_bpm"] for window in windows if window["candidate_bpm"] is not None]
    if not rates_bpm:
        return []
    middle_bpm = (max(rates_bpm) + min(rates_bpm)) / 2
    scale = (_HEIGHT - 2 * _MARGIN) / max(max(rates_bpm) - min(rates_bpm), _LEAST_SPAN_BPM)
    step = (_WIDTH - 2 * _MARGIN) / len(windows)

    def points(index: int) -> str:
        """A window's own stretch of the line, so that even a lone one shows."""
        y = _HEIGHT / 2 - scale * (windows[index]["candidate_bpm"] - middle_bpm)
        return " ".join(f"{_MARGIN + (index + share) * step:.0f},{y:.1f}" for share in (0.25, 0.75))

    def trust(index: int) -> bool | None:
        return None if windows[index]["candidate_bpm"] is None else windows[index]["rate_bpm"] is not None

    return [
        Stroke(is_trusted, " ".join(map(points, indices)))
        for is_trusted, indices in groupby(range(len(windows)), trust)
        if is_trusted is not None
    ]
