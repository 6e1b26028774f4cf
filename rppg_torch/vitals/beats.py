"""The time of each beat, between samples."""

import math

import torch
from torch import Tensor

from rppg_torch.dsp.demodulation import local_mean
from rppg_torch.dsp.peaks import refine_peaks
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.phase import PulsePhase, follow_phase

_SEARCH_CYCLES = 0.3  # on each side of where a beat is due
_SMOOTHING_CYCLES = 0.05
_N_PHASES = 32


def find_beats(pulse: Tensor, fps: float, *, band_bpm: tuple[float, float] = BAND_BPM) -> Tensor:
    """The systolic peaks of a `(time,)` waveform, from a camera or a contact sensor.

    The pulse's phase says where each beat is due, so a dicrotic wave is never counted and a weak beat never
    missed. The beat is the waveform's highest point near there.

    Returns:
        `(beat,)`, float64 seconds from the first sample.
    """
    return beats_at(pulse, follow_phase(pulse[None], fps, band_bpm), fps)


def beats_at(pulse: Tensor, phase: PulsePhase, fps: float) -> Tensor:
    """`find_beats`, for a pulse whose phase is known."""
    pulse, seen, period_s = pulse.detach(), phase.seen[0], 1 / float(phase.rate_hz.detach().mean())
    wave = local_mean(pulse, seen, fps, _SMOOTHING_CYCLES * period_s) - local_mean(
        pulse, seen, fps, period_s / 2
    )
    turns = phase.radians[0].detach() / (2 * math.pi)
    cycle = (turns - _peak_phase(wave * seen, turns)).cummax(0).values.floor()
    due = cycle.diff().nonzero()[:, 0]
    reach = max(1, round(_SEARCH_CYCLES * period_s * fps))
    nearby = (due[:, None] + torch.arange(1 - reach, reach + 1, device=due.device)).clamp(0, len(wave) - 1)
    peaks = nearby.gather(1, wave[nearby].argmax(1, keepdim=True))[:, 0].unique()
    peaks = peaks[(seen[peaks] > 0) & (peaks > 0) & (peaks < len(wave) - 1)]
    return (peaks.cpu() + refine_peaks(wave, peaks).cpu().double()) / fps


def _peak_phase(wave: Tensor, turns: Tensor) -> Tensor:
    """Where in its cycle, from 0 to 1, the mean beat is highest."""
    orders = 2 * math.pi * torch.arange(1, 4, dtype=wave.dtype, device=wave.device)[:, None]
    phases = torch.arange(_N_PHASES, dtype=wave.dtype, device=wave.device) / _N_PHASES
    harmonics = (wave * torch.exp(-1j * orders * turns)).sum(-1, keepdim=True)
    return phases[(harmonics * torch.exp(1j * orders * phases)).real.sum(0).argmax()]
