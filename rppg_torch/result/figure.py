"""The Matplotlib figure of a result: its waveform, its rate and its intervals, on one axis of time."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np

from rppg_torch._figures import CAUTION, EDITED, INK, MUTED, TRUSTED, WITHHELD
from rppg_torch.result.spans import FaceSpans

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

    from rppg_torch.result.records import FaceResult

HEIGHT_IN = 4.6  # for each face

_MOST_MARKED = 200  # beats or windows, beyond which their marks would hide the line
_LEAST_RANGE_BPM = 20.0  # so that a steady rate looks steady


def draw_faces(figure: "Figure", faces: Sequence["FaceResult"], span_s: tuple[float, float]) -> None:
    """Three axes for each face, one under the other."""
    rows = figure.subplots(3 * len(faces), sharex=True)
    for number, (face, axes) in enumerate(zip(faces, rows.reshape(-1, 3), strict=True), 1):
        spans = FaceSpans(face)
        for draw, one in zip((_waveform, _rate, _intervals), axes, strict=True):
            draw(one, spans, *span_s)
            if one.get_legend_handles_labels()[1]:
                one.legend(
                    ncols=5,
                    loc="lower right",
                    bbox_to_anchor=(1, 1),
                    frameon=False,
                    fontsize=8,
                    borderaxespad=0,
                )
        if len(faces) > 1:
            axes[0].set_title(f"Face {number}", loc="left", fontsize=10)
    rows[-1].set(xlabel="Time (s)", xlim=span_s)
    figure.align_ylabels()


def _waveform(axes: "Axes", spans: FaceSpans, start_s: float, end_s: float) -> None:
    pulse = spans.face.pulse
    is_shown = (pulse.time_s >= start_s) & (pulse.time_s <= end_s)
    time_s, value, is_trusted = pulse.time_s[is_shown], pulse.value[is_shown], spans.is_trusted[is_shown]
    if not is_trusted.all():
        axes.plot(time_s, value, color=WITHHELD, linewidth=0.8, label="Withheld")
    if is_trusted.any():
        axes.plot(time_s, np.where(is_trusted, value, np.nan), color=TRUSTED, linewidth=1, label="Trusted")
    beats_s = spans.beats_s[(spans.beats_s >= start_s) & (spans.beats_s <= end_s)]
    if 0 < len(beats_s) <= _MOST_MARKED:
        axes.plot(
            beats_s, np.interp(beats_s, pulse.time_s, pulse.value), "o", color=INK, ms=2.5, label="Beat"
        )
    edits = [one for one in spans.face.edits if one.time_s <= end_s and (one.end_s or one.time_s) >= start_s]
    for index, one in enumerate(edits):
        label = None if index else "Edited by hand"
        axes.axvspan(one.time_s, one.end_s or one.time_s, color=EDITED, alpha=0.3, label=label)
    axes.set(ylabel="Pulse\n(arbitrary units)", yticks=[])


def _rate(axes: "Axes", spans: FaceSpans, start_s: float, end_s: float) -> None:
    rows = [
        (
            (one.start_s + one.end_s) / 2,
            one.rate_bpm,
            one.candidate_bpm,
            one.low_bpm,
            one.high_bpm,
            one.irregular,
        )
        for one in spans.face.windows
        if one.end_s > start_s and one.start_s < end_s
    ]
    centre_s, rate_bpm, guess_bpm, low_bpm, high_bpm, irregular = np.array(rows, float).reshape(-1, 6).T
    size = 2.5 if len(rows) <= _MOST_MARKED else 0.8
    if np.isfinite(rate_bpm).any():
        axes.plot(centre_s, rate_bpm, "o-", color=TRUSTED, linewidth=1.2, ms=size, label="Rate")
        axes.fill_between(centre_s, low_bpm, high_bpm, color=TRUSTED, alpha=0.2, lw=0, label="95 % interval")
    if (is_guess := np.isnan(rate_bpm) & np.isfinite(guess_bpm)).any():
        axes.plot(
            centre_s[is_guess], guess_bpm[is_guess], "x", color=WITHHELD, ms=size + 1, label="Withheld guess"
        )
    if len(marked_s := centre_s[irregular > 0]):
        along_the_foot = axes.get_xaxis_transform()
        axes.plot(
            marked_s,
            np.full(len(marked_s), 0.04),
            "s",
            color=CAUTION,
            label="Irregular",
            ms=size + 1,
            transform=along_the_foot,
        )
    low, high = axes.get_ylim() if np.isfinite(guess_bpm).any() else (60, 80)
    margin = max(0, _LEAST_RANGE_BPM - (high - low)) / 2
    axes.set(ylabel="Heart rate\n(bpm)", ylim=(low - margin, high + margin))


def _intervals(axes: "Axes", spans: FaceSpans, start_s: float, end_s: float) -> None:
    is_shown = (spans.beats_s >= start_s) & (spans.beats_s <= end_s)
    ends_s, intervals_ms = spans.beats_s[is_shown], 1000 * spans.intervals_s[is_shown]
    is_normal, size = spans.is_normal()[is_shown], 2.5 if len(ends_s) <= _MOST_MARKED else 0.8
    axes.plot(ends_s, np.where(is_normal, intervals_ms, np.nan), "o-", color=TRUSTED, linewidth=0.8, ms=size)
    if (is_odd := ~is_normal & np.isfinite(intervals_ms)).any():
        axes.plot(
            ends_s[is_odd], intervals_ms[is_odd], "x", color=MUTED, ms=size + 1, label="Left out of HRV"
        )
    axes.set(ylabel="Interval between\nbeats (ms)")
