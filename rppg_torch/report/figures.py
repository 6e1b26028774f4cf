"""The figures of one face's report: which of them a result can support, and how each is drawn."""

from itertools import cycle
from typing import Any, NamedTuple

import numpy as np
import torch
from markupsafe import Markup
from matplotlib.collections import PolyCollection
from matplotlib.colors import LinearSegmentedColormap
from matplotlib.figure import Figure
from matplotlib.ticker import FixedLocator, MaxNLocator

from rppg_torch.dsp.spectra import periodogram
from rppg_torch.report.drawing import INK, MUTED, PULSE, RULE, SERIES, Embed
from rppg_torch.report.pictures import can_map, draw_maps
from rppg_torch.result import Diagnostics, FaceResult, Pulse

_IRREGULAR = "#d98a00"
_BLUES = LinearSegmentedColormap.from_list("blues", ["#ffffff", "#dbe7f8", "#9dbceb", "#4f83d1"])
_MAX_MARKED_WINDOWS = 150
_MAX_MARKED_BEATS = 400
_MARGIN_BPM = 25
_STRIP_S, _MAX_STRIPS = 25.0, 3  # of the waveform
_SPECTRUM_S, _MAX_COLUMNS, _PADDING = 8.0, 600, 8  # of the spectrogram


def draw_face(face: FaceResult, band_bpm: tuple[float, float], embed: Embed) -> dict[str, Any]:
    """The `figures` by name, and whether that of the waveform is only an `excerpt`."""
    drawn = _diagnostic_figures(face, embed)
    excerpt = False
    if np.isfinite(face.pulse.value).sum() > 1:
        edges_s = _strip_edges(face)
        excerpt = edges_s[-1] - edges_s[0] < np.ptp(face.pulse.time_s) - 1e-6
        drawn |= _pulse_figures(face, edges_s, band_bpm, embed)
    if face.rate_bpm is not None and len(face.beats_s) > 2 and len(face.pulse.time_s):
        drawn["tachogram"] = embed(
            lambda figure: tachogram(figure, face),
            alt="The intervals between beats",
            wide=True,
            height_in=2.0,
        )
    return {"figures": drawn, "excerpt": excerpt}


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
            lambda figure: waveform(figure, face, edges_s),
            alt="The pulse waveform, with its beats",
            wide=True,
            height_in=0.6 + 1.1 * (len(edges_s) - 1),
        ),
        "rate": embed(
            lambda figure: rate(figure, face, spectra),
            alt="The rate and its interval over the spectrogram",
            wide=True,
        ),
    }


def _diagnostic_figures(face: FaceResult, embed: Embed) -> dict[str, Markup]:
    diagnostics, drawn = face.diagnostics, {}
    if diagnostics.polygons is not None:
        drawn["regions"] = embed(lambda figure: regions(figure, diagnostics), alt="Regions of the face")
    if (maps := face.maps) and can_map(maps):
        drawn["maps"] = embed(
            lambda figure: draw_maps(figure, maps, diagnostics.picture, len(face.beats_s)),
            alt="The amplitude, lag and SNR of the pulse in each region",
            wide=True,
            height_in=3.6,
        )
    if diagnostics.history:
        drawn["costs"] = embed(
            lambda figure: costs(figure, diagnostics.history),
            alt="Each cost term by iteration",
        )
    if (noise := diagnostics.motion_noise) is not None:
        drawn["motion"] = embed(
            lambda figure: motion_noise(figure, face.pulse, noise), alt="Motion noise", height_in=2.0
        )
    if face.windows:
        drawn["confidence"] = embed(
            lambda figure: confidence(figure, face), alt="Confidence of each window", height_in=2.0
        )
    return drawn


class Spectrogram(NamedTuple):
    """`power` is `(rate, time)`, scaled so that each moment's strongest rate is 1."""

    time_s: np.ndarray
    rate_bpm: np.ndarray
    power: np.ndarray


def spectrogram(pulse: Pulse, band_bpm: tuple[float, float]) -> Spectrogram:
    """Hann-tapered spectra centred on evenly spaced moments, blank where the face was not seen."""
    fps = (len(pulse.time_s) - 1) / (pulse.time_s[-1] - pulse.time_s[0])
    half = max(1, round(_SPECTRUM_S * fps / 2))
    centres = np.linspace(0, len(pulse.value) - 1, _MAX_COLUMNS).round().astype(int)
    centred = np.pad(np.nan_to_num(pulse.value - np.nanmean(pulse.value)), half)
    segments = torch.from_numpy(centred[centres[:, None] + np.arange(2 * half)])
    spectrum = periodogram(segments, fps, taper="hann", n_fft=2 * half * _PADDING)
    band = spectrum.bins(band_bpm[0] / 60, band_bpm[1] / 60)
    power = spectrum.power[:, band].numpy().T
    power *= np.isfinite(pulse.value[centres]) / power.max(0).clip(np.finfo(power.dtype).tiny)
    return Spectrogram(pulse.time_s[centres], 60 * spectrum.frequency_hz[band].numpy(), power)


def waveform(figure: Figure, face: FaceResult, edges_s: np.ndarray) -> None:
    """The pulse in strips from each of `edges_s` to the next: in colour where a trusted window covers it."""
    shown = (face.pulse.time_s >= edges_s[0]) & (face.pulse.time_s <= edges_s[-1])
    time_s, value = face.pulse.time_s[shown], face.pulse.value[shown]
    trusted = np.zeros(len(time_s), dtype=bool)
    for window in face.windows:
        if window.rate_bpm is not None:
            trusted |= (time_s >= window.start_s) & (time_s <= window.end_s)
    beats_s = np.array([beat_s for beat_s in face.beats_s if edges_s[0] <= beat_s <= edges_s[-1]])

    strips = figure.subplots(len(edges_s) - 1, sharey=True, squeeze=False)[:, 0]
    for axes, start_s, end_s in zip(strips, edges_s, edges_s[1:], strict=False):
        axes.plot(time_s, value, color="#aab1bf", linewidth=1)
        axes.plot(time_s, np.where(trusted, value, np.nan), color=PULSE, linewidth=1.3)
        axes.plot(beats_s, np.interp(beats_s, time_s, value), "o", color=INK, markersize=2.8)
        axes.set(xlim=(start_s, end_s), yticks=[])
        axes.margins(y=0.1)
        axes.spines["left"].set_visible(False)
    strips[-1].set_xlabel("Time (s)")


def rate(figure: Figure, face: FaceResult, spectrogram: Spectrogram) -> None:
    """Each window's rate and interval at its centre, over a spectrogram."""
    axes = figure.subplots()
    time_s, rate_bpm, power = spectrogram
    axes.imshow(
        np.sqrt(power),
        extent=(time_s[0], time_s[-1], rate_bpm[0], rate_bpm[-1]),
        origin="lower",
        aspect="auto",
        interpolation="bilinear",
        cmap=_BLUES,
        vmin=0,
        vmax=1,
    )
    rows = [
        ((w.start_s + w.end_s) / 2, w.rate_bpm, w.candidate_bpm, w.low_bpm, w.high_bpm) for w in face.windows
    ]
    centre_s, trusted, candidate, low, high = np.array(rows, dtype=float).reshape(-1, 5).T
    withheld = np.isnan(trusted)
    size = 3 if len(rows) <= _MAX_MARKED_WINDOWS else 0.8
    if not withheld.all():
        axes.plot(centre_s, trusted, "o-", color=PULSE, linewidth=1.3, markersize=size, label="Rate")
        axes.fill_between(
            centre_s, low, high, ~withheld, color=PULSE, alpha=0.3, linewidth=0, label="95 % interval"
        )
    if np.isfinite(candidate[withheld]).any():
        axes.plot(
            centre_s[withheld], candidate[withheld], "x", color=MUTED, markersize=size + 1, label="Withheld"
        )
    if (is_irregular := np.array([window.irregular for window in face.windows])).any():
        marks = centre_s[is_irregular], np.full(is_irregular.sum(), 0.03)  # along the foot of the axes
        axes.plot(
            *marks,
            "s",
            color=_IRREGULAR,
            markersize=size + 2,
            transform=axes.get_xaxis_transform(),
            label="Irregular rhythm",
        )
    if axes.lines:
        axes.legend(
            ncols=4, loc="lower left", bbox_to_anchor=(0, 1), frameon=False, fontsize=8, borderaxespad=0
        )
    axes.set(xlabel="Time (s)", ylabel="Beats a minute", xlim=time_s[[0, -1]], ylim=rate_bpm[[0, -1]])
    if not withheld.all():  # over the whole band, an interval would be thinner than the line
        slowest, fastest = np.nanmin([trusted, candidate]), np.nanmax([trusted, candidate])
        axes.set_ylim(
            max(min(rate_bpm[0], slowest - 2), slowest - _MARGIN_BPM),
            min(rate_bpm[-1], fastest + _MARGIN_BPM),
        )


def tachogram(figure: Figure, face: FaceResult) -> None:
    """Each interval at the beat that ends it. None is drawn across windows that were withheld."""
    axes, beats_s = figure.subplots(), np.array(face.beats_s)
    ends_s, intervals_ms = beats_s[1:], 1000 * np.diff(beats_s)
    starts_s, stops_s = np.array([(w.start_s, w.end_s) for w in face.windows if w.rate_bpm is not None]).T
    intervals_ms[stops_s[(np.searchsorted(starts_s, beats_s[:-1], "right") - 1).clip(0)] < ends_s] = np.nan
    size = 3 if len(ends_s) <= _MAX_MARKED_BEATS else 0.8
    is_used = np.isin(ends_s, face.variability.interval_ends_s or ends_s)
    axes.plot(ends_s, intervals_ms, color=RULE if not is_used.all() else PULSE, linewidth=1)
    axes.plot(
        ends_s, np.where(is_used, intervals_ms, np.nan), "o-", color=PULSE, linewidth=1, markersize=size
    )
    axes.plot(ends_s[~is_used], intervals_ms[~is_used], "x", color=MUTED, markersize=size + 1)
    if face.beats_sd_s:
        reach_ms = 1000 * np.hypot(face.beats_sd_s[1:], face.beats_sd_s[:-1])
        axes.fill_between(
            ends_s, intervals_ms - reach_ms, intervals_ms + reach_ms, color=PULSE, alpha=0.2, linewidth=0
        )
    axes.set(xlabel="Time (s)", ylabel="Interval (ms)", xlim=face.pulse.time_s[[0, -1]])
    axes.grid(axis="y", color=RULE)
    axes.set_axisbelow(True)


def regions(figure: Figure, diagnostics: Diagnostics) -> None:
    """The regions over the picture, each as bright and as opaque as its weight."""
    axes = figure.subplots()
    axes.set_axis_off()
    polygons, weights = np.asarray(diagnostics.polygons), diagnostics.region_weights
    if diagnostics.picture is not None:
        axes.imshow(diagnostics.picture, interpolation="bicubic")
    else:
        axes.update_datalim(polygons.reshape(-1, 2))
        axes.set(aspect="equal")
        axes.autoscale_view()
        axes.invert_yaxis()
    if weights is None or len(weights) < 2 or not np.nan_to_num(weights).any():
        axes.add_collection(
            PolyCollection(list(polygons), facecolors="none", edgecolors=PULSE, linewidths=0.7)
        )
        return
    share = np.abs(np.nan_to_num(weights))
    share = 100 * share / share.sum()
    cells = PolyCollection(list(polygons), array=share, cmap="plasma", clim=(0, share.max()), linewidths=0)
    cells.set_alpha(0.7 * np.sqrt(share / share.max()))
    axes.add_collection(cells, autolim=False)
    bar = figure.colorbar(cells, ax=axes, label="Share of the pulse (%)", shrink=0.85, aspect=28)
    axes.set_anchor("C")
    bar.outline.set_visible(False)


def costs(figure: Figure, history: dict[str, np.ndarray]) -> None:
    """Each term's change from its first value, since the terms' own sizes differ by orders of magnitude."""
    axes = figure.subplots()
    changes = np.array(list(history.values()), dtype=float)
    changes -= changes[:, :1]
    marker = "o" if changes.shape[1] <= 30 else ""
    for name, change, colour in zip(history, changes, cycle(SERIES)):
        axes.plot(change, label=name, color=colour, linewidth=1.2, marker=marker, markersize=2.5)
    axes.plot(
        changes.sum(0), label="sum", color=INK, linewidth=2.2, marker=marker, markersize=3.5, zorder=1.9
    )
    if largest := np.abs(np.nan_to_num(changes, posinf=0, neginf=0)).max():
        decades = 10 ** (np.floor(np.log10(largest)) - np.arange(2))
        axes.set_yscale("symlog", linthresh=decades[-1])
        axes.yaxis.set_major_locator(FixedLocator([*-decades, 0, *decades]))
        axes.yaxis.set_major_formatter("{x:g}")
    axes.xaxis.set_major_locator(MaxNLocator(6, integer=True, min_n_ticks=1))
    axes.set(xlabel="Iteration", ylabel="Change in cost")
    axes.grid(axis="y", color=RULE)
    axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False, fontsize=8, handlelength=1.2)


def motion_noise(figure: Figure, pulse: Pulse, noise: np.ndarray) -> None:
    axes = figure.subplots()
    axes.plot(pulse.time_s, np.where(np.isfinite(pulse.value), noise, np.nan), color=SERIES[0], linewidth=0.9)
    axes.set(xlabel="Time (s)", ylabel="Motion noise")
    axes.margins(x=0)
    axes.grid(axis="y", color=RULE)


def confidence(figure: Figure, face: FaceResult) -> None:
    axes = figure.subplots()
    rows = [((w.start_s + w.end_s) / 2, w.confidence, w.rate_bpm is not None) for w in face.windows]
    centre_s, value, trusted = np.array(rows, dtype=float).T
    axes.plot(centre_s, value, color=RULE, linewidth=1, zorder=1)
    size = 12 if len(rows) <= _MAX_MARKED_WINDOWS else 2
    axes.scatter(centre_s, value, s=size, c=np.where(trusted, PULSE, MUTED), linewidths=0)
    axes.set(xlabel="Time (s)", ylabel="Confidence", ylim=(-0.04, 1.04))
    axes.set_xlim(face.windows[0].start_s, face.windows[-1].end_s)
    axes.grid(axis="y", color=RULE)
    axes.set_axisbelow(True)
