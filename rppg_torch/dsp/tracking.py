"""Find the slowly moving rate of a weak periodic signal, over the whole band and the whole clip at once."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import interpolate, pad

from rppg_torch.dsp.markov_chain import posterior

_WINDOW_S = 3.0
HOP_S = 1.0
_WANDER_BPM = 1.5  # how far a rate moves in a second
_TAILS = 8.0  # degrees of freedom of the Student distribution of those moves
_STEP_BPM = 2.5
_LEAP = 1e-7  # the weight of a jump to any other rate
_CLEAR_SNR = 4.0  # a fundamental this strong earns half of its harmonic's score
_SHARPNESS = 2.0  # the weight of a step's score against the cost of moving
_USUAL_BPM, _USUAL_SPREAD = 85.0, 0.6  # a flat-topped prior, which only decides when the data do not
_PRIOR_WEIGHT = 0.15
_N_HARMONICS = 3
_SLOPE_RANGE = 30.0  # the floor's slope ignores what lies further than this below the peak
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
        harmonic_snr: `(batch, step, harmonic, rate)`, the same at twice and at three times each rate.
        rate_hz: `(rate,)`, evenly spaced.
    """

    snr: Tensor
    harmonic_snr: Tensor
    rate_hz: Tensor
    hop: int

    def along(self, rate_hz: Tensor) -> Tensor:
        """The `snr` along a track, `(batch, time)` to `(batch, step)`."""
        index = torch.arange(self.snr.shape[1], device=rate_hz.device) * self.hop
        at_steps = rate_hz[:, index.clamp(max=rate_hz.shape[-1] - 1), None]
        nearest = (at_steps - self.rate_hz).abs().argmin(-1, keepdim=True)
        return self.snr.gather(-1, nearest.expand(len(self.snr), -1, -1))[..., 0]

    def per_sample(self, steps: Tensor, n_samples: int) -> Tensor:
        """Interpolate `(batch, step)` to `(batch, time)`."""
        length = (steps.shape[-1] - 1) * self.hop + 1
        return interpolate(steps[:, None], length, mode="linear", align_corners=True)[:, 0, :n_samples]


def track_rate(x: Tensor, fps: float, band_bpm: tuple[float, float], weight: Tensor) -> Track:
    """Track the rate with a hidden Markov model of the spectrogram.

    A rate scores the logarithm of its power over the noise, plus a share of its harmonics'.
    Logarithms keep a burst from outweighing the quiet around it, and let a weak fundamental win over a
    strong harmonic.

    Args:
        x: `(batch, time)`.
        fps: Samples a second.
        band_bpm: The rates that are searched.
        weight: `(batch, time)`, the trust in each sample; zero where it was not seen.
    """
    seen = spectrogram(x, fps, band_bpm, weight, window_s=_WINDOW_S)
    share = seen.snr / (seen.snr + _CLEAR_SNR)
    score = _SHARPNESS * (seen.snr.log1p() + share * seen.harmonic_snr.clamp(min=1).log().sum(-2))
    score = score - _PRIOR_WEIGHT * ((seen.rate_hz * 60 / _USUAL_BPM).log() / _USUAL_SPREAD) ** 4
    moves = (seen.rate_hz[:, None] - seen.rate_hz) * 60 / (_WANDER_BPM * math.sqrt(HOP_S))
    belief = posterior(score.softmax(-1), (1 + moves.square() / _TAILS) ** (-(_TAILS + 1) / 2) + _LEAP)
    likeliest_hz = seen.rate_hz[belief.argmax(-1, keepdim=True)]
    belief = belief * ((seen.rate_hz - likeliest_hz).abs() * 60 < 3.5 * _STEP_BPM)
    belief = belief / belief.sum(-1, keepdim=True)
    return Track(
        rate_hz=seen.per_sample((belief * seen.rate_hz).sum(-1), x.shape[-1]),
        snr=seen.per_sample((belief * seen.snr).sum(-1), x.shape[-1]),
    )


def spectrogram(
    x: Tensor, fps: float, band_bpm: tuple[float, float], weight: Tensor, *, window_s: float
) -> Spectrogram:
    """The power of the changes of `(batch, time)`, over a noise floor that is estimated from them."""
    n_rates = max(4, 1 + round((band_bpm[1] - band_bpm[0]) / _STEP_BPM))
    rate_hz = torch.linspace(band_bpm[0] / 60, band_bpm[1] / 60, n_rates, dtype=x.dtype, device=x.device)
    hop, weight = round(HOP_S * fps), torch.minimum(weight[:, 1:], weight[:, :-1])
    changes = x.diff() * weight
    changes = changes / changes.abs().amax(-1, keepdim=True).clamp(min=1e-12)
    harmonics_hz = torch.stack([order * rate_hz for order in range(1, _N_HARMONICS + 1)])
    power = _power(changes, fps, harmonics_hz.flatten(), hop, window_s).unflatten(-1, harmonics_hz.shape)
    exponent = _floor_exponent(power[:, :, 0].mean(1), rate_hz)[:, None, None, None]
    floor = torch.maximum(harmonics_hz**exponent, harmonics_hz.clamp(max=band_bpm[1] / 60) ** exponent)
    power = power / floor * (harmonics_hz < fps / 2)
    fundamental = power[:, :, 0]
    # The lower quartile of an exponential variable is log(4 / 3) of its mean. Harmonics seldom reach it.
    level = _lower_quartile(fundamental)[..., None] / math.log(4 / 3)
    level = level + fundamental.amax(-1, keepdim=True) / _DYNAMIC_RANGE
    level = (level + level.mean(1, keepdim=True)) / 2 + 1e-12  # a step with no data says nothing
    return Spectrogram(fundamental / level, power[:, :, 1:] / level[..., None], rate_hz, hop)


def _lower_quartile(x: Tensor) -> Tensor:
    return x.kthvalue(1 + x.shape[-1] // 4).values


def _power(x: Tensor, fps: float, frequency_hz: Tensor, hop: int, window_s: float) -> Tensor:
    """Hann-tapered power, `(batch, step, frequency)`. The last step is at or past the last sample."""
    half = round(window_s * fps / 2)
    offset = torch.arange(-half, half + 1, dtype=x.dtype, device=x.device)[:, None]
    taper = torch.cos(offset * (math.pi / (2 * half + 2))).square()
    angle = offset * frequency_hz * (2 * math.pi / fps)
    frames = pad(x, (half, half + hop)).unfold(-1, 2 * half + 1, hop)
    return (frames @ (taper * angle.cos())).square() + (frames @ (taper * angle.sin())).square()


def _floor_exponent(spectrum: Tensor, rate_hz: Tensor) -> Tensor:
    """The power law through the lower quartiles of the band's two halves, `(batch,)`."""
    middle = len(rate_hz) // 2
    floor = (spectrum + spectrum.amax(-1, keepdim=True) / _SLOPE_RANGE + 1e-12).log()
    rise = _lower_quartile(floor[:, middle:]) - _lower_quartile(floor[:, :middle])
    return (rise / (rate_hz[middle:].mean() / rate_hz[:middle].mean()).log()).clamp(-3, 2)
