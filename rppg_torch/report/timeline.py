"""What the browser needs to draw one face's result: its series, its stretches and its pictures.

The keys are those that the files in `scripts` read. Long arrays go as base64, so that an hour's page is
written and opened at once.
"""

import base64
from collections.abc import Mapping, Sequence
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import torch

from rppg_torch.dsp.spectra import periodogram
from rppg_torch.report.folders import FolderNames
from rppg_torch.result import FaceResult, Pulse, Window
from rppg_torch.result.editing import SAME_BEAT_S
from rppg_torch.result.spans import FaceSpans
from rppg_torch.traces import Absence
from rppg_torch.vitals.confidence import calibration

_WHY_LOST = {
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
_NO_DATA = "There is no data of the skin."
_OF_WINDOWS = (
    "start_s",
    "end_s",
    "rate_bpm",
    "candidate_bpm",
    "low_bpm",
    "high_bpm",
    "confidence",
    "irregular",
)
_OF_SPANS = (
    *("event", "start_s", "end_s", "status", "rate_bpm", "low_bpm", "high_bpm", "sdnn_ms", "rmssd_ms"),
    *("rmssd_low_ms", "rmssd_high_ms", "breathing_per_min"),
)
_WHY_NOT = ("reason", "variability_reason", "breathing_reason")
_SPECTRUM_S, _SPECTRUM_HOP_S, _MAX_SPECTRA, _PADDING = 8.0, 1.0, 4000, 4
_JPEG_QUALITY = 85

# A region's SNR times the number of beats. The band holds about two independent frequencies for each beat, so
# at this value its lag is known to about 0.3 rad. Below it, its amplitude and lag are not drawn.
_LEAST_SUMMED_SNR = 3.0


class Stretch(NamedTuple):
    """Some time in which something was amiss, and why."""

    start_s: float
    end_s: float
    why: str


def timeline_data(
    spans: FaceSpans,
    events: Sequence[Mapping[str, Any]],
    band_bpm: tuple[float, float],
    folders: FolderNames,
) -> dict[str, Any]:
    """For a face with at least two samples. Every text in it has been through `folders`."""
    face, diagnostics = spans.face, spans.face.diagnostics
    reasons = list(dict.fromkeys(window.reason for window in face.windows))
    columns = np.array([[getattr(one, name) for name in _OF_WINDOWS] for one in face.windows], float)
    return {
        "span_s": spans.edges_s[[0, -1]].tolist(),
        "band_bpm": list(band_bpm),
        "least_confidence": calibration()["least_confidence"],
        "same_beat_s": SAME_BEAT_S,
        "pulse": _packed(face.pulse.value),
        "trusted_s": spans.trusted_s.tolist(),
        "losses": losses_of(spans),
        "windows": {
            **dict(zip(_OF_WINDOWS, map(_exact, columns.reshape(-1, len(_OF_WINDOWS)).T), strict=True)),
            "reason": _packed([reasons.index(window.reason) for window in face.windows]),
        },
        "reasons": folders.hide(reasons),
        "beats": {
            "time_s": _exact(spans.beats_s),
            "interval_ms": _packed(1000 * spans.intervals_s),
            "is_normal": _packed(spans.is_normal(), "uint8"),
            "sd_s": _packed(face.beats_sd_s),
        },
        "edits": [vars(edit) for edit in face.edits],
        "events": [
            _placed(row) | {"name": folders.hide(row["trial_type"])} for row in events if "start_s" in row
        ],
        "trends": [
            _placed(row) | {name: folders.hide(row[name]) for name in _WHY_NOT} for row in face._trends
        ],
        "spectra": _spectra(diagnostics.observed or face.pulse, band_bpm),
        "noise": _optional(diagnostics.motion_noise),
        "costs": [[folders.hide(name), _exact(values)] for name, values in diagnostics.history.items()],
        **_pictures(face),
    }


def losses_of(spans: FaceSpans) -> list[Stretch]:
    """When the skin was not measured. Only a video tells why."""
    absence = spans.face.diagnostics.absence
    kind = np.isnan(spans.face.pulse.value) * -1 if absence is None else absence
    bounds = [0, *(np.flatnonzero(np.diff(kind)) + 1), len(kind)]
    return [
        Stretch(float(spans.edges_s[first]), float(spans.edges_s[last]), _WHY_LOST.get(kind[first], _NO_DATA))
        for first, last in pairwise(bounds)
        if kind[first]
    ]


def withheld_stretches(windows: Sequence[Window]) -> dict[str | None, list[tuple[float, float]]]:
    """For each reason, the start and the end of each run of windows that it withheld."""
    found: dict[str | None, list[tuple[float, float]]] = {}
    for window in (window for window in windows if window.rate_bpm is None):
        runs_s = found.setdefault(window.reason, [])
        start_s = runs_s.pop()[0] if runs_s and runs_s[-1][1] >= window.start_s else window.start_s
        runs_s.append((start_s, window.end_s))
    return found


class Spectrogram(NamedTuple):
    """`power` is `(time, rate)`, scaled so that each moment's strongest rate is 1."""

    time_s: np.ndarray
    rate_bpm: np.ndarray
    power: np.ndarray


def spectrogram(pulse: Pulse, band_bpm: tuple[float, float]) -> Spectrogram:
    """Hann-tapered spectra centred on evenly spaced moments, blank where the face was not seen."""
    duration_s = pulse.time_s[-1] - pulse.time_s[0]
    fps = (len(pulse.time_s) - 1) / duration_s
    half = max(1, round(_SPECTRUM_S * fps / 2))
    n_spectra = min(_MAX_SPECTRA, 2 + int(duration_s / _SPECTRUM_HOP_S))
    centres = np.linspace(0, len(pulse.value) - 1, n_spectra).round().astype(int)
    centred = np.pad(np.nan_to_num(pulse.value - np.nanmean(pulse.value)), half).astype(np.float32)
    segments = torch.from_numpy(centred[centres[:, None] + np.arange(2 * half)])
    spectrum = periodogram(segments, fps, taper="hann", n_fft=2 * half * _PADDING)
    rate_bpm = 60 * spectrum.frequency_hz.numpy()
    is_in_band = (rate_bpm >= band_bpm[0]) & (rate_bpm <= band_bpm[1])
    power = spectrum.power.numpy()[:, is_in_band]
    power /= power.max(1, keepdims=True, initial=np.finfo(power.dtype).tiny)
    return Spectrogram(
        pulse.time_s[centres], rate_bpm[is_in_band], power * np.isfinite(pulse.value[centres, None])
    )


def _spectra(pulse: Pulse, band_bpm: tuple[float, float]) -> dict[str, Any] | None:
    if np.isfinite(pulse.value).sum() < 2:
        return None
    time_s, rate_bpm, power = spectrogram(pulse, band_bpm)
    return {
        "time_s": _packed(time_s),
        "rate_bpm": _packed(rate_bpm),
        "level": _packed(255 * np.sqrt(power), "uint8"),
    }


def _pictures(face: FaceResult) -> dict[str, Any]:
    """The thumbnails, the portrait, and the values that are drawn over its regions."""
    diagnostics, maps = face.diagnostics, face.maps
    found: dict[str, Any] = dict.fromkeys(("portrait", "regions", "maps"))
    found["thumbnails"] = [] if diagnostics.strip is None else list(map(_jpeg, diagnostics.strip))
    found["thumbnails_s"] = _optional(diagnostics.strip_time_s)
    if diagnostics.picture is not None:
        found["portrait"] = {"source": _jpeg(diagnostics.picture), "shape": diagnostics.picture.shape[:2]}
    if diagnostics.polygons is not None:
        found["regions"] = _outlines(diagnostics.polygons) | {"weight": _optional(diagnostics.region_weights)}
    if maps and maps.polygons is not None and int(maps.snr_db.isfinite().sum()) > 1:
        snr_db = maps.snr_db.numpy()
        is_clear = len(face.beats_s) * 10 ** (snr_db / 10) >= _LEAST_SUMMED_SNR
        found["maps"] = _outlines(maps.polygons.numpy()) | {
            "amplitude_percent": _packed(np.where(is_clear, 100 * maps.amplitude.numpy(), np.nan)),
            "lag_ms": _packed(np.where(is_clear, 1000 * maps.lag_s.numpy(), np.nan)),
            "snr_db": _packed(snr_db),
        }
    return found


def _outlines(polygons: np.ndarray) -> dict[str, Any]:
    return {"points": _packed(polygons), "n_corners": polygons.shape[-2]}


def _jpeg(rgb: np.ndarray) -> str:
    import cv2  # slow to import, and only a video has pictures

    _, encoded = cv2.imencode(".jpg", rgb[..., ::-1], [cv2.IMWRITE_JPEG_QUALITY, _JPEG_QUALITY])
    return "data:image/jpeg;base64," + base64.b64encode(encoded.tobytes()).decode()


def _placed(row: Mapping[str, Any]) -> dict[str, Any]:
    return {name: row[name] for name in _OF_SPANS if row.get(name) is not None}


def _packed(values: Any, kind: str = "float32") -> dict[str, str]:
    """An array, flattened, as `unpack` in `charts.js` reads it."""
    little_endian = np.asarray(values).astype(np.dtype(kind).newbyteorder("<"))
    return {"type": kind, "base64": base64.b64encode(little_endian.tobytes()).decode()}


def _exact(values: Any) -> dict[str, str]:
    return _packed(values, "float64")


def _optional(values: np.ndarray | None) -> dict[str, str] | None:
    return None if values is None else _packed(values)
