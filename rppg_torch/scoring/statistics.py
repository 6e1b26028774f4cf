"""Every metric as a function of sums, its sufficient statistics.

Sums add up over recordings, subjects and groups, so no window is kept in memory, and a bootstrap over
subjects is one matrix product.
"""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

MISSING_ERROR_BPM = 50.0
N_RESAMPLES = 2000
LEAST_SUBJECTS = 6
"""An interval over subjects lies within their range. That of `n` misses the median with a probability of
`2 ** (1 - n)`, which is under 5 % from six on."""

Sums = dict[str, float]
BySubject = dict[str, dict[str, Sums]]
"""By method, and then by subject."""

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
    "variability_given": ("variability_given", "variability_known"),
    "sdnn_mae_ms": ("sdnn_error", "variability_given"),
    "rmssd_mae_ms": ("rmssd_error", "variability_given"),
    "sdnn_interval_holds": ("sdnn_holds", "variability_given"),
    "rmssd_interval_holds": ("rmssd_holds", "variability_given"),
}
_COUNTED_BY = {"rmse_bpm": "windows", "accurate_run_s": "windows", "beat_interval_rmse_ms": "beat_intervals"}


def rate_sums(reference_bpm: Tensor, estimate_bpm: Tensor) -> dict[str, Tensor]:
    """The sums behind the measures of accuracy, over those of `(..., window)` that have a reference.

    Giving no estimate costs `MISSING_ERROR_BPM`, so silence cannot flatter.
    """
    known, given = reference_bpm.isfinite(), estimate_bpm.isfinite()
    error = torch.where(given, (estimate_bpm - reference_bpm).abs(), MISSING_ERROR_BPM).where(
        known, torch.nan
    )
    percent = 100 * error / reference_bpm
    x, y = (torch.where(known & given, bpm - _CENTRE_BPM, 0.0) for bpm in (reference_bpm, estimate_bpm))
    return totals(
        windows=known,
        estimated=known & given,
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


def run_sums(
    reference_bpm: Tensor, estimate_bpm: Tensor, *, hop_s: Tensor | float, tolerance_bpm: float
) -> dict[str, Tensor]:
    """The sums behind time within tolerance. A window with no reference ends a run."""
    accurate = (estimate_bpm - reference_bpm).abs() <= tolerance_bpm
    scored_s = hop_s * reference_bpm.isfinite().to(reference_bpm.dtype)
    starts = accurate & ~pad(accurate, (1, 0))[..., :-1]
    return totals(scored_s=scored_s, accurate_s=scored_s * accurate, runs=starts)


def trust_sums(
    reference_bpm: Tensor, rate_bpm: Tensor, low_bpm: Tensor, high_bpm: Tensor
) -> dict[str, Tensor]:
    """The sums behind the trustworthiness of the rates that were not withheld."""
    error = (rate_bpm - reference_bpm).abs()
    reported = error.isfinite()
    return totals(
        reported=reported,
        reported_error=error,
        reported_off=error > 10,
        intervals=reported & low_bpm.isfinite(),
        interval_holds=reported & (low_bpm <= reference_bpm) & (reference_bpm <= high_bpm),
    )


def totals(**values: Tensor) -> dict[str, Tensor]:
    """Sum each over its last axis. NaN adds nothing."""
    return {
        name: value.nansum(-1) if value.is_floating_point() else value.sum(-1)
        for name, value in values.items()
    }


def add(total: Sums, part: Mapping[str, float]) -> None:
    for name, value in part.items():
        total[name] = total.get(name, 0.0) + value


def derive(sums: Mapping[str, Any]) -> dict[str, np.ndarray]:
    """Every metric whose sums are present; NaN where undefined. Each sum may be an array of resamples."""
    t = {name: np.asarray(value, dtype=float) for name, value in sums.items()}
    with np.errstate(divide="ignore", invalid="ignore"):
        found = {name: t[top] / t[bottom] for name, (top, bottom) in _RATIOS.items() if top in t}
        if "error2" in t:
            found |= {"rmse_bpm": np.sqrt(t["error2"] / t["windows"]), **_agreement(t)}
        if "runs" in t:
            found["accurate_run_s"] = np.where(t["scored_s"] > 0, t["accurate_s"] / t["runs"].clip(1), np.nan)
        if "beat_error2" in t:
            found["beat_interval_rmse_ms"] = np.sqrt(t["beat_error2"] / t["beat_intervals"])
    return found


def standard_errors(sums: Sums) -> dict[str, float]:
    """Standard errors that take windows as independent, as rPPG-Toolbox reports them."""
    found, n = derive(sums), sums["windows"]

    def of_mean(total: str, squares: str) -> float:
        return np.sqrt(max(sums[squares] / n - (sums[total] / n) ** 2, 0) / n) if n > 1 else np.nan

    with np.errstate(divide="ignore", invalid="ignore"):
        return {
            "mae_bpm": float(of_mean("error", "error2")),
            "rmse_bpm": float(of_mean("error2", "error4") / (2 * found["rmse_bpm"])),  # by the delta method
            "mape_percent": float(of_mean("percent", "percent2")),
            "pearson_r": float(np.sqrt((1 - found["pearson_r"] ** 2) / (sums["estimated"] - 2))),
        }


def too_few(n_subjects: int) -> str | None:
    """Why there is no interval over subjects, if there can be none."""
    if n_subjects >= LEAST_SUBJECTS:
        return None
    return f"Too few subjects for an interval or a test: {n_subjects}, where {LEAST_SUBJECTS} are needed."


def bootstrap(subjects: Sequence[Sums]) -> dict[str, list[float] | None]:
    """A 95 % percentile interval of each metric, from drawing whole subjects with replacement.

    It is `None` if the metric rests on fewer than `LEAST_SUBJECTS`, or over 5 % of draws leave it undefined.
    """
    names, n = sorted({name for sums in subjects for name in sums}), len(subjects)
    table = np.array([[sums.get(name, 0.0) for name in names] for sums in subjects])
    generator = np.random.default_rng(0)
    draws = np.concatenate(
        [
            generator.multinomial(n, np.full(n, 1 / n), _RESAMPLES_AT_ONCE) @ table
            for _ in range(N_RESAMPLES // _RESAMPLES_AT_ONCE)
        ]
    )

    def n_behind(metric: str) -> int:
        count = _RATIOS[metric][1] if metric in _RATIOS else _COUNTED_BY.get(metric, "estimated")
        return sum(sums.get(count, 0) > 0 for sums in subjects)

    return {
        name: np.nanpercentile(values, [2.5, 97.5]).tolist()
        if n_behind(name) >= LEAST_SUBJECTS and np.isnan(values).mean() <= 0.05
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
