"""Place RR intervals on the clock that stamped them."""

import numpy as np

from rppg_torch.inputs.tables.devices import unbroken_runs

_EXACT_S = 0.012
_MIN_SLACK_S = 0.25
_SAME_INTERVAL = 0.25


def beats_from_intervals(intervals_s: np.ndarray, stamps_s: np.ndarray) -> np.ndarray:
    """Rising beat times, with NaN between two beats wherever intervals were lost.

    A stamp is the time of a beat at one end of its interval, or else that of the packet that brought it.
    Then the intervals keep the time, and the stamps say only where each unbroken run of them starts.
    """
    steps_s = np.diff(stamps_s)
    if not len(steps_s):
        return stamps_s
    misfit_s = min(
        (np.abs(steps_s - side_s) for side_s in (intervals_s[1:], intervals_s[:-1])), key=np.median
    )
    if (steps_s > 0).all() and np.percentile(misfit_s, 40) < _EXACT_S:
        lost = misfit_s > _SAME_INTERVAL * np.median(intervals_s)
        return np.insert(stamps_s, np.flatnonzero(lost) + 1, np.nan)
    counted_s = np.cumsum(intervals_s)
    lag_s = stamps_s - counted_s
    slack_s = _MIN_SLACK_S + np.percentile(np.abs(np.diff(lag_s)), 90) + _resolution_s(steps_s)
    beats_s, last_s = [], -np.inf
    for run in unbroken_runs(lag_s, slack_s):
        run_s = np.r_[counted_s[run][0] - intervals_s[run][0], counted_s[run]] + lag_s[run].min()
        beats_s += [np.nan, *run_s[run_s > last_s]]
        last_s = max(last_s, run_s[-1])
    return np.array(beats_s[1:])


def _resolution_s(steps_s: np.ndarray) -> float:
    """How far apart packets come, if they come by a timer and not with each beat."""
    period_s = np.median(steps_s[steps_s > 0.1]) if (steps_s > 0.1).any() else 0.0
    return float(period_s) if np.mean(np.abs(steps_s - period_s) < 0.02) > 0.5 else 0.0
