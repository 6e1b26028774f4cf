"""The report of one recording, from `fit` or from `measure`."""

from collections.abc import Mapping, Sequence
from typing import Any

from rppg_torch._files import PathLike, write_text
from rppg_torch.report import wording
from rppg_torch.report.folders import FolderNames
from rppg_torch.report.page import render_page
from rppg_torch.result import FaceResult, Result
from rppg_torch.result.status import coverage_of, status_of, withheld_reasons
from rppg_torch.signals import BAND_BPM

_MAX_LISTED = 600  # windows, or events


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
    overview: str | None = None,
    events: Sequence[Mapping[str, Any]] = (),
) -> str:
    """The page of a recording. One of many has a link to their `overview`, and quicker, coarser figures."""
    band_bpm = result.settings.get("band_bpm") or BAND_BPM
    return render_page(
        "report/templates/fit.html",
        folders,
        title=title,
        overview=overview,
        events=events,
        result=result,
        faces=[_shown_of(face, band_bpm, is_quick=overview is not None) for face in result.faces],
        max_listed=_MAX_LISTED,
        paragraph=_methods_paragraph(result, events),
    )


def _shown_of(face: FaceResult, band_bpm: tuple[float, float], *, is_quick: bool) -> dict[str, Any]:
    from rppg_torch.report import drawing, figures, pictures  # they load Matplotlib

    embed = drawing.embed_quickly if is_quick else drawing.embed
    return {
        "result": face,
        "status": status_of(face.rate_bpm, coverage_of(face.windows)),
        "n_irregular": sum(window.irregular for window in face.windows),
        "rates_bpm": [window.rate_bpm for window in face.windows if window.rate_bpm is not None],
        "reasons": withheld_reasons(face.windows),
        "tracking": pictures.describe_tracking(face, embed),
        **figures.draw_face(face, band_bpm, embed),
    }


def _methods_paragraph(result: Result, events: Sequence[Mapping[str, Any]]) -> str | None:
    """`None` for a result with no face, or whose settings are not those of a fit."""
    settings, faces = result.settings, result.faces
    if not faces or not all(map(settings.get, ("method", "regions", "reader", "window_s", "hop_s"))):
        return None
    stored = {"regions": settings["regions"], "options": settings.get("regions_options")}
    measures = [vars(face) | vars(face.variability) for face in faces]
    return wording.with_references(
        [
            f"Heart rate was measured by remote photoplethysmography, with rppg-torch {result.version}.",
            *wording.extraction([[result.provenance or stored]]),
            wording.estimation(settings),
            wording.SHORT * (result.duration_s < settings["window_s"]),
            "The recording's rate is the mean of its trusted windows.",
            wording.events(len(events)),
            wording.trends(faces[0].trend_s if faces[0]._trends else None),
            wording.edits(sum(len(face.edits) for face in faces)),
            *wording.vitals([*measures, *events, *faces[0]._trends]),
        ]
    )
