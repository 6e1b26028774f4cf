"""What the numbers that label frames say about their times: counts with gaps, clocks, or a codec's ticks."""

import re
from collections.abc import Sequence

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.tables.cells import UNITS_S
from rppg_torch.inputs.tables.moments import DAY_S, UNIX_S, midnight_s

_MIN_FPS = 5
_SAME_RATE = 0.1
_DIGITS = re.compile(r"[0-9]+")
_WITH_UNIT = re.compile(r"(?<![0-9.])([0-9]+(?:\.[0-9]+)?)[ _]?(s|sec|ms|us|ns)(?![a-z0-9])", re.IGNORECASE)
_DATED = re.compile(r"(20\d\d\D?\d\d\D?\d\d)\D{0,4}(\d\d)\D?(\d\d)\D?(\d\d)(?:(\D?)(\d{1,9}))?", re.ASCII)
_OF_DAY = re.compile(
    r"()(?<!\d)([0-2]?\d)[-_.:h]?([0-5]\d)[-_.:m]?([0-5]\d)([-_.,:s])(\d{1,9})\D*$", re.ASCII
)
_SECONDS = re.compile(r"()()()(?<!\d)(\d{10}(?=[-_]\d)|\d+(?=\.\d|\D*$))(?:([-_.])(\d{1,9}))?\D*$", re.ASCII)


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
    usual = _usual_step(steps)
    if fps / usual < _MIN_FPS and usual > 1.5:
        if (np.abs(steps / usual - np.round(steps / usual).clip(1)) > 0.35).mean() > 0.2:
            raise InputError(
                f"{what} neither count frames nor rise evenly. Give each frame's time with --timestamps."
            )
        steps = np.round(steps / usual).clip(1)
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
    index = (numbers - numbers[0]).astype(np.intp)
    if (
        len(time_s) == len(numbers)
        or _usual_step(np.diff(numbers, prepend=numbers[0] - 1)) > 1.5
        or index[-1] < len(numbers)
    ):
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
        abs(fps * step_s - 1) < _SAME_RATE for step_s in (_usual_step(steps_s), steps_s.mean())
    )


def times_in_names(names: Sequence[str]) -> np.ndarray | None:
    """Seconds, if every name holds a date and time, a Unix time, or a number that can only be a time."""
    for pattern in (_DATED, _OF_DAY, _SECONDS):
        found = [match.groups("") for name in names if (match := pattern.search(name))]
        if len(found) == len(names) and (time_s := _clock_times(found)) is not None:
            return time_s
    stated = [match for name in names if (match := _WITH_UNIT.search(name))]
    time_s = np.array([float(match[1]) * UNITS_S[match[2].lower()] for match in stated])
    if len(set(time_s)) == len(names) > 1:
        return time_s
    for field in numbers_in_names(names).T:
        for scale in (1e3, 1e6, 1e9):
            if (
                UNIX_S[0] < field.min() / scale < field.max() / scale < UNIX_S[1]
                and _usual_step(np.diff(np.sort(field))) > 1.5
            ):
                return field / scale
    return None


def numbers_in_names(names: Sequence[str]) -> np.ndarray:
    """`(name, field)`: the numbers that differ between names. No field, unless the names are alike."""
    found = [_DIGITS.findall(name) for name in names]
    if len(set(map(len, found))) != 1:
        return np.empty((len(names), 0))
    fields = np.array([[float(digits[-300:]) for digits in row] for row in found])
    return fields[:, np.ptp(fields, axis=0) > 0]


def _clock_times(found: list[tuple[str, ...]]) -> np.ndarray | None:
    """Join whole seconds to their fractions, unless those only count on from a session's own time."""
    days_s = [midnight_s(date) if date else 0.0 for date, *_ in found]
    if None in days_s or not any(digits for *_, digits in found):
        return None
    whole_s = np.array(days_s) + [
        3600 * int(h or 0) + 60 * int(m or 0) + float(s) for _, h, m, s, _, _ in found
    ]
    if not found[0][0] and found[0][1] and np.ptp(whole_s) > DAY_S / 2:
        whole_s[whole_s < DAY_S / 2] += DAY_S  # past midnight
    width = max(len(digits) for *_, digits in found)
    parts = np.array(
        [int(digits.ljust(width, "0") if mark == "." else digits or 0) for *_, mark, digits in found]
    )
    steps = np.diff(parts[np.lexsort((parts, whole_s))])
    seconds = np.unique(whole_s)
    if len(seconds) < 2 or (steps >= 0).all() or np.median(np.diff(seconds)) > 1:
        return None
    if np.median(steps) == 1 and (
        found[0][1] or whole_s.min() > UNIX_S[0]
    ):  # a timecode counts each second's frames
        second = (whole_s - whole_s.min()).astype(np.intp)
        per_second = np.zeros(second.max() + 1)
        np.maximum.at(per_second, second, parts - parts.min() + 1)
        return whole_s + (parts - parts.min()) / np.maximum(per_second, np.median(per_second))[second]
    return whole_s + parts / 10**width if np.median(steps) > 1 else None


def _usual_step(steps: np.ndarray) -> float:
    """The mean step, leaving out those over dropped frames."""
    return float(steps[steps <= 1.5 * np.percentile(steps, 25, method="higher")].mean())
