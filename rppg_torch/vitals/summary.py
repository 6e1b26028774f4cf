"""Put one face's result together, from its traces and a method's estimate."""

import math
from collections import Counter

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.gaps import nearest_marks
from rppg_torch.result import Diagnostics, FaceResult, Pulse, Variability, Window
from rppg_torch.signals import Estimate
from rppg_torch.traces import Traces
from rppg_torch.vitals import breathing, reasons
from rppg_torch.vitals.beats import beats_at
from rppg_torch.vitals.readers import Reader
from rppg_torch.vitals.variability import measure_variability
from rppg_torch.vitals.windows import Assessment, assess

_CLEAR_BEATS_SNR = 35.0  # below this, noise moves the beats as much as the heart does


def summarise(
    traces: Traces, estimate: Estimate, reader: Reader, *, window_s: float, hop_s: float
) -> FaceResult:
    """The result of one face. `estimate` is a batch of one, on the CPU."""
    seen, time_s = traces.seen, traces.time_s
    pulse = estimate.pulse[0] * seen
    assessment = assess(traces, pulse, reader, *window_times(traces, window_s, hop_s))
    windows = assessment.windows
    trusted = _covered(time_s, [window for window in windows if window.rate_bpm is not None]) & seen
    beats_s = beats_at(pulse, assessment.phase, traces.fps)
    beats_s = beats_s[trusted[(beats_s * traces.fps).round().long()]] + traces.start_s
    rates_bpm = [window.rate_bpm for window in windows if window.rate_bpm is not None]
    breathing_per_min, breathing_reason = _breathing(traces, pulse, assessment, trusted)
    return FaceResult(
        rate_bpm=float(np.mean(rates_bpm)) if rates_bpm else None,
        reason=None if rates_bpm else _main_reason(windows),
        windows=windows,
        pulse=Pulse(time_s.numpy(), torch.where(seen, pulse, torch.nan).numpy()),
        beats_s=beats_s.tolist(),
        variability=_variability(beats_s, beats_s - traces.start_s, assessment),
        breathing_per_min=breathing_per_min,
        breathing_reason=breathing_reason,
        diagnostics=Diagnostics(
            picture=_array(traces.picture),
            polygons=_array(traces.polygons),
            region_weights=_array(estimate.region_weights, 0),
            motion_noise=_array(estimate.motion_noise, 0),
            history={name: values[0].numpy() for name, values in estimate.history.items()},
        ),
    )


def too_short(traces: Traces) -> FaceResult:
    """The result of traces that no method is run on."""
    pulse = Pulse(traces.time_s.numpy(), np.full(len(traces.time_s), np.nan))
    reason = reasons.TOO_SHORT
    return FaceResult(
        None, reason, [], pulse, variability=Variability(reason=reason), breathing_reason=reason
    )


def window_times(traces: Traces, window_s: float, hop_s: float) -> tuple[Tensor, float]:
    """Windows start at multiples of the hop. If none fits, all of the traces are one window."""
    slack_s = 0.6 / traces.fps
    first = math.ceil((traces.start_s - 2 * slack_s) / hop_s)
    last = math.floor((traces.start_s + traces.duration_s + slack_s - window_s) / hop_s)
    if last < first:
        return torch.tensor([traces.start_s], dtype=torch.float64), traces.duration_s
    return torch.arange(max(first, 0), last + 1, dtype=torch.float64) * hop_s, window_s


def _covered(time_s: Tensor, windows: list[Window]) -> Tensor:
    """Whether each time lies in one of the windows."""
    edges_s = time_s.new_tensor(
        [[window.start_s for window in windows], [window.end_s for window in windows]]
    )
    begun, ended = (torch.searchsorted(edges, time_s, right=True) for edges in edges_s)
    return begun > ended


def _main_reason(windows: list[Window]) -> str | None:
    """The commonest reason, among the windows in which the face was there if there are any."""
    counts = Counter(window.reason for window in windows if window.reason != reasons.FACE_GONE)
    return counts.most_common(1)[0][0] if counts else reasons.FACE_GONE


def _variability(beats_s: Tensor, offset_s: Tensor, assessment: Assessment) -> Variability:
    evidence = assessment.evidence
    is_clear = evidence.snr[(offset_s / evidence.step_s).round().long()] >= _CLEAR_BEATS_SNR
    measured = measure_variability(beats_s[is_clear])
    if measured.sdnn_ms is None and not (len(is_clear) and is_clear.all()):
        return Variability(reason=reasons.BLURRED_BEATS)
    return measured


def _breathing(
    traces: Traces, pulse: Tensor, assessment: Assessment, trusted: Tensor
) -> tuple[float | None, str | None]:
    """From the longest unbroken stretch of trusted pulse."""
    before, after = nearest_marks(~trusted)
    longest = (after - before).argmax()
    span = slice(int(before[longest]) + 1, int(after[longest]))
    if span.stop - span.start < (breathing.LEAST_S - 1) * traces.fps:
        return None, reasons.BREATHING_TOO_SHORT
    rate = breathing.breathing_per_min(traces, pulse, assessment.phase, span)
    return rate, None if rate else reasons.NO_BREATHING


def _array(tensor: Tensor | None, index: int | slice = slice(None)) -> np.ndarray | None:
    return None if tensor is None else tensor[index].detach().numpy()
