"""The overview of a measurement: its conditions, which recordings need a look, and the methods paragraph."""

import heapq
from collections.abc import Iterable, Mapping, Sequence
from itertools import groupby
from typing import Any, NamedTuple

from rppg_torch._files import remove, write_text
from rppg_torch.estimator import Estimator
from rppg_torch.measuring.conditions import by_condition
from rppg_torch.measuring.measurement import PAGE, Measurement, holds_faces
from rppg_torch.report import wording
from rppg_torch.report.folders import FolderNames
from rppg_torch.report.page import PLOTLY, plotly_script, render_page
from rppg_torch.result.status import STATUSES
from rppg_torch.running.outcomes import Outcome, Outcomes

MAX_LISTED = 500
MAX_EVENTS = 5  # that are named under a recording

_WIDTH, _HEIGHT, _MARGIN = 160, 36, 3
_LEAST_SPAN_BPM = 30.0  # so that a steady rate looks steady


class Stroke(NamedTuple):
    """Neighbouring windows that are all trusted, or all withheld, as the points of an SVG line."""

    is_trusted: bool
    points: str


def write_overview(
    measurement: Measurement, outcomes: Outcomes, folders: FolderNames, *, pages: bool
) -> None:
    """Write the overview, and the one copy of Plotly's script, if it or the recordings' `pages` need that."""
    study = by_condition(outcomes, folders)
    write_text(measurement.folder / PAGE, _overview(measurement, outcomes, folders, study))
    if pages or study:
        write_text(measurement.folder / PLOTLY, plotly_script())
    else:
        remove([measurement.folder / PLOTLY])  # that of a killed run


def _overview(
    measurement: Measurement, outcomes: Outcomes, folders: FolderNames, study: dict[str, Any] | None
) -> str:
    """Its size does not grow beyond `MAX_LISTED` recordings."""
    rows = [row | _flagged_events(one) for row, one in zip(measurement.recordings, outcomes, strict=True)]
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
        folders,
        title=f"Heart rate of {wording.recordings(len(rows))}",
        plotly=PLOTLY if study else None,
        study=study,
        measurement=measurement,
        flagged=[row for row in shown if row["status"] != "ok" or row["events"]],
        measured=[row for row in shown if row["status"] == "ok" and not row["events"]],
        n_unlisted=len(rows) - len(shown),
        warnings=measurement.warnings[: len(measurement.warnings) - n_own_warnings],
        holds_faces=holds_faces(measurement.folder),
        paragraph=measurement.methods_paragraph,
        view_box=f"0 0 {_WIDTH} {_HEIGHT}",
    )


def methods_paragraph(
    estimator: Estimator,
    outcomes: Iterable[Outcome],
    versions: Mapping[str, str],
    trend_s: tuple[float, float],
) -> str:
    """What was done, in words for a paper."""
    settings, used = estimator.settings, []
    given: dict[str, Any] = {}  # every measure that some row has a value for
    n_all = n_rated = n_events = n_short = n_spans = 0
    edits_of_each = []
    for outcome in outcomes:
        n_all += 1
        for found in outcome.results.values():
            row, spans = found["row"], (*outcome.events, *found["trends"])
            n_spans += len(found["trends"])
            edits_of_each.append(row.get("n_edits", 0))
            used.append(outcome.used)
            n_rated += row.get("rate_bpm") is not None
            n_events += len(outcome.events)
            n_short += row["windows"] == 1 and row["end_s"] - row["start_s"] < settings["window_s"]
            given |= {name: x for one in (row, *spans) for name, x in one.items() if x is not None}
    fitted = [
        *wording.extraction(used),
        wording.estimation(settings, estimator.method.source),
        wording.SHORT * bool(n_short),
        "A recording's rate is the mean of its trusted windows.",
        wording.events(n_events),
        wording.trends(trend_s if n_spans else None),
        wording.edits(sum(edits_of_each), sum(map(bool, edits_of_each)), len(used)),
        *wording.vitals([given]),
    ]
    n_failed = n_all - len(used)
    return wording.with_references(
        [
            f"Heart rate was measured in {wording.recordings(n_all)} by remote photoplethysmography, with "
            f"{wording.software(versions)}.",
            *(fitted if any(used) else ()),
            f"A rate was obtained for {wording.recordings(n_rated)}"
            + (f"; {n_failed} could not be read or fitted." if n_failed else "."),
        ]
    )


def _flagged_events(outcome: Outcome) -> dict[str, Any]:
    """The first few of the events that are doubtful or have no rate, the doubtful first, and their number."""
    is_measured = any(found["row"].get("rate_bpm") for found in outcome.results.values())
    events = [event for event in outcome.events if is_measured and event["status"] != "ok"]
    events.sort(key=lambda event: event["status"] != "doubtful")
    return {"events": events[:MAX_EVENTS], "n_events": len(events)}


def _urgency(row: dict[str, Any]) -> tuple[int, bool, bool, float]:
    return list(STATUSES).index(row["status"]), not row["events"], not row["warnings"], row["coverage"] or 0.0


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
