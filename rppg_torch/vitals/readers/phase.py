"""Read a window's rate as the advance of the pulse's phase."""

import math

import torch
from torch import Tensor

from rppg_torch.dsp.checks import check_band
from rppg_torch.vitals.phase import PulsePhase, follow_phase
from rppg_torch.vitals.readers._base import Reader, cut_windows, unless_flat


class Phase(Reader):
    """The cycles in a window over the time that they take: its mean beat rate.

    A spectral peak is another quantity. Breathing modulates the rate, and the peak of a short window
    follows whichever rate was strongest. The first and the last beat lie anywhere within a cycle of the
    window's ends, so those two cycles fade in and out.
    """

    source = "This project"

    def forward(self, pulse: Tensor, fps: float, *, start_s: Tensor, window_s: float) -> Tensor:
        check_band(self.band_bpm, fps)
        phase = follow_phase(pulse.reshape(-1, pulse.shape[-1]), fps, self.band_bpm)
        return self.read(phase, pulse, fps, start_s, window_s)

    def read(self, phase: PulsePhase, pulse: Tensor, fps: float, start_s: Tensor, window_s: float) -> Tensor:
        """`forward`, for a pulse whose phase is known. Only the part of a window that was seen counts."""
        advance = cut_windows(phase.radians, fps, start_s, window_s).diff()
        seen, rate_hz = (cut_windows(x, fps, start_s, window_s)[..., 1:] for x in (phase.seen, phase.rate_hz))
        elapsed_s = (torch.arange(advance.shape[-1], dtype=pulse.dtype, device=pulse.device) + 0.5) / fps
        weight = seen * (torch.minimum(elapsed_s, elapsed_s.flip(0)) * rate_hz).clamp(max=1)
        rate_bpm = (advance * weight).sum(-1) / weight.sum(-1).clamp(min=1e-6) * (60 * fps / (2 * math.pi))
        rate_bpm = rate_bpm.clamp(*self.band_bpm).reshape(*pulse.shape[:-1], len(start_s))
        return unless_flat(rate_bpm, cut_windows(pulse, fps, start_s, window_s))
