"""The report's strip of the tracked face through time, with when it was lost and why."""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
from matplotlib.figure import Figure

from rppg_torch.report.drawing import MUTED, SERIES, Embed, embed
from rppg_torch.result import FaceResult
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
            lambda figure: _draw(figure, face, absence, losses),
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


def _draw(figure: Figure, face: FaceResult, absence: np.ndarray, losses: list[Loss]) -> None:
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
