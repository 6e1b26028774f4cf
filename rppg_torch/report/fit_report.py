"""The report of one `fit`: which figures a result can support, and what stands beside them."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
from markupsafe import Markup

from rppg_torch._files import PathLike, write_text
from rppg_torch.report import figures
from rppg_torch.report.maps import can_draw, draw_maps
from rppg_torch.report.page import Embed, embed, embed_quickly, render_page
from rppg_torch.report.spectrogram import spectrogram
from rppg_torch.report.tracking import describe_tracking
from rppg_torch.report.wording import describe_fit
from rppg_torch.result import FaceResult, Result
from rppg_torch.signals import BAND_BPM

_STRIP_S = 25.0
_MAX_STRIPS = 3
_MAX_LISTED_WINDOWS = 600


def render_report(result: Result, *, title: str = "") -> str:
    """One HTML page that needs no other file. It holds pictures of each face, if the result has any."""
    return _render(result, embed, title=title or "Pulse report", overview=None, events=())


def render_recording(
    result: Result, *, title: str, overview: str, events: Sequence[Mapping[str, Any]]
) -> str:
    """The same page for one recording of many, with a link to their `overview`, and its `events`."""
    return _render(result, embed_quickly, title=title, overview=overview, events=events)


def _render(result: Result, embed: Embed, **context: Any) -> str:
    band_bpm = result.settings.get("band_bpm") or BAND_BPM
    return render_page(
        "report/templates/fit.html",
        result=result,
        faces=[_describe(face, band_bpm, embed) for face in result.faces],
        max_listed_windows=_MAX_LISTED_WINDOWS,
        paragraph=describe_fit(result),
        **context,
    )


def write_report(result: Result, path: PathLike, *, title: str = "") -> None:
    """Write `render_report`'s page atomically."""
    write_text(path, render_report(result, title=title))


def _describe(face: FaceResult, band_bpm: tuple[float, float], embed: Embed) -> dict[str, Any]:
    rates_bpm = [window.rate_bpm for window in face.windows if window.rate_bpm is not None]
    drawn = _diagnostic_figures(face, embed)
    excerpt = False
    if np.isfinite(face.pulse.value).sum() > 1:
        edges_s = _strip_edges(face)
        excerpt = edges_s[-1] - edges_s[0] < np.ptp(face.pulse.time_s) - 1e-6
        drawn |= _pulse_figures(face, edges_s, band_bpm, embed)
    if rates_bpm and len(face.beats_s) > 2 and len(face.pulse.time_s):
        drawn["tachogram"] = embed(
            lambda figure: figures.tachogram(figure, face),
            alt="The intervals between beats",
            wide=True,
            height_in=2.0,
        )
    return {
        "result": face,
        "n_irregular": sum(window.irregular for window in face.windows),
        "rates_bpm": rates_bpm,
        "reasons": Counter(window.reason for window in face.windows if window.reason).most_common(),
        "figures": drawn,
        "excerpt": excerpt,
        "tracking": describe_tracking(face, embed),
    }


def _strip_edges(face: FaceResult) -> np.ndarray:
    """The whole waveform, or the stretch of a long one whose windows have the most confidence."""
    first_s, last_s = face.pulse.time_s[[0, -1]]
    n_strips = min(_MAX_STRIPS, int(np.ceil((last_s - first_s) / _STRIP_S)))
    length_s = min(last_s - first_s, n_strips * _STRIP_S)
    if face.windows:
        starts_s = np.array([window.start_s for window in face.windows])
        ends_s = np.array([window.end_s for window in face.windows])
        total = np.cumsum([0, *(window.confidence for window in face.windows)])
        within = total[np.searchsorted(ends_s, starts_s + length_s, side="right")] - total[:-1]
        first_s = np.clip(starts_s[within.argmax()], first_s, max(first_s, last_s - length_s))
    return np.linspace(first_s, first_s + length_s, n_strips + 1)


def _pulse_figures(
    face: FaceResult, edges_s: np.ndarray, band_bpm: tuple[float, float], embed: Embed
) -> dict[str, Markup]:
    spectra = spectrogram(face.diagnostics.observed or face.pulse, band_bpm)
    return {
        "waveform": embed(
            lambda figure: figures.waveform(figure, face, edges_s),
            alt="The pulse waveform, with its beats",
            wide=True,
            height_in=0.6 + 1.1 * (len(edges_s) - 1),
        ),
        "rate": embed(
            lambda figure: figures.rate(figure, face, spectra),
            alt="The rate and its interval over the spectrogram",
            wide=True,
        ),
    }


def _diagnostic_figures(face: FaceResult, embed: Embed) -> dict[str, Markup]:
    diagnostics, drawn = face.diagnostics, {}
    if diagnostics.polygons is not None:
        drawn["regions"] = embed(
            lambda figure: figures.regions(figure, diagnostics), alt="Regions of the face"
        )
    if (maps := face.maps) and can_draw(maps):
        drawn["maps"] = embed(
            lambda figure: draw_maps(figure, maps, diagnostics.picture, len(face.beats_s)),
            alt="The amplitude, lag and SNR of the pulse in each region",
            wide=True,
            height_in=3.6,
        )
    if diagnostics.history:
        drawn["costs"] = embed(
            lambda figure: figures.costs(figure, diagnostics.history),
            alt="Each cost term by iteration",
        )
    if (noise := diagnostics.motion_noise) is not None:
        drawn["motion"] = embed(
            lambda figure: figures.motion_noise(figure, face.pulse, noise), alt="Motion noise", height_in=2.0
        )
    if face.windows:
        drawn["confidence"] = embed(
            lambda figure: figures.confidence(figure, face), alt="Confidence of each window", height_in=2.0
        )
    return drawn
