"""The breathing rate, from the ways in which breathing shows in the pulse and in the picture."""

import math

import torch
from torch import Tensor

from rppg_torch.dsp.demodulation import demodulate, local_mean
from rppg_torch.dsp.spectra import Spectrum, welch
from rppg_torch.traces import Traces
from rppg_torch.vitals.phase import PulsePhase

LEAST_S = 30.0
_BAND_HZ = (0.1, 0.55)  # 6 to 33 breaths a minute
_TREND_S = 2.5
_PEAK_HZ = 0.04  # on each side
_CLEAR_SHARE = 0.6  # of a witness's power in the band. Noise gives 0.2 at a fixed rate
_SURE_SHARE = 0.72


def breathing_per_min(traces: Traces, pulse: Tensor, phase: PulsePhase, span: slice) -> float | None:
    """The rate that at least two witnesses clearly share within `span`, or else `None`.

    Breathing speeds and slows the heart, changes the pulse's height, and lifts the head. Any one of these
    also has slow rhythms of its own, such as the Mayer waves of the heart rate, so one is not enough.
    """
    fps = traces.fps
    height = demodulate(pulse[None], phase.radians, phase.seen, fps, 0.45 / float(phase.rate_hz.mean())).abs()
    witnesses = [phase.radians.diff(prepend=phase.radians[:, :1]), height]
    if traces.motion is not None:
        witnesses.append(traces.motion[1:2].to(pulse))
    rows = torch.cat(witnesses)[:, span][:, round(fps) : -round(fps)]
    rows = rows - rows.mean(-1, keepdim=True)
    rows = rows - local_mean(rows, torch.ones_like(rows), fps, _TREND_S)
    spectrum = welch(rows, fps, length=round(LEAST_S * fps), n_fft=2 ** math.ceil(math.log2(240 * fps)))
    shares = Spectrum(spectrum.power / (spectrum.power_between(*_BAND_HZ)[:, None] + 1e-30), spectrum.step_hz)
    rate_hz = Spectrum(shares.power.sum(0), shares.step_hz).peak_hz(*_BAND_HZ)
    near = shares.power_between(rate_hz - _PEAK_HZ, rate_hz + _PEAK_HZ).topk(2).values
    is_clear = near[1] > _CLEAR_SHARE and near.mean() > _SURE_SHARE and rate_hz > _BAND_HZ[0] + _PEAK_HZ / 2
    # The beats sample the breathing, so they cannot show more than half their own rate.
    return 60 * float(rate_hz) if is_clear and rate_hz < phase.rate_hz[0, span].mean() / 2 else None
