"""Each window's rate, interval and confidence."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rppg_torch.config import SHORTEST_S
from rppg_torch.result import Window
from rppg_torch.traces import Traces
from rppg_torch.vitals import reasons
from rppg_torch.vitals.confidence import log_odds
from rppg_torch.vitals.evidence import Evidence, gather_evidence
from rppg_torch.vitals.phase import PulsePhase, follow_phase
from rppg_torch.vitals.readers import Reader
from rppg_torch.vitals.readers._base import cut_windows
from rppg_torch.vitals.readers.phase import Phase

_TRUSTED = 0.5
_LEAST_SEEN = 0.8  # of a window
_LEAST_SNR = 1.5  # within the window itself, whatever its context shows
_DISAGREEMENT_BPM = 8.0  # between the reader and the phase, which is what the evidence vouches for
_BEAT_JITTER_S = 0.042  # of the span from the first beat to the last, against the smooth phase
_PHASE_NOISE_CYCLES = 0.12  # at a signal-to-noise ratio of one
_SLIP_SNR = 3.0  # below this a window may gain or lose a whole cycle


@dataclass(frozen=True, eq=False)
class Assessment:
    """The windows, with the phase and the evidence that they were judged by."""

    windows: list[Window]
    phase: PulsePhase
    evidence: Evidence


def assess(traces: Traces, pulse: Tensor, reader: Reader, start_s: Tensor, window_s: float) -> Assessment:
    """Read and judge the windows of one face, on the CPU.

    Args:
        traces: What the pulse was estimated from.
        pulse: `(time,)`, zero where nothing was seen.
        reader: Gives each window's candidate.
        start_s: `(window,)`, on the clock of `traces.time_s`.
        window_s: The length of every window.
    """
    fps, offset_s = traces.fps, start_s - traces.start_s
    phase = follow_phase(pulse[None], fps, reader.band_bpm)
    evidence = gather_evidence(traces, phase, reader.band_bpm)
    phase_bpm = Phase(band_bpm=reader.band_bpm).read(phase, pulse, fps, offset_s, window_s)
    is_phase = type(reader) is Phase
    candidate_bpm = phase_bpm if is_phase else reader(pulse, fps, start_s=offset_s, window_s=window_s)
    apart_bpm = (candidate_bpm - phase_bpm).abs()

    def by_window(steps: Tensor) -> Tensor:
        return cut_windows(steps, 1 / evidence.step_s, offset_s, window_s + evidence.step_s).mean(-1)

    snr = by_window(evidence.own_snr.log1p()).expm1()
    odds = {reason: by_window(steps) for reason, steps in log_odds(evidence).items()}
    odds[reasons.NO_PULSE] = torch.minimum(odds[reasons.NO_PULSE], 8 * (snr / _LEAST_SNR + 1e-6).log())
    odds[reasons.ELSEWHERE] = _DISAGREEMENT_BPM - apart_bpm
    # The reader holds a rate to its band, so one at the very edge lies somewhere beyond it.
    at_edge = (phase_bpm <= reader.band_bpm[0]) | (phase_bpm >= reader.band_bpm[1])
    odds[reasons.OUT_OF_BAND] = torch.where(at_edge, -20.0, 20.0).to(snr)
    table = torch.stack(list(odds.values()), -1).nan_to_num(-math.inf)
    seen_s = cut_windows(traces.seen, fps, offset_s, window_s).sum(-1) / fps
    is_seen = seen_s >= max(_LEAST_SEEN * window_s, min(SHORTEST_S, 0.9 * window_s))
    confidence = table.sigmoid().prod(-1) * is_seen
    half_bpm = _half_interval_bpm(phase_bpm, snr, seen_s) + apart_bpm

    # Where there is no rhythm, nothing is to blame for it; that test comes first.
    failed = torch.where((table[:, 0] < 0) | candidate_bpm.isnan(), 0, table.argmin(-1))
    causes = [reasons.why_no_pulse(traces, pulse), *list(odds)[1:], reasons.FACE_GONE]
    columns = (start_s, candidate_bpm, half_bpm, confidence, torch.where(is_seen, failed, -1))
    windows = [
        _window(start, start + window_s, candidate, half, sure, causes[cause])
        for start, candidate, half, sure, cause in zip(*(column.tolist() for column in columns), strict=True)
    ]
    return Assessment(windows, phase, evidence)


def _window(
    start_s: float, end_s: float, bpm: float, half_bpm: float, confidence: float, cause: str
) -> Window:
    span_s = round(start_s, 6), round(end_s, 6)
    if math.isnan(bpm):
        return Window(*span_s, reason=cause)
    if confidence < _TRUSTED:
        return Window(*span_s, candidate_bpm=bpm, confidence=confidence, reason=cause)
    return Window(*span_s, bpm, bpm, bpm - half_bpm, bpm + half_bpm, confidence)


def _half_interval_bpm(rate_bpm: Tensor, snr: Tensor, seen_s: Tensor) -> Tensor:
    """A count of cycles is uncertain at its two ends and, if the pulse is weak, by a whole one."""
    variance = (_BEAT_JITTER_S * rate_bpm / 60).square() + _PHASE_NOISE_CYCLES**2 / snr.clamp(min=1)
    cycles = 1.96 * variance.sqrt() + (12 * (_SLIP_SNR / (snr + 1e-6)).log()).sigmoid()
    return cycles * 60 / seen_s
