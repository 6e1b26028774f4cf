"""The report of one recording, from `fit` or from `measure`."""

from collections.abc import Mapping, Sequence
from typing import Any

from rppg_torch._files import PathLike, write_text
from rppg_torch.report import wording
from rppg_torch.report.folders import FolderNames
from rppg_torch.report.page import PLOTLY, render_page
from rppg_torch.report.timeline import losses_of, timeline_data, withheld_stretches
from rppg_torch.result import FaceResult, Result
from rppg_torch.result.editing import summary_of
from rppg_torch.result.spans import FaceSpans
from rppg_torch.result.status import coverage_of, status_of, withheld_reasons
from rppg_torch.signals import BAND_BPM

_MAX_LOSSES = 50  # that are listed. The timeline shows all


def render_report(result: Result, *, title: str = "") -> str:
    """One HTML page that needs no other file. It holds pictures of each face, if the result has any."""
    return render_recording(result, FolderNames(), title=title or "Pulse report")


def write_report(result: Result, path: PathLike, *, title: str = "") -> None:
    """Write `render_report`'s page atomically."""
    write_text(path, render_report(result, title=title))


def render_recording(
    result: Result,
    folders: FolderNames,
    *,
    title: str,
    study: str | None = None,
    events: Sequence[Mapping[str, Any]] = (),
) -> str:
    """The page of a recording. One of many has the way to their `study`'s folder, whose script it shares."""
    faces = [_shown_of(face, result, events, folders) for face in result.faces]
    plotly = "inline" if study is None else f"{study}/{PLOTLY}"
    return render_page(
        "report/templates/fit.html",
        folders,
        title=title,
        plotly=plotly if any(face["data"] for face in faces) else None,
        study=study,
        events=events,
        result=result,
        faces=faces,
        paragraph=_methods_paragraph(result, events),
    )


def _shown_of(
    face: FaceResult, result: Result, events: Sequence[Mapping[str, Any]], folders: FolderNames
) -> dict[str, Any]:
    spans, band_bpm = FaceSpans(face), result.settings.get("band_bpm") or BAND_BPM
    has_timeline = bool(face.windows) and len(face.pulse.time_s) > 1
    losses = losses_of(spans) if has_timeline else []
    return {
        "result": face,
        "status": status_of(face.rate_bpm, coverage_of(face.windows)),
        "n_irregular": sum(window.irregular for window in face.windows),
        "rates_bpm": [window.rate_bpm for window in face.windows if window.rate_bpm is not None],
        "reasons": withheld_reasons(face.windows),
        "withheld_s": withheld_stretches(face.windows),
        "longest_losses": sorted(sorted(losses, key=lambda loss: loss.start_s - loss.end_s)[:_MAX_LOSSES]),
        "n_losses": len(losses),
        "edited": summary_of(face.edits),
        "trends": face._trends,
        "data": timeline_data(spans, events, band_bpm, folders) if has_timeline else None,
    }


def _methods_paragraph(result: Result, events: Sequence[Mapping[str, Any]]) -> str | None:
    """`None` for a result with no face, or whose settings are not those of a fit."""
    settings, faces = result.settings, result.faces
    if not faces or not all(map(settings.get, ("method", "reader", "window_s", "hop_s"))):
        return None
    if settings["method"] == "pulse" and not settings.get("regions"):
        source = [
            f"Heart rate was measured from a given blood volume pulse, with rppg-torch {result.version}."
        ]
    elif settings.get("regions"):
        stored = {"regions": settings["regions"], "options": settings.get("regions_options")}
        source = [
            f"Heart rate was measured by remote photoplethysmography, with rppg-torch {result.version}.",
            *wording.extraction([[result.provenance or stored]]),
        ]
    else:
        return None
    measures = [vars(face) | vars(face.variability) for face in faces]
    return wording.with_references(
        [
            *source,
            wording.estimation(settings),
            wording.SHORT * (result.duration_s < settings["window_s"]),
            "The recording's rate is the mean of its trusted windows.",
            wording.events(len(events)),
            wording.trends(faces[0].trend_s if faces[0]._trends else None),
            wording.edits(sum(len(face.edits) for face in faces)),
            *wording.vitals([*measures, *events, *faces[0]._trends]),
        ]
    )
