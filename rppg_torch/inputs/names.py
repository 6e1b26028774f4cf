"""The times and the numbers that frames carry in their file names."""

import re
from collections.abc import Sequence

import numpy as np

from rppg_torch.inputs.numbering import usual_step
from rppg_torch.inputs.tables.cells import DAY_S, UNITS_S, UNIX_S, midnight_s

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
