"""The figures that show the person: the tracked face through time, and the maps of the pulse over it."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from rppg_torch.report.drawing import MUTED, SERIES, Embed, embed
from rppg_torch.result import FaceResult, Maps
from rppg_torch.traces import Absence

_WHY = {
    Absence.NOT_FOUND: "The face had not been found.",
    Absence.LEFT_FRAME: "The face left the frame.",
    Absence.HIDDEN: "The face was covered, turned away or too dark to find.",
    Absence.CUT: "The scene was cut, or something covered the face at once.",
    Absence.CROSSED: "Another face came too close to tell the two apart.",
    Absence.RESHAPED: "The frames changed shape.",
    Absence.FROZEN: "The picture was frozen.",
    Absence.NO_FRAMES: "Frames are missing.",
    Absence.NO_REGION: "The front end found no usable skin.",
}
_FOLLOWED, _LOST = SERIES[2], SERIES[3]
_THUMBNAIL_IN = 0.72
_MAX_LISTED = 50

# A region's SNR times the number of beats. The band holds about two independent frequencies for each beat, so
# at this value its lag is known to about 0.3 rad. Below it, its amplitude and lag are not drawn.
_LEAST_SUMMED_SNR = 3.0
_LEAST_LAG_MS = 20.0  # of the scale, so that an even pulse looks even
_OUTLIERS = 5.0  # percent of the regions, which may lie past an end of a scale
_OPACITY = 0.8
_MARGIN = 0.08


class Loss(NamedTuple):
    start_s: float
    end_s: float
    why: str


def describe_tracking(face: FaceResult, embed: Embed = embed) -> dict[str, Any] | None:
    """What the template shows, or `None` if the result has no record of the tracking."""
    absence, time_s = face.diagnostics.absence, face.pulse.time_s
    has_pictures = face.diagnostics.strip is not None
    if absence is None or not (has_pictures or face.diagnostics.polygons is not None) or len(time_s) < 2:
        return None
    losses = _losses(absence, time_s)
    longest = sorted(losses, key=lambda loss: loss.start_s - loss.end_s)[:_MAX_LISTED]
    return {
        "figure": embed(
            lambda figure: _draw_tracking(figure, face, absence, losses),
            alt="The tracked face through time, and when it was lost",
            wide=True,
            height_in=_THUMBNAIL_IN * has_pictures + 0.75,
        ),
        "has_pictures": has_pictures,
        "share_seen": float((absence == Absence.NONE).mean()),
        "losses": sorted(longest),
        "n_losses": len(losses),
    }


def _losses(absence: np.ndarray, time_s: np.ndarray) -> list[Loss]:
    edges_s = np.r_[time_s, 2 * time_s[-1] - time_s[-2]].tolist()
    bounds = [0, *(np.flatnonzero(np.diff(absence)) + 1), len(absence)]
    return [
        Loss(edges_s[first], edges_s[last], _WHY.get(absence[first], "The face was not measured."))
        for first, last in pairwise(bounds)
        if absence[first]
    ]


def _draw_tracking(figure: Figure, face: FaceResult, absence: np.ndarray, losses: list[Loss]) -> None:
    """As many thumbnails as fit, each joined to its moment on a bar that shows the losses."""
    time_s, strip = face.pulse.time_s, np.asarray(face.diagnostics.strip)
    taken_s = np.empty(0) if face.diagnostics.strip is None else np.asarray(face.diagnostics.strip_time_s)
    axes = figure.subplots()
    edges_s = np.linspace(time_s[0], time_s[-1], int(figure.get_figwidth() / _THUMBNAIL_IN) + 1)
    for left_s, right_s in pairwise(edges_s):
        middle_s, half_s = (left_s + right_s) / 2, 0.47 * (right_s - left_s)
        inside = np.flatnonzero((taken_s >= left_s) & (taken_s <= right_s))
        if not len(inside):
            continue
        index = inside[np.abs(taken_s[inside] - middle_s).argmin()]
        is_lost = absence[np.abs(time_s - taken_s[index]).argmin()]
        extent = (middle_s - half_s, middle_s + half_s, 0, 1)
        axes.imshow(strip[index], extent=extent, aspect="auto", alpha=0.45 if is_lost else 1)
        axes.plot([middle_s, taken_s[index]], [0, -0.12], color=MUTED, linewidth=0.6)
    bar = (-0.26, 0.14)
    axes.broken_barh([(time_s[0], np.ptp(time_s))], bar, color=_FOLLOWED, linewidth=0)
    axes.broken_barh([(start_s, end_s - start_s) for start_s, end_s, _ in losses], bar, color=_LOST)
    axes.set(
        xlim=edges_s[[0, -1]], ylim=(bar[0], 1 if len(taken_s) else sum(bar)), yticks=[], xlabel="Time (s)"
    )
    axes.spines["left"].set_visible(False)


class _Panel(NamedTuple):
    label: str
    values: np.ndarray
    colours: str
    limits: tuple[float, float]


def can_map(maps: Maps) -> bool:
    return maps.polygons is not None and int(maps.snr_db.isfinite().sum()) > 1


def draw_maps(figure: Figure, maps: Maps, picture: np.ndarray | None, n_beats: int) -> None:
    """Amplitude, lag and SNR side by side. A stored result has no `picture`."""
    polygons, snr_db = np.asarray(maps.polygons), maps.snr_db.numpy().ravel()
    is_clear = n_beats * 10 ** (snr_db / 10) >= _LEAST_SUMMED_SNR
    percent, lag_ms = (
        np.where(is_clear, one.numpy().ravel(), np.nan) for one in (100 * maps.amplitude, 1000 * maps.lag_s)
    )
    reach_ms = max(_largest(np.abs(lag_ms)), _LEAST_LAG_MS)
    panels = (
        _Panel("Amplitude (% of green)", percent, "viridis", (0, _largest(percent) or 1)),
        _Panel("Lag (ms)", lag_ms, "coolwarm", (-reach_ms, reach_ms)),
        _Panel("SNR (dB)", snr_db, "plasma", (-_largest(-snr_db), float(np.nanmax(snr_db)))),
    )
    for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        cells = _draw_panel(axes, panel, polygons.reshape(-1, *polygons.shape[2:]), picture)
        bar = figure.colorbar(cells, ax=axes, label=panel.label, location="bottom", shrink=0.7, pad=0.03)
        bar.outline.set_visible(False)


def _draw_panel(
    axes: Axes, panel: _Panel, polygons: np.ndarray, picture: np.ndarray | None
) -> PolyCollection:
    if picture is not None:
        axes.imshow(picture.mean(2), cmap="gray", vmin=0, vmax=255, interpolation="bicubic")
    is_known = np.isfinite(panel.values)
    cells = PolyCollection(
        list(polygons[is_known]),
        array=panel.values[is_known],
        cmap=panel.colours,
        clim=panel.limits,
        alpha=_OPACITY,
        linewidths=0,
        antialiased=False,
    )
    axes.add_collection(cells, autolim=False)
    near, far = polygons.min((0, 1)), polygons.max((0, 1))
    margin = _MARGIN * (far - near).max()
    (left, top), (right, bottom) = near - margin, far + margin
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.set_axis_off()
    return cells


def _largest(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, 100 - _OUTLIERS)) if len(known) else 0.0
