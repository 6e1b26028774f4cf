"""Put samples that were taken at uneven times on a uniform clock."""

from dataclasses import dataclass

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.limits import MAX_DURATION_S, MAX_FPS, MAX_SAMPLES, check_duration

MAX_GAP_S = 0.3
"""A longer gap could hide half a beat, so it is not bridged."""

MAX_STEP_BACK_S = 1.0
"""Times may be this far out of order. A longer step back is a clock that was set."""

_JUMP_S = 1.0
_ROUNDING_S = 1.1e-3  # Matroska and most text files keep times to a millisecond
_CHUNK = 2048


@dataclass(frozen=True, eq=False)
class Clock:
    """A uniform clock, and where its ticks fall among the samples that it was fitted to.

    Attributes:
        time_s: `(tick,)`, from the first sample's time, `1 / fps` apart.
        fps: Ticks a second.
        position: `(tick,)`, each tick as a fractional index of the samples; NaN inside a gap.
    """

    time_s: np.ndarray
    fps: float
    position: np.ndarray

    @classmethod
    def fit(cls, time_s: np.ndarray, *, default_fps: float = 30.0) -> "Clock":
        """The clock that runs at about the usual rate of `time_s`.

        Times that are even but for rounding keep their samples untouched. A time that repeats or
        steps back is replaced by one between its neighbours.

        Args:
            time_s: `(sample,)`, finite seconds; at least one.
            default_fps: The rate to assume when the times do not advance, as with a single sample.
        """
        time_s = _increasing(np.asarray(time_s, dtype=np.float64), default_fps)
        index = np.arange(len(time_s), dtype=np.float64)
        span_s = float(time_s[-1] - time_s[0])
        check_duration(span_s, "The input", "Split it, or correct its times.")
        fps = (len(time_s) - 1) / span_s if span_s else default_fps
        even = np.abs(time_s[0] + index / fps - time_s).max() <= _ROUNDING_S
        fps = fps if even else _usual_rate(np.diff(time_s))
        n_ticks = len(time_s) if even else int(span_s * fps + 1e-6) + 1
        if fps > MAX_FPS or n_ticks > MAX_SAMPLES:
            raise InputError(
                f"The times give {n_ticks:,} samples at {fps:.6g} a second, past the limits of "
                f"{MAX_SAMPLES:,} and {MAX_FPS}. Check that they are in seconds, or split the input."
            )
        ticks_s = time_s[0] + np.arange(n_ticks) / fps
        return cls(ticks_s, fps, index if even else _positions(ticks_s, time_s, fps))

    def resample(self, values: np.ndarray) -> np.ndarray:
        """Interpolate floating-point `(..., sample)` linearly to `(..., tick)`.

        NaN marks a missing sample. A tick is NaN inside a gap, and beside a missing sample.
        """
        if np.array_equal(self.position, np.arange(values.shape[-1])):
            return values.copy()
        result = np.empty((*values.shape[:-1], len(self.position)), dtype=values.dtype)
        for first in range(0, len(self.position), _CHUNK):  # keeps the temporaries small
            position = self.position[first : first + _CHUNK]
            known = np.nan_to_num(position)
            before, after = (values[..., side(known).astype(np.intp)] for side in (np.floor, np.ceil))
            fraction = (position - np.floor(known)).astype(values.dtype)
            result[..., first : first + _CHUNK] = before + (after - before) * fraction
        return result


def check_jumps(time_s: np.ndarray, name: object) -> list[str]:
    """Name the longest jump of a clock, which a pause in the recording may have made as well.

    Args:
        time_s: `(sample,)`, from the input's first frame.
        name: How messages refer to the times' source.

    Returns:
        A warning, if the times leap forward.

    Raises:
        InputError: They leap back, or so far forward that the input is past the limit of its length.
    """
    steps_s = np.diff(time_s)
    if not len(steps_s):
        return []
    is_back = steps_s.min() < -MAX_STEP_BACK_S
    is_jump = steps_s > max(_JUMP_S, 2.5 * np.median(steps_s))
    if not (is_back or is_jump.any()):
        return []
    at = steps_s.argmin() if is_back else steps_s.argmax()
    size_s = abs(steps_s[at])
    size = f"{size_s:.1f} s" if size_s < 2 * 3600 else f"{size_s / 3600:.4g} hours"
    jump = f"The clock of {name} jumps {'back ' * int(is_back)}by {size} after {time_s[at]:.1f} s"
    if is_back or np.ptp(time_s) > MAX_DURATION_S >= np.ptp(time_s) - steps_s[is_jump].sum():
        raise InputError(f"{jump}. Correct the times, or give the frame rate with --fps in their place.")
    return [f"{jump}; took that as a gap in the recording. If there was none, give --fps."]


def _increasing(time_s: np.ndarray, default_fps: float) -> np.ndarray:
    """Keep the times that advance, and space the others evenly between and after them."""
    if (np.diff(time_s) > 0).all():
        return time_s
    index = np.arange(len(time_s))
    kept = np.flatnonzero(np.r_[True, time_s[1:] > np.maximum.accumulate(time_s)[:-1]])
    last = kept[-1]
    step_s = (time_s[last] - time_s[0]) / last if last else 1 / default_fps
    return np.interp(index, kept, time_s[kept]) + np.maximum(index - last, 0) * step_s


def _usual_rate(steps_s: np.ndarray) -> float:
    """The mean rate, leaving out the steps over dropped frames unless the samples come in bursts."""
    median_s = float(np.median(steps_s))
    usual_s = steps_s[steps_s <= 1.5 * median_s].mean()
    unbroken_s = steps_s[steps_s <= max(MAX_GAP_S, median_s)].mean()
    return float(1 / max(usual_s, unbroken_s / 2))


def _positions(ticks_s: np.ndarray, time_s: np.ndarray, fps: float) -> np.ndarray:
    position = np.interp(ticks_s, time_s, np.arange(len(time_s))).round(6)
    gap_s = time_s[np.ceil(position).astype(np.intp)] - time_s[position.astype(np.intp)]
    return np.where(gap_s > max(MAX_GAP_S, 2.5 / fps) + _ROUNDING_S, np.nan, position)
