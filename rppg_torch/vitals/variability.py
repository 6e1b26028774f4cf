"""Pulse rate variability: the statistics of the normal intervals between beats.

The measures are those of the Task Force of the ESC and NASPE, 1996.
"""

from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.checks import as_tensor
from rppg_torch.dsp.spectra import welch
from rppg_torch.errors import UsageError
from rppg_torch.vitals import reasons
from rppg_torch.vitals.beats import BeatList
from rppg_torch.vitals.records import Variability

# --- The true intervals between beats, given times that were measured with noise ----------------------------
# Noise in the beats' times adds to the variability, most of all from one beat to the next. Smoothing the
# times takes away from it. So the intervals are treated as a Gaussian process with an unknown spectrum, and
# whole series are drawn from their posterior. Any statistic of those series has the right mean and spread.

N_DRAWS = 96

_BAND_EDGES_HZ = (0.04, 0.08, 0.12, 0.16, 0.2, 0.25, 0.3, 0.35, 0.42, 0.5, 0.65, 0.8)
_LOG_POWERS = np.arange(-9.0, 9.1, 0.4)  # the grid of a band's power, over the usual
_NOISE_SCORES = np.linspace(-2.7, 2.7, 7)  # that of the noise's power, in standard deviations
_LEAST_LOG = -200.0  # it keeps products clear of subnormal numbers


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
        irregular_spread: That of an irregular heart's intervals, over their mean. Their spectrum is flat.
            Eight such hearts of the PhysioNet/CinC Challenge 2015 have 0.15 to 0.3.
    """

    rmssd_s: float = 0.042
    interval_s: float = 0.926
    knee_hz: float = 0.1
    fall: float = 1.5
    level_spread: float = 1.3
    band_spread: float = 1.0
    noise_factor: float = 1.2
    noise_spread: float = 0.35
    irregular_spread: float = 0.2


def draw_intervals(
    due_intervals_s: np.ndarray, late_s: np.ndarray, late_sd_s: np.ndarray, prior: TachogramPrior
) -> np.ndarray:
    """`(2, draw, interval)`: if the rhythm is regular, and if it is irregular. The draws are seeded.

    Args:
        due_intervals_s: `(interval,)`, between the smoothed times, with no odd one among them.
        late_s: `(interval + 1,)`, each beat's measured time less its smoothed one.
        late_sd_s: Likewise, the standard error of that.
        prior: What is believed beforehand.
    """
    # The noisier beats are pulled towards where they were due, until all are about equally noisy.
    pull = np.minimum(1, np.quantile(late_sd_s, 0.75) / late_sd_s)
    measured_s = due_intervals_s + np.diff(pull * late_s)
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
    heart = np.stack([heart, np.full_like(heart, (prior.irregular_spread * mean_s) ** 2)])
    gain = heart / (heart + noise)
    scores = random.standard_normal((len(terms), N_DRAWS // 2, 1)) * [1, -1]  # opposite pairs steady the mean
    drawn = gain * terms + np.sqrt(gain * noise) * scores.reshape(len(terms), -1).T
    spectra = np.pad(drawn * (centring * n_intervals), ((0, 0), (0, 0), (1, 1)))
    return mean_s + np.fft.irfft(spectra)[..., :n_intervals]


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


# --- The measures -------------------------------------------------------------------------------------------

LEAST_S = 25.0
LEAST_SPECTRAL_S = 120.0
_ODD_INTERVAL = 0.3  # an interval this far from its neighbours' median spans a missed or a premature beat
_STEADY, _LEAST_STEADY = 0.1, 0.5  # one early beat in six leaves this share of such small changes
# A premature beat is early, and its pause long, by so many usual changes, but within these shares.
_PREMATURE_CHANGES, _PREMATURE = 4.0, (0.1, 0.2)
_NEIGHBOURS = 5  # on each side
_LEAST_COVERED = 0.9  # of the time from the first normal interval to the last, for a spectrum
_TACHOGRAM_HZ = 4.0
_LF_HZ, _HF_HZ = (0.04, 0.15), (0.15, 0.4)
_NO_POWER_MS2 = 1e-6
_NN50_S, _TIE_S = 0.05, 1e-9  # a difference of just 50 ms is not above it, however its last digit fell
_POSSIBLE_INTERVAL_S = (60 / 700, 60 / 20)  # the widest band that can be searched
_CUT_INTERVALS = 3  # that a span loses at its two ends, where a beat is cut in two or cannot be timed
_N_SPECTRA = 40  # of the draws, which are enough for a median
_TAIL, _COVERAGE_SDS = 0.025, 1.96  # on each side of a 95 % interval
# Even a clean pulse's SDNN and RMSSD differ from the ECG's by this: about the medians on CapnoBase.
_PULSE_ERROR_MS = (3.0, 4.0)
# RMSSD is of no use once its interval spans four SDs of healthy adults', 42 ± 15 ms (Nunan, Sandercock and
# Brodie 2010), unless it is so large that such an interval is still only this share of it.
_WIDEST_MS, _WIDEST_SHARE = 60.0, 0.6

_USUAL_PRIOR = TachogramPrior()


def measure_variability(beats_s: Tensor | np.ndarray) -> Variability:
    """The variability of rising beat times, in seconds. They are taken as exact, so it has no intervals.

    An interval more than 30 % from the median of its neighbours, such as one across a gap, is left out, and
    so are those on both sides of a premature beat. SDNN, RMSSD and pNN50 need 25 s of intervals, and LF and
    HF 120 s with few left out.

    Args:
        beats_s: `(beat,)`, as an array, a tensor or a list.

    Raises:
        UsageError: The times do not rise, or no heart has such intervals in seconds.
    """
    given = as_tensor(beats_s, "beats_s").detach().cpu()
    times_s = given.double().numpy()
    if times_s.ndim != 1 or not np.isfinite(times_s).all() or (np.diff(times_s) <= 0).any():
        raise UsageError(
            "beats_s must be one row of rising times, with no NaN. For intervals, give their cumulative sum."
        )
    usual_s = np.median(np.diff(times_s)) if len(times_s) > 2 else 1.0
    if not _POSSIBLE_INTERVAL_S[0] <= usual_s <= _POSSIBLE_INTERVAL_S[1]:
        raise UsageError(
            f"beats_s must be in seconds, but these beats lie about {usual_s:.4g} apart. Divide milliseconds "
            "by 1000, and sample numbers by the sampling rate."
        )
    precision = torch.finfo(given.dtype if given.is_floating_point() else torch.float64).eps
    return exact_variability(times_s, rounding_s=precision * np.abs(times_s).max(initial=0))


def exact_variability(beats_s: np.ndarray, rounding_s: float = 0.0) -> Variability:
    """As `measure_variability`, of times that need no check, and are rounded by up to `rounding_s`."""
    intervals_s = np.diff(beats_s)
    is_normal = normal_intervals(intervals_s)
    found = _too_few(beats_s, is_normal) or _measured(intervals_s[None], beats_s, is_normal, rounding_s)[0]
    return replace(found, n_left_out=int((~is_normal).sum()))


def estimate_variability(
    beats: BeatList, is_trusted: np.ndarray, prior: TachogramPrior = _USUAL_PRIOR
) -> Variability:
    """The variability of noisy beats, with 95 % intervals. Only those that are trusted, `(beat,)`, count."""
    intervals_s, is_counted = np.diff(beats.time_s), is_trusted[1:] & is_trusted[:-1]
    is_normal = normal_intervals(intervals_s) & is_counted
    found = _too_few(beats.time_s, is_normal) or _inferred(beats, is_normal, prior)
    if not is_counted.any():
        return found
    # What passes for beats where they are not trusted may be noise, so their number follows from the time.
    n_untrusted = round(intervals_s[~is_counted].sum() / np.median(intervals_s[is_counted]))
    return replace(found, n_left_out=int((is_counted & ~is_normal).sum()) + n_untrusted)


def judged_variability(
    beats: BeatList, is_listed: np.ndarray, *, is_rated: np.ndarray, is_irregular: np.ndarray, is_loop: bool
) -> Variability:
    """The variability of a recording or a part of it, or the reason for none.

    Args:
        beats: All of its beats.
        is_listed: `(beat,)`, those that are trusted.
        is_rated: `(window,)`, its windows that have a rate.
        is_irregular: `(window,)`, those that are marked.
        is_loop: Whether the recording repeats itself.
    """
    if is_loop:
        return Variability(reason=reasons.NO_LOOPED_VITALS)
    # Between early beats the normal intervals still count, but not where they are merely the less odd ones.
    is_mostly_irregular = 2 * is_irregular.sum() > (is_irregular | is_rated).sum()
    if is_mostly_irregular and not _is_mostly_steady(beats.time_s[is_listed]):
        return Variability(reason=reasons.IRREGULAR_VARIABILITY)
    if not is_rated.any():
        return Variability(reason=reasons.NO_TRUSTED_BEATS)
    return estimate_variability(beats, is_listed)


def normal_intervals(intervals_s: np.ndarray) -> np.ndarray:
    """Which lie near the median of their neighbours, and on neither side of a premature beat."""
    if len(intervals_s) < 2:
        return np.ones(len(intervals_s), dtype=bool)
    padded = np.pad(intervals_s, _NEIGHBOURS, mode="reflect")
    usual_s = np.median(np.lib.stride_tricks.sliding_window_view(padded, 2 * _NEIGHBOURS + 1), axis=1)
    departure = intervals_s / usual_s - 1
    least = np.clip(_PREMATURE_CHANGES * np.median(np.abs(np.diff(departure))), *_PREMATURE)
    has_pause = np.r_[np.minimum(-departure[:-1], departure[1:]) > least, False]
    is_early = (departure < -_ODD_INTERVAL) | has_pause
    return (np.abs(departure) <= _ODD_INTERVAL) & ~is_early & ~np.r_[False, is_early[:-1]]


def _is_mostly_steady(beats_s: np.ndarray) -> bool:
    """Whether most intervals are close to the one before, as between premature beats they are."""
    is_steady = np.abs(np.diff(np.log(np.diff(beats_s)))) < _STEADY
    return is_steady.sum() > _LEAST_STEADY * len(is_steady)


def _too_few(beats_s: np.ndarray, is_normal: np.ndarray) -> Variability | None:
    intervals_s = np.diff(beats_s)
    if intervals_s[is_normal].sum() >= LEAST_S and (is_normal[1:] & is_normal[:-1]).any():
        return None
    if intervals_s.sum() < LEAST_S:
        return Variability(reason=f"Variability needs {LEAST_S:.0f} s of clear beats. Record a longer clip.")
    return Variability(
        reason=f"Variability needs {LEAST_S:.0f} s of normal, trusted beats, and too many were left out."
    )


def _inferred(beats: BeatList, is_normal: np.ndarray, prior: TachogramPrior) -> Variability:
    irregular = (1 + np.tanh(beats.irregular_log_odds.sum() / 2)) / 2  # its probability, from even odds
    # One interval stands in for each run that is left out, so that the series is unbroken.
    is_used = np.r_[is_normal, False] | np.r_[False, is_normal]
    beats, is_normal = beats.where(is_used), is_normal[np.flatnonzero(is_used)[:-1]]
    index = np.arange(len(is_normal))
    due_s = np.interp(index, index[is_normal], np.diff(beats.due_s)[is_normal])
    draws_s, irregular_draws_s = draw_intervals(due_s, beats.late_s, beats.late_sd_s, prior)
    found, draws_ms = _measured(draws_s, beats.time_s, is_normal)
    middles_ms = _middle(draws_ms)
    ends_ms = np.array(list(map(_interval, middles_ms, draws_ms, _PULSE_ERROR_MS)))
    widest_ms = max(_WIDEST_MS, _WIDEST_SHARE * middles_ms[1])
    if np.ptp(ends_ms[1]) > widest_ms:
        return Variability(reason=reasons.BLURRED_BEATS)
    if irregular > _TAIL:  # no more than the tail of the posterior may lie above the interval
        reach_ms = np.quantile(_spreads_ms(irregular_draws_s, is_normal), 1 - _TAIL / irregular, axis=1)
        ends_ms[:, 1] = np.maximum(ends_ms[:, 1], reach_ms)
    if np.ptp(ends_ms[1]) > widest_ms:
        return Variability(reason=reasons.MAY_BE_IRREGULAR)
    sdnn_interval_ms, rmssd_interval_ms = ((low, high) for low, high in ends_ms.tolist())
    return replace(found, sdnn_interval_ms=sdnn_interval_ms, rmssd_interval_ms=rmssd_interval_ms)


def _measured(
    draws_s: np.ndarray, beats_s: np.ndarray, is_normal: np.ndarray, rounding_s: float = 0.0
) -> tuple[Variability, np.ndarray]:
    """The middle of each measure over `(draw, interval)`; and SDNN and RMSSD for each draw, `(2, draw)`."""
    normal_s, successive_s = draws_s[:, is_normal], np.diff(draws_s)[:, is_normal[1:] & is_normal[:-1]]
    draws_ms = _spreads_ms(draws_s, is_normal)
    sdnn_ms, rmssd_ms = _middle(draws_ms)
    sd1_ms, sd2_ms = _poincare_ms(draws_s, is_normal)
    intervals_s, ends_s = np.diff(beats_s)[is_normal], beats_s[1:][is_normal]
    found = Variability(
        sdnn_ms=sdnn_ms,
        rmssd_ms=rmssd_ms,
        pnn50_percent=100 * float(np.mean(np.abs(successive_s) > _NN50_S + _TIE_S + 2 * rounding_s)),
        intervals_ms=(1000 * intervals_s).tolist(),
        interval_ends_s=ends_s.tolist(),
        sd1_ms=sd1_ms,
        sd2_ms=sd2_ms,
    )
    return _with_spectrum(found, normal_s[:: max(1, len(normal_s) // _N_SPECTRA)], np.ptp(beats_s)), draws_ms


def _spreads_ms(draws_s: np.ndarray, is_normal: np.ndarray) -> np.ndarray:
    """SDNN and RMSSD for each of `(draw, interval)`, as `(2, draw)`."""
    successive_s = np.diff(draws_s)[:, is_normal[1:] & is_normal[:-1]]
    return 1000 * np.stack([draws_s[:, is_normal].std(1, ddof=1), np.sqrt(np.mean(successive_s**2, 1))])


def _with_spectrum(found: Variability, draws_s: np.ndarray, spanned_s: float) -> Variability:
    """Add the band powers of `(draw, normal interval)`, which span `spanned_s`, or the reason for none."""
    ends_s, measured_s = np.array(found.interval_ends_s), sum(found.intervals_ms) / 1000
    usual_s = np.median(found.intervals_ms) / 1000
    if spanned_s + _CUT_INTERVALS * usual_s < LEAST_SPECTRAL_S:
        return replace(found, reason=f"LF, HF and LF/HF need {LEAST_SPECTRAL_S:.0f} s of normal beats.")
    if measured_s < _LEAST_COVERED * max(np.ptp(ends_s), LEAST_SPECTRAL_S):
        return replace(found, reason=reasons.BROKEN_BEATS)
    from scipy.interpolate import CubicSpline  # straight lines between beats would lose high frequencies

    even_s = np.arange(ends_s[0], ends_s[-1], 1 / _TACHOGRAM_HZ)
    even_ms = torch.from_numpy(CubicSpline(ends_s, 1000 * draws_s, axis=1)(even_s))
    spectrum = welch(even_ms, _TACHOGRAM_HZ, length=round(LEAST_SPECTRAL_S * _TACHOGRAM_HZ))
    lf_ms2, hf_ms2 = (float(np.median(spectrum.power_between(*band).numpy())) for band in (_LF_HZ, _HF_HZ))
    if hf_ms2 < _NO_POWER_MS2:
        return replace(found, lf_ms2=lf_ms2, hf_ms2=hf_ms2, reason="LF/HF needs some HF power.")
    return replace(found, lf_ms2=lf_ms2, hf_ms2=hf_ms2, lf_hf=lf_ms2 / hf_ms2)


def _poincare_ms(draws_s: np.ndarray, is_normal: np.ndarray) -> list[float]:
    """SD1 and SD2, of each pair of successive normal intervals (Brennan, Palaniswami and Kamen 2001)."""
    first = np.flatnonzero(is_normal[1:] & is_normal[:-1])
    before_s, after_s = draws_s[:, first], draws_s[:, first + 1]
    turned_s = np.stack([after_s - before_s, after_s + before_s]) / np.sqrt(2)
    return _middle(1000 * turned_s.std(2, ddof=min(1, len(first) - 1)))


def _middle(draws_ms: np.ndarray) -> list[float]:
    """The geometric mean of each row. It is the median of log-normal draws, with less of their scatter."""
    return np.exp(np.log(draws_ms + 1e-12).mean(1)).tolist()


def _interval(middle_ms: float, draws_ms: np.ndarray, error_ms: float) -> tuple[float, float]:
    """That of log-normal draws, widened for an independent error with that standard deviation."""
    factor = np.exp(_COVERAGE_SDS * np.log(draws_ms + 1e-9).std(ddof=1))
    below, above = np.hypot(middle_ms * np.array([1 - 1 / factor, factor - 1]), _COVERAGE_SDS * error_ms)
    return float(max(0, middle_ms - below)), float(middle_ms + above)
