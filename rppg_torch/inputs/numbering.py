"""What the numbers that label frames say about their times: counts with gaps, clocks, or a codec's ticks."""

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.cells import UNITS_S, without_clock_digits

_MIN_FPS = 5
_MIN_TICKS = 16  # a smaller step could as well be every tenth frame or so
_SAME_RATE = 0.1
_SAME_CLOCK = 0.02


def counted_times(numbers: np.ndarray, fps: float, what: str, warnings: list[str]) -> np.ndarray:
    """Seconds from the first of rising frame numbers, in which a gap is dropped frames.

    Numbers whose usual step is too large to count frames are ticks of some clock: that step is one frame.

    Args:
        numbers: `(frame,)`.
        fps: The camera's frames a second.
        what: How messages refer to the numbers.
        warnings: Gains a line about any gaps.
    """
    steps = np.diff(numbers)
    if not len(steps):
        return np.zeros(len(numbers))
    usual = usual_step(steps)
    if fps / usual < _MIN_FPS and usual > 1.5:
        ticks = without_clock_digits(numbers)
        for unit in ("ms", "us", "ns"):
            if abs(usual * UNITS_S[unit] * fps - 1) < _SAME_CLOCK:
                warnings.append(f"{what} rise by {usual:.6g}; took them as times in {unit}.")
                return (ticks - ticks[0]) * UNITS_S[unit]
        steps = np.round(np.diff(ticks) / usual).clip(1)
        if usual < _MIN_TICKS or (np.abs(np.diff(ticks) / usual - steps) > 0.35).mean() > 0.2:
            raise InputError(
                f"{what} rise by about {usual:.3g}, and neither count frames at {fps:g} fps nor tick like a "
                "clock. Give each frame's time with --timestamps."
            )
        warnings.append(f"{what} rise by {usual:.6g}; took that as one frame at {fps:g} fps.")
    elif steps.min() > 1:
        warnings.append(
            f"{what} never rise by less than {steps.min():g}; took {fps:g} fps as the rate of the numbers, "
            "not of the frames that were kept."
        )
    if (n_lost := round(float((steps - 1).sum()))) and steps.min() <= 1:
        first = numbers[np.argmax(steps > 1)]
        warnings.append(f"{what} skip {n_lost} frames, the first after {first:.15g}; took them as dropped.")
    return np.r_[0, np.cumsum(steps)] / fps


def stamps_by_number(numbers: np.ndarray, time_s: np.ndarray, what: str) -> np.ndarray:
    """The stamps of the frames that were kept, where `time_s` has one for each number, dropped or not."""
    index = (numbers - numbers[0]).clip(max=2**53).astype(np.int64)
    if len(time_s) == len(numbers) or index[-1] < len(numbers) or usual_step(np.diff(numbers)) > 1.5:
        return time_s
    if len(time_s) != index[-1] + 1:
        raise InputError(
            f"{what} have gaps, and {len(time_s)} time stamps fit neither the {len(numbers)} frames nor the "
            f"{index[-1] + 1} numbers. Give one for each frame."
        )
    return time_s[index]


def runs_at(time_s: np.ndarray, fps: float) -> bool:
    """Whether rising times are those of a camera at about `fps`, which may have dropped frames."""
    steps_s = np.diff(time_s)
    return bool(len(steps_s)) and any(
        abs(fps * step_s - 1) < _SAME_RATE for step_s in (usual_step(steps_s), steps_s.mean())
    )


def usual_step(steps: np.ndarray) -> float:
    """The mean step, leaving out those over dropped frames."""
    return float(steps[steps <= 1.5 * np.percentile(steps, 25, method="higher")].mean())
