"""How well estimated rates agree with reference rates. A NaN estimate is a window with no answer."""

import numpy as np
import torch
from numpy.typing import ArrayLike

from rppg_torch.errors import UsageError
from rppg_torch.scoring.statistics import derive, rate_sums, run_sums

__all__ = ["accurate_time", "rate_metrics"]


def rate_metrics(reference_bpm: ArrayLike, estimate_bpm: ArrayLike) -> dict[str, float]:
    """Pool any number of windows, given as two arrays of one shape. What is undefined is NaN.

    Returns:
        `mae_bpm`, `rmse_bpm`, `mape_percent` and `within_5_bpm`, in which a missing estimate is 50 bpm
        off; `estimated`, the share of windows with an estimate; and over those, `pearson_r` and Bland and
        Altman's `bias_bpm`, `lower_limit_bpm` and `upper_limit_bpm`.
    """
    return {
        name: float(value) for name, value in derive(rate_sums(*_pair(reference_bpm, estimate_bpm))).items()
    }


def accurate_time(
    reference_bpm: ArrayLike, estimate_bpm: ArrayLike, *, hop_s: float = 1.0, tolerance_bpm: float = 5.0
) -> tuple[float, float]:
    """The two measures of Ruben (2015), section 3.3, over one recording's windows, `hop_s` apart.

    Returns:
        The share of time within tolerance, and the mean seconds of an unbroken accurate run.
    """
    found = derive(run_sums(*_pair(reference_bpm, estimate_bpm), hop_s=hop_s, tolerance_bpm=tolerance_bpm))
    return float(found["within_tolerance"]), float(found["accurate_run_s"])


def _pair(reference_bpm: ArrayLike, estimate_bpm: ArrayLike) -> tuple[torch.Tensor, torch.Tensor]:
    reference, estimate = np.asarray(reference_bpm, dtype=float), np.asarray(estimate_bpm, dtype=float)
    if reference.shape != estimate.shape:
        raise UsageError(f"Give one estimate for each reference; got {estimate.shape} for {reference.shape}.")
    return torch.from_numpy(reference.flatten()), torch.from_numpy(estimate.flatten())
