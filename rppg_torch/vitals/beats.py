"""The time of each beat, between samples."""

import math

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.demodulation import blur, local_mean
from rppg_torch.errors import UsageError
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.phase import PulsePhase, follow_phase

_ORDERS = torch.arange(1, 5, dtype=torch.float64)[:, None]
_WIDTH_CYCLES = 0.3
_ROUNDS = 2


def find_beats(pulse: Tensor | np.ndarray, fps: float, *, band_bpm: tuple[float, float] = BAND_BPM) -> Tensor:
    """The systolic peaks of a `(time,)` waveform, from a camera or a contact sensor. NaN marks a gap.

    The pulse's phase says where each beat is due, so a dicrotic wave is never counted and a weak beat never
    missed. The mean beat is then slid to fit each cycle, which times it by its whole shape and not by one
    noisy sample. The beat's time is that of the fitted peak.

    Returns:
        `(beat,)`, float64 seconds from the first sample.
    """
    pulse = torch.as_tensor(pulse).double()
    if pulse.ndim != 1 or len(pulse) < 2:
        raise UsageError(f"The pulse must be one row of samples; got shape {tuple(pulse.shape)}.")
    check_band(band_bpm, fps)
    pulse = pulse.nan_to_num(0.0, 0.0, 0.0)
    return beats_at(pulse, follow_phase(pulse[None], fps, band_bpm), fps)


def beats_at(pulse: Tensor, phase: PulsePhase, fps: float) -> Tensor:
    """`find_beats`, for a pulse whose phase is known."""
    seen, radians = phase.seen[0].cpu().double(), phase.radians[0].detach().cpu().double()
    period_s = 1 / float(phase.rate_hz.detach().mean())
    pulse = pulse.detach().cpu().double()
    wave = (pulse - local_mean(pulse, seen, fps, min(period_s, 3.0))) * seen
    for _ in range(_ROUNDS):
        turning = torch.exp(1j * _ORDERS * radians) * (_ORDERS / period_s < 0.45 * fps)
        harmonics = 2 * (wave * turning.conj()).sum(-1, keepdim=True) / seen.sum().clamp(min=1)
        shape, slope = (harmonics * turning).real.sum(0), (1j * _ORDERS * harmonics * turning).real.sum(0)
        lead, steepness = blur(
            torch.stack([wave - shape, slope]) * slope * seen, fps, _WIDTH_CYCLES * period_s
        )
        radians = radians + (lead / (steepness + 0.1 * steepness.mean() + 1e-30)).clamp(-0.5, 0.5)

    cycle = torch.linspace(0, 2 * math.pi, 257, dtype=torch.float64)
    peak = cycle[(harmonics * torch.exp(1j * _ORDERS * cycle)).real.sum(0).argmax()]
    turns = ((radians - peak) / (2 * math.pi)).cummax(0).values
    before = ((turns.floor().diff() > 0) & (seen[1:] * seen[:-1] > 0)).nonzero()[:, 0]
    return (before + (turns[before + 1].floor() - turns[before]) / turns.diff()[before]) / fps
