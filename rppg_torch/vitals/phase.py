"""The running phase of a pulse, from which rates, beats and evidence are all read."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from rppg_torch.dsp.demodulation import angle_of, demodulate, phase_of, unwrapped_angle
from rppg_torch.dsp.tracking import track_rate

_CLEAN_CYCLES = 0.45  # the shortest kernel that still shuts out the neighbouring harmonics
_NOISY_WIDTH_S = 2.0  # the kernel at a signal-to-noise ratio of one
_COUNT_WIDTH_S = 0.9  # the shortest kernel by which whole cycles are counted
_LEAD_CYCLES = 0.15  # gained within that kernel's width


@dataclass(frozen=True, eq=False)
class PulsePhase:
    """All `(batch, time)`.

    Attributes:
        radians: The phase of the fundamental, a whole number of turns at each of its peaks.
        rate_hz: The smooth track that it was followed along.
        seen: One where the pulse has data, and otherwise zero.
    """

    radians: Tensor
    rate_hz: Tensor
    seen: Tensor


def follow_phase(pulse: Tensor, fps: float, band_bpm: tuple[float, float]) -> PulsePhase:
    """Track the rate of `(batch, time)`, and demodulate along it, the more narrowly the noisier it is.

    Where the pulse fades and returns half a cycle away, it may have run ahead or fallen behind. Ahead is
    likelier: frames are lost without a trace in their stamps, beats come early, and a codec weakens the
    faster beats most. So cycles are counted along a track that leads a little, and the phase within the
    cycle is then measured without that bias.
    """
    seen = max_pool1d((pulse != 0).to(pulse.dtype)[:, None], 3, 1, 1)[:, 0]
    count = seen.sum(-1, keepdim=True).clamp(min=1)
    pulse = pulse - (pulse * seen).sum(-1, keepdim=True) / count
    track = track_rate(pulse, fps, band_bpm, seen)
    snr, rate_hz = ((row * seen).sum(-1, keepdim=True) / count for row in (track.snr, track.rate_hz))
    width_s = torch.maximum(_NOISY_WIDTH_S * snr.clamp(min=1) ** -0.4, _CLEAN_CYCLES / rate_hz.clamp(min=0.2))
    count_s = width_s.clamp(min=_COUNT_WIDTH_S)
    ahead = phase_of(track.rate_hz + _LEAD_CYCLES / count_s, fps)
    rough = ahead + unwrapped_angle(demodulate(pulse, ahead, seen, fps, count_s))
    return PulsePhase(rough + angle_of(demodulate(pulse, rough, seen, fps, width_s)), track.rate_hz, seen)
