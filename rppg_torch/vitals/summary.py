"""Put each face's result together, from its traces and what was measured on the device."""

import math
from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch._batch import Batch, on_host
from rppg_torch.model.joint.inference import Inference
from rppg_torch.model.posterior import Posterior
from rppg_torch.result import Diagnostics, FaceResult, Pulse, Variability, Window
from rppg_torch.signals import Estimate, green_of, shares
from rppg_torch.traces import Traces
from rppg_torch.vitals import breathing, reasons
from rppg_torch.vitals.beats import beat_phase, peaks_of
from rppg_torch.vitals.variability import measure_variability
from rppg_torch.vitals.windows import CAUSES

_DRAWN = ("picture", "polygons", "absence", "strip", "strip_time_s")
_CLEAR_BEATS_HZ = 10.0  # of `Posterior.snr_hz`. Below it, noise moves the beats as much as the heart does


class _Rows(NamedTuple):
    """One recording's series, each `(time,)`."""

    pulse: np.ndarray
    seen: np.ndarray
    turns: np.ndarray
    snr_hz: np.ndarray
    green: np.ndarray


def summarise(
    group: Sequence[Traces],
    windows: Sequence[tuple[np.ndarray, float]],
    batch: Batch,
    estimate: Estimate,
    posterior: Posterior,
    inference: Inference,
    verdicts: Tensor,
) -> list[FaceResult]:
    """Time the beats by `posterior`, bring all to the host, and part it by recording."""
    signals, pulse, data = batch.signals, estimate.pulse, inference.posterior
    step = torch.arange(pulse.shape[-1], device=pulse.device) // round(data.step_s * signals.fps)
    skin = shares(signals.weight[..., None] * signals.valid, 1)
    green = (green_of(signals.colour)[:, :, 0] * skin).sum(1)
    snr_hz = data.snr_hz[:, step.clamp(max=data.snr_hz.shape[-1] - 1)]
    series = [
        on_host(x) for x in (pulse, signals.seen, beat_phase(pulse, posterior, signals.fps), snr_hz, green)
    ]
    judged, white, factor = (
        on_host(verdicts),
        on_host(torch.where(data.precision > 0, data.white, torch.nan)),
        inference.observation.factor,
    )
    weights, motion = (
        None if x is None else on_host(x) for x in (estimate.region_weights, estimate.motion_noise)
    )
    history = {name: on_host(values) for name, values in estimate.history.items()}
    results = []
    for index, (traces, (start_s, window_s)) in enumerate(zip(group, windows, strict=True)):
        time_s = on_host(traces.time_s)
        middles_s = time_s[:-1:factor] + factor / 2 / traces.fps
        diagnostics = Diagnostics(
            **{name: on_host(x) for name in _DRAWN if (x := getattr(traces, name)) is not None},
            region_weights=None if weights is None else weights[index],
            motion_noise=None if motion is None else motion[index, : len(time_s)],
            history={name: values[index] for name, values in history.items()},
            observed=Pulse(middles_s, white[index, : len(middles_s)]),
        )
        rows = _Rows(*(x[index, : len(time_s)] for x in series))
        listed = _windows(traces, rows, judged[index, : len(start_s)], start_s, window_s)
        results.append(replace(_face(traces, rows, listed), diagnostics=diagnostics))
    return results


def _face(traces: Traces, rows: _Rows, windows: list[Window]) -> FaceResult:
    time_s, trusted = on_host(traces.time_s), [window for window in windows if window.rate_bpm is not None]
    rates_bpm = [window.rate_bpm for window in windows if window.rate_bpm is not None]
    edges_s = [window.start_s for window in trusted], [window.end_s for window in trusted]
    is_trusted = np.searchsorted(edges_s[0], time_s, "right") > np.searchsorted(edges_s[1], time_s, "right")
    is_trusted &= rows.seen
    peaks = peaks_of(rows.turns, is_trusted)
    beats_s = time_s[0] + peaks / traces.fps
    breathing_per_min, breathing_reason = _breathing(traces, rows, peaks, is_trusted)
    return FaceResult(
        rate_bpm=float(np.mean(rates_bpm)) if rates_bpm else None,
        reason=None if rates_bpm else _main_reason(windows),
        windows=windows,
        pulse=Pulse(time_s, np.where(rows.seen, rows.pulse, np.nan)),
        beats_s=beats_s.tolist(),
        variability=_variability(beats_s, rows.snr_hz[peaks.astype(int)]),
        breathing_per_min=breathing_per_min,
        breathing_reason=breathing_reason,
    )


def too_short(traces: Traces) -> FaceResult:
    """The result of traces that no method is run on."""
    pulse, reason = Pulse(on_host(traces.time_s), np.full(len(traces.time_s), np.nan)), reasons.TOO_SHORT
    return FaceResult(
        None, reason, [], pulse, variability=Variability(reason=reason), breathing_reason=reason
    )


def window_times(traces: Traces, window_s: float, hop_s: float) -> tuple[Tensor, float]:
    """Windows start at multiples of the hop. If none fits, all of the traces are one window."""
    start_s, slack_s = float(on_host(traces.time_s)[0]), 0.6 / traces.fps
    first = math.ceil((start_s - 2 * slack_s) / hop_s)
    last = math.floor((start_s + traces.duration_s + slack_s - window_s) / hop_s)
    if last < first:
        return torch.from_numpy(np.array([start_s])), traces.duration_s
    return torch.from_numpy(np.arange(max(first, 0), last + 1) * float(hop_s)), window_s


def _windows(
    traces: Traces, rows: _Rows, verdicts: np.ndarray, start_s: np.ndarray, window_s: float
) -> list[Window]:
    windows = []
    why = reasons.Causes(traces, rows.pulse, rows.green, rows.seen)
    for start, (bpm, low, high, confidence, cause) in zip(start_s.tolist(), verdicts.tolist(), strict=True):
        span_s = round(start, 6), round(start + window_s, 6)
        if cause < 0:
            windows.append(Window(*span_s, bpm, bpm, low, high, confidence))
        else:
            candidate_bpm, reason = None if math.isnan(bpm) else bpm, why.explain(CAUSES[int(cause)], *span_s)
            windows.append(Window(*span_s, candidate_bpm=candidate_bpm, confidence=confidence, reason=reason))
    return windows


def _main_reason(windows: list[Window]) -> str | None:
    """The commonest reason, among the windows in which the face was there if there are any."""
    counts = Counter(window.reason for window in windows if window.reason != reasons.FACE_GONE)
    return counts.most_common(1)[0][0] if counts else reasons.FACE_GONE


def _variability(beats_s: np.ndarray, snr_hz: np.ndarray) -> Variability:
    if not len(beats_s) or np.median(snr_hz) < _CLEAR_BEATS_HZ:
        return Variability(reason=reasons.BLURRED_BEATS)
    return measure_variability(beats_s[snr_hz > _CLEAR_BEATS_HZ / 2])


def _breathing(
    traces: Traces, rows: _Rows, peaks: np.ndarray, is_trusted: np.ndarray
) -> tuple[float | None, str | None]:
    """From the longest unbroken stretch of trusted beats."""
    stretch = np.cumsum(~is_trusted)[peaks.astype(int)]
    peaks = peaks[stretch == np.bincount(stretch, minlength=1).argmax()]
    if len(peaks) < 2 or np.ptp(peaks) < (breathing.LEAST_S - 3) * traces.fps:
        return None, reasons.BREATHING_TOO_SHORT

    def by_beat(x: np.ndarray) -> np.ndarray:
        return np.diff(np.interp(peaks, np.arange(len(x)), np.cumsum(x, dtype=float))) / np.diff(peaks)

    height = np.abs(by_beat(rows.pulse * np.cos(2 * np.pi * rows.turns)))
    witnesses = [np.diff(peaks), height, by_beat(rows.green)]
    if traces.motion is not None:
        witnesses.append(by_beat(on_host(traces.motion)[1]))
    rate = breathing.breathing_per_min(peaks / traces.fps, witnesses)
    return rate, None if rate else reasons.NO_BREATHING
