"""The time of each beat, between samples."""

import math

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.demodulation import blur, local_mean, mean_where, phasor
from rppg_torch.errors import UsageError
from rppg_torch.model.posterior.record import Posterior
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers.phase import infer_pulse, is_seen

_N_HARMONICS = 4
_WIDTH_CYCLES = 0.3
_ROUNDS = 2
_SHAPE_POINTS = 256


def find_beats(pulse: Tensor | np.ndarray, fps: float, *, band_bpm: tuple[float, float] = BAND_BPM) -> Tensor:
    """The systolic peaks of a `(time,)` waveform, from a camera or a contact sensor. NaN marks a gap.

    The pulse's phase says where each beat is due, so a dicrotic wave is never counted and a weak beat never
    missed. The mean beat is then slid to fit each cycle, which times it by its whole shape and not by one
    noisy sample. The beat's time is that of the fitted peak.

    Returns:
        `(beat,)`, float64 seconds from the first sample.
    """
    pulse = torch.as_tensor(pulse).detach().cpu().double()
    if pulse.ndim != 1 or len(pulse) < 2:
        raise UsageError(f"The pulse must be one row of samples; got shape {tuple(pulse.shape)}.")
    check_band(band_bpm, fps)
    pulse = pulse.nan_to_num(0.0, 0.0, 0.0)[None]
    turns = beat_phase(pulse, infer_pulse(pulse, fps, band_bpm), fps)
    return torch.from_numpy(peaks_of(turns[0].numpy(), is_seen(pulse)[0].numpy() > 0) / fps)


def beat_phase(pulse: Tensor, posterior: Posterior, fps: float) -> Tensor:
    """The posterior's phase in cycles, refined on `(batch, time)` and shifted to be whole at each peak."""
    seen, turns = is_seen(pulse), posterior.sampled(fps, pulse.shape[-1])[0]
    period_s = 1 / mean_where(posterior.rate_hz, posterior.seen).clamp(min=1 / 3)
    wave = (pulse - local_mean(pulse, seen, fps, period_s)) * seen
    wave = wave / (wave.abs().amax(-1, keepdim=True) + 1e-30)
    orders = torch.arange(1, _N_HARMONICS + 1, dtype=pulse.dtype, device=pulse.device)[:, None]
    is_sampled = orders / period_s[:, None] < 0.45 * fps
    for _ in range(_ROUNDS):
        turning = phasor(orders * turns[:, None]) * is_sampled
        harmonics = 2 * mean_where(wave[:, None] * turning.conj(), seen[:, None])
        parts = harmonics * turning
        shape, slope = parts.real.sum(1), -2 * math.pi * (orders * parts.imag).sum(1)
        lead, steepness = blur(
            torch.stack([wave - shape, slope]) * slope * seen, fps, _WIDTH_CYCLES * period_s
        )
        turns = turns + (lead / (steepness + 0.1 * mean_where(steepness, seen) + 1e-30)).clamp(-0.1, 0.1)
    cycle = torch.arange(_SHAPE_POINTS, dtype=pulse.dtype, device=pulse.device) / _SHAPE_POINTS
    shape = (harmonics * phasor(orders * cycle)).real.sum(1)
    return turns - cycle[shape.argmax(-1, keepdim=True)]


def peaks_of(turns: np.ndarray, seen: np.ndarray) -> np.ndarray:
    """The fractional samples at which one row of `beat_phase` passes a whole cycle."""
    turns = np.maximum.accumulate(np.unwrap(turns.astype(float), period=2))
    before = np.flatnonzero((np.diff(np.floor(turns)) > 0) & seen[1:] & seen[:-1])
    return before + (np.floor(turns[before + 1]) - turns[before]) / np.diff(turns)[before]
