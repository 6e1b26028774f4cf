"""Find the slowly moving rate of a weak periodic signal, over the whole band and the whole clip at once."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from rppg_torch.dsp.markov_chain import posterior

WINDOW_S = 5.0
HOP_S = 1.0
WANDER_BPM = 3.0  # how far a rate moves in a second
_STEP_BPM = 2.5
_LEAP = 1e-7  # the weight of a jump to any other rate
_HARMONIC_SHARE = 0.5
_SHARPNESS = 2.0
_DYNAMIC_RANGE = 300.0  # noise is taken to be no further than this below the peak


@dataclass(frozen=True, eq=False)
class Track:
    """A rate through time.

    Attributes:
        rate_hz: `(batch, time)`.
        snr: `(batch, time)`, the spectrogram's power at that rate over the noise floor. Noise gives
            one at a fixed rate, and about two along the track that suits it best.
    """

    rate_hz: Tensor
    snr: Tensor


@dataclass(frozen=True, eq=False)
class Spectrogram:
    """Power over the noise floor, one step every `hop` samples from the first.

    Attributes:
        snr: `(batch, step, rate)`.
        harmonic_snr: The same at twice each rate.
        rate_hz: `(rate,)`, evenly spaced.
    """

    snr: Tensor
    harmonic_snr: Tensor
    rate_hz: Tensor
    hop: int

    def per_sample(self, steps: Tensor, n_samples: int) -> Tensor:
        """Interpolate `(batch, step)` to `(batch, time)`."""
        length = (steps.shape[-1] - 1) * self.hop + 1
        return interpolate(steps[:, None], length, mode="linear", align_corners=True)[:, 0, :n_samples]


def track_rate(x: Tensor, fps: float, band_bpm: tuple[float, float], weight: Tensor) -> Track:
    """Track the rate with a hidden Markov model of the spectrogram.

    A rate scores the logarithm of its power over the noise, plus a share of its second harmonic's.
    Logarithms keep a burst from outweighing the quiet around it, and let a weak fundamental win over a
    strong harmonic.

    Args:
        x: `(batch, time)`.
        fps: Samples a second.
        band_bpm: The rates that are searched.
        weight: `(batch, time)`, the trust in each sample; zero where it was not seen.
    """
    seen = spectrogram(x, fps, band_bpm, weight)
    score = _SHARPNESS * (seen.snr.log1p() + _HARMONIC_SHARE * (seen.harmonic_snr.clamp(min=1) + 1).log())
    moves = (seen.rate_hz[:, None] - seen.rate_hz) * 60 / (WANDER_BPM * math.sqrt(HOP_S))
    belief = posterior(score.softmax(-1), (1 + moves.square() / 8) ** -4.5 + _LEAP)
    likeliest_hz = seen.rate_hz[belief.argmax(-1, keepdim=True)]
    belief = belief * ((seen.rate_hz - likeliest_hz).abs() * 60 < 3.5 * _STEP_BPM)
    belief = belief / belief.sum(-1, keepdim=True)
    return Track(
        rate_hz=seen.per_sample((belief * seen.rate_hz).sum(-1), x.shape[-1]),
        snr=seen.per_sample((belief * seen.snr).sum(-1), x.shape[-1]),
    )


def spectrogram(x: Tensor, fps: float, band_bpm: tuple[float, float], weight: Tensor) -> Spectrogram:
    """The power of the changes of `(batch, time)`, over a noise floor that is estimated from them."""
    n_rates = max(4, 1 + round((band_bpm[1] - band_bpm[0]) / _STEP_BPM))
    rate_hz = torch.linspace(band_bpm[0] / 60, band_bpm[1] / 60, n_rates, dtype=x.dtype, device=x.device)
    hop, weight = round(HOP_S * fps), torch.minimum(weight[:, 1:], weight[:, :-1])
    changes = x.diff() * weight
    changes = changes / changes.abs().amax(-1, keepdim=True).clamp(min=1e-12)
    power = _power(changes, fps, torch.cat([rate_hz, 2 * rate_hz]), hop)
    slope, harmonic_slope = _floor_slope(power[..., :n_rates].mean(1), rate_hz)
    fundamental = power[..., :n_rates] / slope[:, None]
    harmonic = power[..., n_rates:] / harmonic_slope[:, None] * (2 * rate_hz < fps / 2)
    level = fundamental.median(-1, keepdim=True).values / math.log(2)
    level = level + fundamental.amax(-1, keepdim=True) / _DYNAMIC_RANGE
    level = level + 0.2 * level.mean(1, keepdim=True) + 1e-12  # a step with no data says nothing
    return Spectrogram(1.2 * fundamental / level, 1.2 * harmonic / level, rate_hz, hop)


def _power(x: Tensor, fps: float, frequency_hz: Tensor, hop: int) -> Tensor:
    """Hann-tapered power, `(batch, step, frequency)`. The last step is at or past the last sample."""
    half = round(WINDOW_S * fps / 2)
    offset = torch.arange(-half, half + 1, dtype=x.dtype, device=x.device)[:, None]
    taper = torch.cos(offset * (math.pi / (2 * half + 2))).square()
    angle = offset * frequency_hz * (2 * math.pi / fps)
    frames = pad(x, (half, half + hop)).unfold(-1, 2 * half + 1, hop)
    return (frames @ (taper * angle.cos())).square() + (frames @ (taper * angle.sin())).square()


def _floor_slope(spectrum: Tensor, rate_hz: Tensor) -> tuple[Tensor, Tensor]:
    """A power law through the medians of the band's two halves, at each rate and at twice it."""
    middle = len(rate_hz) // 2
    floor = (spectrum + spectrum.amax(-1, keepdim=True) / _DYNAMIC_RANGE + 1e-12).log()
    rise = floor[:, middle:].median(-1).values - floor[:, :middle].median(-1).values
    exponent = (rise / (rate_hz[middle:].mean() / rate_hz[:middle].mean()).log()).clamp(-3, 2)[:, None]
    return rate_hz**exponent, torch.maximum(
        (2 * rate_hz) ** exponent, (2 * rate_hz).clamp(max=rate_hz[-1]) ** exponent
    )
