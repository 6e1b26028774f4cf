"""A spectrogram of pulse rates and their harmonics, in units of its own noise floor."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from rppg_torch.signals import BAND_BPM

HOP_S = 1.0
STEP_BPM = 2.5
_N_HARMONICS = 3
_WINDOW_CYCLES = 6.5  # so that a slow pulse's harmonics have valleys between them
_SLOPE_RANGE = 30.0  # the floor's slope ignores what lies further than this below the peak
_DYNAMIC_RANGE = 300.0  # noise is taken to be no further than this below the peak


@dataclass(frozen=True, eq=False)
class Spectrogram:
    """One step every `hop` samples, from the first.

    Attributes:
        values: `(batch, step, harmonic, rate)`, complex. Noise has a mean square of one.
        rate_hz: `(rate,)`, evenly spaced.
    """

    values: Tensor
    rate_hz: Tensor
    hop: int

    @property
    def snr(self) -> Tensor:
        """The power over the noise floor, like `values`."""
        return self.values.real.square() + self.values.imag.square()

    def snr_along(self, rate_hz: Tensor) -> Tensor:
        """The fundamental's `snr` along a track, `(batch, time)` to `(batch, step)`."""
        index = torch.arange(self.values.shape[1], device=rate_hz.device) * self.hop
        at_steps = rate_hz[:, index.clamp(max=rate_hz.shape[-1] - 1), None]
        nearest = (at_steps - self.rate_hz).abs().argmin(-1, keepdim=True)
        return self.snr[:, :, 0].take_along_dim(nearest, -1)[..., 0]

    def per_sample(self, steps: Tensor, n_samples: int) -> Tensor:
        """Interpolate `(batch, step)` to `(batch, time)`."""
        length = (steps.shape[-1] - 1) * self.hop + 1
        return interpolate(steps[:, None], length, mode="linear", align_corners=True)[:, 0, :n_samples]


def spectrogram(
    x: Tensor, fps: float, band_bpm: tuple[float, float], weight: Tensor, *, window_s: float
) -> Spectrogram:
    """Transform the changes of `(batch, time)`, and divide by a noise floor that is estimated from them.

    Args:
        x: The signal.
        fps: Samples a second.
        band_bpm: The range of the fundamental.
        weight: `(batch, time)`, the trust in each sample; zero where it was not seen.
        window_s: The length of the Hann window, unless 6.5 cycles of a rate take longer.
    """
    wide_bpm = widened(band_bpm, fps)
    slowest_hz, fastest_hz = wide_bpm[0] / 60, wide_bpm[1] / 60
    n_rates = max(4, 1 + round((wide_bpm[1] - wide_bpm[0]) / STEP_BPM))
    rate_hz = torch.linspace(slowest_hz, fastest_hz, n_rates, dtype=x.dtype, device=x.device)
    harmonics_hz = torch.stack([order * rate_hz for order in range(1, _N_HARMONICS + 1)])
    changes = x.diff() * torch.minimum(weight[:, 1:], weight[:, :-1])
    changes = changes / changes.abs().amax(-1, keepdim=True).clamp(min=1e-12)
    hop, half = round(HOP_S * fps), round(max(window_s, _WINDOW_CYCLES / slowest_hz) * fps / 2)
    frames = pad(changes, (half, half + hop)).unfold(-1, 2 * half + 1, hop)
    parts = _transform(frames, fps, harmonics_hz, (_WINDOW_CYCLES / rate_hz).clamp(min=window_s))

    power = parts[:, :, 0].square().sum(-1)
    exponent = _floor_exponent(power.mean(1), rate_hz)[:, None, None, None]
    slope = torch.maximum(harmonics_hz**exponent, harmonics_hz.clamp(max=fastest_hz) ** exponent)
    floor = slope * _floor_level(power / slope[:, :, 0])[..., None]
    scale = floor.rsqrt() * (harmonics_hz < fps / 2)
    first, last = (
        round((bpm - wide_bpm[0]) / (wide_bpm[1] - wide_bpm[0]) * (n_rates - 1)) for bpm in band_bpm
    )
    values = torch.view_as_complex(parts * scale[..., None])
    return Spectrogram(values[..., first : last + 1], rate_hz[first : last + 1], hop)


def widened(band_bpm: tuple[float, float], fps: float) -> tuple[float, float]:
    """The band in which noise is measured. In a narrow one there may be nothing but the pulse."""
    return min(band_bpm[0], BAND_BPM[0]), max(band_bpm[1], min(BAND_BPM[1], 0.9 * 30 * fps))


def _transform(frames: Tensor, fps: float, harmonics_hz: Tensor, window_s: Tensor) -> Tensor:
    """Real and imaginary parts about each frame's middle, `(batch, step, harmonic, rate, 2)`."""
    offset = torch.arange(frames.shape[-1], dtype=frames.dtype, device=frames.device) - frames.shape[-1] // 2
    offset_s = offset[:, None, None] / fps
    taper = torch.cos(math.pi * (offset_s / window_s).clamp(-0.5, 0.5)).square() / window_s.sqrt()
    angle = 2 * math.pi * offset_s * harmonics_hz
    kernels = torch.stack([taper * angle.cos(), -taper * angle.sin()], -1)
    return (frames @ kernels.flatten(1)).unflatten(-1, kernels.shape[1:])


def _floor_exponent(spectrum: Tensor, rate_hz: Tensor) -> Tensor:
    """The power law through the lower quartiles of the band's two halves, `(batch,)`."""
    middle = len(rate_hz) // 2
    floor = (spectrum + spectrum.amax(-1, keepdim=True) / _SLOPE_RANGE + 1e-12).log()
    rise = _lower_quartile(floor[:, middle:]) - _lower_quartile(floor[:, :middle])
    return (rise / (rate_hz[middle:].mean() / rate_hz[:middle].mean()).log()).clamp(-3, 2)


def _floor_level(power: Tensor) -> Tensor:
    """The noise in each step of a flat `(batch, step, rate)`: half its own, and half the clip's."""
    # The lower quartile of an exponential variable is log(4 / 3) of its mean. Harmonics seldom reach it.
    level = _lower_quartile(power) / math.log(4 / 3) + power.amax(-1) / _DYNAMIC_RANGE
    return (level + level.mean(1, keepdim=True))[..., None] / 2 + 1e-12


def _lower_quartile(x: Tensor) -> Tensor:
    return x.kthvalue(1 + x.shape[-1] // 4).values
