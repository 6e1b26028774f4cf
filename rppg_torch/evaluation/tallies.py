"""Every metric as a function of sums.

Sums add up over recordings, subjects and groups, so no window is kept in memory, and a bootstrap over
subjects is one matrix product.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

MISSING_ERROR_BPM = 50.0
N_RESAMPLES = 2000

Tally = dict[str, float]

_CENTRE_BPM = 100.0  # keeps the sums of squares small
_NO_SPREAD = 1e-6
_RESAMPLES_AT_ONCE = 50
_RATIOS = {
    "mae_bpm": ("error", "windows"),
    "mape_percent": ("percent", "windows"),
    "within_5_bpm": ("within_5", "windows"),
    "estimated": ("estimated", "windows"),
    "coverage": ("reported", "windows"),
    "reported_mae_bpm": ("reported_error", "reported"),
    "reported_off_by_10": ("reported_off", "reported"),
    "interval_holds": ("interval_holds", "intervals"),
    "within_tolerance": ("accurate_s", "scored_s"),
    "spectral_snr_db": ("spectral_snr_db", "windows"),
    "macc": ("macc", "correlated"),
    "waveform_snr_db": ("waveform_snr_db", "waveforms"),
    "missed_beats": ("missed_beats", "beats"),
}


def errors_bpm(reference_bpm: np.ndarray, estimate_bpm: np.ndarray) -> np.ndarray:
    """Absolute errors. Giving no estimate costs `MISSING_ERROR_BPM`, so silence cannot flatter."""
    return np.where(np.isfinite(estimate_bpm), np.abs(estimate_bpm - reference_bpm), MISSING_ERROR_BPM)


def tally_rates(reference_bpm: np.ndarray, estimate_bpm: np.ndarray) -> Tally:
    """The sums behind the measures of accuracy, over the windows that have a reference."""
    known = np.isfinite(reference_bpm)
    reference_bpm, estimate_bpm = reference_bpm[known], estimate_bpm[known]
    error, given = errors_bpm(reference_bpm, estimate_bpm), np.isfinite(estimate_bpm)
    percent = 100 * error / reference_bpm
    x, y = reference_bpm[given] - _CENTRE_BPM, estimate_bpm[given] - _CENTRE_BPM
    return sums(
        windows=len(error),
        estimated=given,
        within_5=error <= 5,
        error=error,
        error2=error**2,
        error4=error**4,
        percent=percent,
        percent2=percent**2,
        x=x,
        y=y,
        xx=x * x,
        yy=y * y,
        xy=x * y,
    )


def tally_runs(
    reference_bpm: np.ndarray, estimate_bpm: np.ndarray, *, hop_s: float, tolerance_bpm: float
) -> Tally:
    """The sums behind time within tolerance. A window with no reference ends a run."""
    accurate = np.abs(estimate_bpm - reference_bpm) <= tolerance_bpm
    starts = np.diff(accurate.astype(int), prepend=0) > 0
    return sums(scored_s=hop_s * np.isfinite(reference_bpm), accurate_s=hop_s * accurate, runs=starts)


def tally_trust(
    reference_bpm: np.ndarray, rate_bpm: np.ndarray, low_bpm: np.ndarray, high_bpm: np.ndarray
) -> Tally:
    """The sums behind the trustworthiness of the rates that were not withheld."""
    error = np.abs(rate_bpm - reference_bpm)
    reported = np.isfinite(error)
    return sums(
        reported=reported,
        reported_error=error[reported],
        reported_off=error > 10,
        intervals=reported & np.isfinite(low_bpm),
        interval_holds=reported & (low_bpm <= reference_bpm) & (reference_bpm <= high_bpm),
    )


def sums(**values: Any) -> Tally:
    return {name: float(np.sum(value)) for name, value in values.items()}


def add(total: Tally, part: Mapping[str, float]) -> None:
    for name, value in part.items():
        total[name] = total.get(name, 0.0) + value


def derive(tally: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Every metric whose sums are present; NaN where undefined. Each sum may be an array of resamples."""
    t = {name: np.asarray(value, dtype=float) for name, value in tally.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        found = {name: t[top] / t[bottom] for name, (top, bottom) in _RATIOS.items() if top in t}
        if "error2" in t:
            found |= {"rmse_bpm": np.sqrt(t["error2"] / t["windows"]), **_agreement(t)}
        if "runs" in t:
            found["accurate_run_s"] = np.where(t["scored_s"] > 0, t["accurate_s"] / t["runs"].clip(1), np.nan)
        if "beat_error2" in t:
            found["beat_interval_rmse_ms"] = np.sqrt(t["beat_error2"] / t["beat_intervals"])
    return found


def standard_errors(tally: Tally) -> dict[str, float]:
    """Standard errors that take windows as independent, as rPPG-Toolbox reports them."""
    found, n = derive(tally), tally["windows"]

    def of_mean(total: str, squares: str) -> float:
        return np.sqrt(max(tally[squares] / n - (tally[total] / n) ** 2, 0) / n) if n > 1 else np.nan

    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "mae_bpm": float(of_mean("error", "error2")),
            "rmse_bpm": float(of_mean("error2", "error4") / (2 * found["rmse_bpm"])),  # by the delta method
            "mape_percent": float(of_mean("percent", "percent2")),
            "pearson_r": float(np.sqrt((1 - found["pearson_r"] ** 2) / (tally["estimated"] - 2))),
        }


def bootstrap(subjects: Sequence[Tally]) -> dict[str, list[float] | None]:
    """A 95 % percentile interval of each metric, from drawing whole subjects with replacement.

    It is `None` with fewer than two subjects, or if over 5 % of the draws leave the metric undefined.
    """
    names, n = sorted({name for tally in subjects for name in tally}), len(subjects)
    table = np.array([[tally.get(name, 0.0) for name in names] for tally in subjects])
    generator = np.random.default_rng(0)
    draws = np.concatenate(
        [
            generator.multinomial(n, np.full(n, 1 / n), _RESAMPLES_AT_ONCE) @ table
            for _ in range(N_RESAMPLES // _RESAMPLES_AT_ONCE)
        ]
    )
    return {
        name: np.nanpercentile(values, [2.5, 97.5]).tolist()
        if n > 1 and np.isnan(values).mean() <= 0.05
        else None
        for name, values in derive(dict(zip(names, draws.T, strict=True))).items()
    }


def _agreement(t: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    n = t["estimated"]
    xx, yy, xy = t["xx"] - t["x"] ** 2 / n, t["yy"] - t["y"] ** 2 / n, t["xy"] - t["x"] * t["y"] / n
    bias = (t["y"] - t["x"]) / n
    reach = np.where(n > 1, 1.96 * np.sqrt((xx + yy - 2 * xy).clip(0) / (n - 1)), np.nan)
    return {
        "pearson_r": np.where(np.minimum(xx, yy) > _NO_SPREAD * n, xy / np.sqrt(xx * yy), np.nan).clip(-1, 1),
        "bias_bpm": bias,
        "lower_limit_bpm": bias - reach,
        "upper_limit_bpm": bias + reach,
    }
