"""The true intervals between beats, given times that were measured with noise.

Noise in the beats' times adds to the variability, most of all from one beat to the next. Smoothing the times
takes away from it. So the intervals are treated as a Gaussian process with an unknown spectrum, and whole
series are drawn from their posterior. Any statistic of those series has the right mean and spread.
"""

from dataclasses import dataclass

import numpy as np

N_DRAWS = 96

_BAND_EDGES_HZ = (0.04, 0.08, 0.12, 0.16, 0.2, 0.25, 0.3, 0.35, 0.42, 0.5, 0.65, 0.8)
_LOG_POWERS = np.arange(-9.0, 9.1, 0.4)  # the grid of a band's power, over the usual
_NOISE_SCORES = np.linspace(-2.7, 2.7, 7)  # that of the noise's power, in standard deviations
_LEAST_LOG = -200.0  # it keeps products clear of subnormal numbers
_OUTLIER = 3.0  # root mean squares. A beat that was measured further from where it was due is pulled back


@dataclass(frozen=True)
class TachogramPrior:
    """What is believed of the intervals beforehand. `scripts/calibration/study_beats.py` varies these.

    Attributes:
        rmssd_s: That of healthy adults at rest (Nunan, Sandercock and Brodie 2010).
        interval_s: Their mean interval. Variability goes with about its square.
        knee_hz: The spectrum is flat below this.
        fall: And falls with this power of the frequency above it.
        level_spread: The standard deviation of the spectrum's log level, from person to person.
        band_spread: That of each band's about that level. Breathing puts a peak in one of them.
        noise_factor: The variance of a beat's time, over what the misfit of its shape implies.
        noise_spread: The standard deviation of the logarithm of that.
    """

    rmssd_s: float = 0.042
    interval_s: float = 0.926
    knee_hz: float = 0.1
    fall: float = 1.5
    level_spread: float = 1.3
    band_spread: float = 1.0
    noise_factor: float = 1.2
    noise_spread: float = 0.35


def draw_intervals(
    due_intervals_s: np.ndarray, late_s: np.ndarray, late_sd_s: np.ndarray, prior: TachogramPrior
) -> np.ndarray:
    """`(draw, interval)`, the same for the same input.

    Args:
        due_intervals_s: `(interval,)`, between the smoothed times, with no odd one among them.
        late_s: `(interval + 1,)`, each beat's measured time less its smoothed one.
        late_sd_s: Likewise, the standard error of that.
        prior: What is believed beforehand.
    """
    # The noisier beats are pulled towards where they were due, until all are about equally noisy.
    pull = np.minimum(1, np.quantile(late_sd_s, 0.75) / late_sd_s)
    limit_s = _OUTLIER * np.sqrt(np.mean((pull * late_s) ** 2))
    measured_s = due_intervals_s + np.diff((pull * late_s).clip(-limit_s, limit_s))
    mean_s, n_intervals = measured_s.mean(), len(measured_s)

    # The terms of a cosine series are about independent, for the noise and for the heart.
    cycles = np.arange(1, n_intervals) / (2 * n_intervals)
    centring = np.exp(1j * np.pi * cycles) * np.sqrt(
        2 / n_intervals
    )  # makes a Fourier series a cosine series
    terms = (np.fft.rfft(measured_s, 2 * n_intervals)[1:-1] * centring.conj()).real
    differencing = 4 * np.sin(np.pi * cycles) ** 2
    noise = prior.noise_factor * np.mean((pull * late_sd_s) ** 2) * differencing
    usual = 1 / (1 + (cycles / mean_s / prior.knee_hz) ** prior.fall)
    usual *= (prior.rmssd_s * (mean_s / prior.interval_s) ** 2) ** 2 / np.mean(usual * differencing)

    random = np.random.default_rng(0)
    band = np.unique(np.searchsorted(_BAND_EDGES_HZ, cycles / mean_s), return_inverse=True)[1]
    heart, noise = _draw_powers(terms, usual, noise, band, prior, random)
    gain = heart / (heart + noise)
    scores = random.standard_normal((len(terms), N_DRAWS // 2, 1)) * [1, -1]  # opposite pairs steady the mean
    drawn = gain * terms + np.sqrt(gain * noise) * scores.reshape(len(terms), -1).T
    spectra = np.pad(drawn * (centring * n_intervals), ((0, 0), (1, 1)))
    return mean_s + np.fft.irfft(spectra)[:, :n_intervals]


def _draw_powers(
    terms: np.ndarray,
    usual: np.ndarray,
    noise: np.ndarray,
    band: np.ndarray,
    prior: TachogramPrior,
    random: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray]:
    """The variances of each term's heart and noise, `(draw, term)`, from their posterior."""
    factors, noise_factors = np.exp(_LOG_POWERS), np.exp(prior.noise_spread * _NOISE_SCORES)
    variance = factors[:, None] * usual + noise_factors[:, None, None] * noise
    first_terms = np.flatnonzero(np.diff(band, prepend=-1))
    misfit = np.add.reduceat(terms**2 / variance + np.log(variance), first_terms, -1).transpose(0, 2, 1) / 2
    least = misfit.min(-1, keepdims=True)
    likelihood = np.exp((least - misfit).clip(_LEAST_LOG))  # (noise, band, power)
    about_level = np.exp(
        (-(((_LOG_POWERS[:, None] - _LOG_POWERS) / prior.band_spread) ** 2) / 2).clip(_LEAST_LOG)
    )
    log_weight = (np.log(likelihood @ about_level) - least).sum(1)  # (noise, level)
    log_weight -= (_NOISE_SCORES[:, None] ** 2 + (_LOG_POWERS / prior.level_spread) ** 2) / 2

    weight = np.exp(log_weight - log_weight.max())
    chosen = np.searchsorted(weight.cumsum(), weight.sum() * (np.arange(N_DRAWS) + 0.5) / N_DRAWS)
    noise_index, level = np.unravel_index(chosen, weight.shape)
    by_power = likelihood[noise_index] * about_level[level, None]
    power = _quantile(by_power, random.random((len(_BAND_EDGES_HZ) + 1, N_DRAWS)).T[:, : by_power.shape[1]])
    return factors[power][:, band] * usual, noise_factors[noise_index, None] * noise


def _quantile(weight: np.ndarray, share: np.ndarray) -> np.ndarray:
    """The index along the last axis of `weight` that has that share of it before it."""
    below = weight.cumsum(-1)
    return (below < share[..., None] * below[..., -1:]).sum(-1)
