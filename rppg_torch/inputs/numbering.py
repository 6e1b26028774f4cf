"""What the numbers and the names of frames say about their times: counts with gaps, clocks, or ticks."""

import re
from collections.abc import Sequence

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.cells import DAY_S, UNITS_S, UNIX_S, midnight_s, without_clock_digits

_MIN_FPS = 5
_MIN_TICKS = 16  # a smaller step could as well be every tenth frame or so
_SAME_RATE = 0.1
_SAME_CLOCK = 0.02

_DIGITS = re.compile(r"[0-9]+")
_WITH_UNIT = re.compile(r"(?<![0-9.])([0-9]+(?:\.[0-9]+)?)[ _]?(s|sec|ms|us|ns)(?![a-z0-9])", re.IGNORECASE)
_PART = r"(?P<mark>\D?)(?P<part>\d{1,9})"  # of a second
_CLOCKS = [
    re.compile(pattern, re.ASCII)
    for pattern in (
        rf"(?P<date>20\d\d\D?\d\d\D?\d\d)\D{{0,4}}(?P<h>\d\d)\D?(?P<m>\d\d)\D?(?P<s>\d\d)(?:{_PART})?",
        rf"(?<!\d)(?P<h>[0-2]?\d)[-_.:h]?(?P<m>[0-5]\d)[-_.:m]?(?P<s>[0-5]\d)(?=\D){_PART}\D*$",
        rf"(?<!\d)(?P<s>\d{{10}}(?=[-_]\d)|\d+(?=\.\d|\D*$))(?:(?=\D){_PART})?\D*$",
    )
]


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


# The times and the numbers in file names.


def times_in_names(names: Sequence[str]) -> np.ndarray | None:
    """Seconds, if every name holds a date and time, a Unix time, or a number that can only be a time."""
    for clock in _CLOCKS:
        found = [match.groupdict("") for name in names if (match := clock.search(name))]
        if len(found) == len(names) and (time_s := _clock_times(found)) is not None:
            return time_s
    stated = [match for name in names if (match := _WITH_UNIT.search(name))]
    time_s = np.array([float(match[1]) * UNITS_S[match[2].lower()] for match in stated])
    if len(set(time_s)) == len(names) > 1:
        return time_s
    for field in numbers_in_names(names).T:
        for per_second in (1e3, 1e6, 1e9):
            is_unix = UNIX_S[0] < field.min() / per_second < field.max() / per_second < UNIX_S[1]
            if is_unix and usual_step(np.diff(np.sort(field))) > 1.5:
                return field / per_second
    return None


def numbers_in_names(names: Sequence[str]) -> np.ndarray:
    """`(name, field)`: the numbers that differ between names. No field, unless the names are alike."""
    found = [_DIGITS.findall(name) for name in names]
    if len(set(map(len, found))) != 1:
        return np.empty((len(names), 0))
    fields = np.array([[float(digits[-300:]) for digits in row] for row in found])
    return fields[:, np.ptp(fields, axis=0) > 0]


def _clock_times(found: list[dict[str, str]]) -> np.ndarray | None:
    """Join whole seconds to their parts, unless those only count on from the time of a session."""
    whole_s = np.array([_whole_s(one) for one in found])
    width = max((len(one["part"]) for one in found), default=0)
    if not width or np.isnan(whole_s).any():
        return None
    if "h" in found[0] and "date" not in found[0] and np.ptp(whole_s) > DAY_S / 2:
        whole_s[whole_s < DAY_S / 2] += DAY_S  # past midnight
    parts = np.array([int(one["part"].ljust(width * (one["mark"] == "."), "0") or 0) for one in found])
    seconds, second = np.unique(whole_s, return_inverse=True)
    steps = np.diff(parts[np.lexsort((parts, whole_s))])
    if (steps >= 0).all() or np.median(np.diff(seconds)) > 1:
        return None
    if np.median(steps) > 1:
        return whole_s + parts / 10**width
    if np.median(steps) < 1 or ("h" not in found[0] and seconds[0] < UNIX_S[0]):
        return None
    # A timecode numbers the frames within each second.
    index, n_frames = parts - parts.min(), np.zeros(len(seconds))
    np.maximum.at(n_frames, second, index + 1)
    return whole_s + index / np.maximum(n_frames, np.median(n_frames))[second]


def _whole_s(clock: dict[str, str]) -> float:
    day_s = midnight_s(clock["date"]) if "date" in clock else 0.0
    of_day_s = 3600 * int(clock.get("h", 0)) + 60 * int(clock.get("m", 0)) + float(clock["s"])
    return np.nan if day_s is None else day_s + of_day_s
