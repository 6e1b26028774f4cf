"""Time the rows of a device's export: by its clocks, by its packets, or by the settings that it states."""

import json
import math
import re
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from rppg_torch.errors import InputError
from rppg_torch.inputs.formats import read_text
from rppg_torch.inputs.tables.cells import DAY_S, UNITS_S, UNIX_S, is_missing, to_moment_s, to_number
from rppg_torch.inputs.tables.columns import UNIX_EPOCH_DAY, column_seconds
from rppg_torch.inputs.tables.table import Table

_LOOK_AHEAD = 5
_SAME_SPAN = 0.05

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_IS = r"""(?:[ _]?[(\[]?hz[)\]]?)?[\s"':=,;|]+"""
_SAMPLE_RATE = r"sampl\w*[ _]?(?:rate|freq\w*)|fs|srate|sfreq"
_FRAME_RATE = rf"{_SAMPLE_RATE}|frame[ _]?rate|fps"
_BARE_RATE = re.compile(rf"\W*{_NUMBER} ?(k?)hz\W*", re.IGNORECASE)
_STEP = re.compile(
    rf"{_NUMBER} ?(\w+)/sample|^\W*(?:sampl\w*[ _]?)?(?:interval|period){_IS}{_NUMBER} ?(\w+)", re.IGNORECASE
)
_START = re.compile(r"(?:start|recording on|recorded)[a-z_ ]*[\s:=,;|]+(.+)", re.IGNORECASE)
_SERIAL_START = re.compile(r"ExcelDateTime=\W*(\d+[.,]\d+(?:[eE]\+\d+)?)")  # LabChart's
_THOUSAND_HZ = re.compile(r"(?<![\d.,])([1-9]|\d\d(?=[ ']))[, ']000(?!\d| ?k| ?\w+/sample| ?m?s\b)")
_FIRST_CELL = re.compile(r"[^,;\t|]*")

_SUFFIXES = (".tsv.gz", ".tsv")
_CONTINUOUS = ("physio", "stim")
_LEVELS = 4  # the folders of the data type, the session, the subject and the dataset
_MAX_JSON_BYTES = 2**20


@dataclass(frozen=True, eq=False)
class Times:
    """Seconds on one of a file's clocks, and how to reach its others.

    Attributes:
        time_s: `(row,)`, NaN where a row has none.
        shifts_s: Each, when added, gives the times on a clock that the file knows; the likeliest first.
    """

    time_s: np.ndarray
    shifts_s: tuple[float, ...] = (0.0,)

    @classmethod
    def from_start(cls, table: Table, time_s: np.ndarray) -> "Times":
        """Times that count from the start which the lines above the table state, if they do."""
        return cls.since(time_s, stated_start_s(table))

    @classmethod
    def since(cls, time_s: np.ndarray, start_s: float | None) -> "Times":
        """Times that count from a Unix time, if that is known."""
        return cls(time_s, (0.0,) if start_s is None else (0.0, start_s))

    def on_video_clock(
        self,
        stamps_s: np.ndarray | None,
        end_s: float,
        offset_s: float | None,
        name: str,
        warnings: list[str],
    ) -> np.ndarray:
        """Seconds from the first frame, by a clock that the frames share, or else by one that starts at 0.

        Args:
            stamps_s: The frames' times on their own clock, if they have one.
            end_s: When the video ends, from its first frame.
            offset_s: Added to the times.
            name: How warnings refer to the file.
            warnings: Gains a line if the clocks do not meet.
        """
        time_s = self.time_s + (offset_s or 0.0)
        first_s, last_s = np.nanmin(time_s), np.nanmax(time_s)

        def shift_into(start_s: float, end_s: float) -> float | None:
            meeting = (s for s in self.shifts_s if first_s + s < end_s and last_s + s > start_s)
            return next((shift_s - start_s for shift_s in meeting), None)

        if stamps_s is not None and (shift_s := shift_into(stamps_s[0], stamps_s[-1])) is not None:
            return time_s + shift_s
        if (shift_s := shift_into(0, end_s)) is not None or last_s <= 0:
            if stamps_s is not None and min(stamps_s[0], first_s + max(self.shifts_s)) > UNIX_S[0]:
                warnings.append(
                    f"By its date, {name} was not recorded during the video; took the two as starting "
                    "together. For another time zone, give `offset_s`."
                )
            return time_s + (shift_s or 0.0)
        if offset_s is None:
            warnings.append(
                f"The times in {name} are not on the video's clock; took the first as the first frame's. "
                "Give `timestamps` on the same clock, or `offset_s`."
            )
        return self.time_s - np.nanmin(self.time_s) + (offset_s or 0.0)


def steadiest_clock(table: Table, columns: list[int], usual_step_s: float) -> tuple[int, Times]:
    """Of several clocks, a sensor's own keeps the best time, and a phone's says when it started."""
    clocks = {}
    for column in columns:
        try:
            clocks[column] = column_seconds(table, column, usual_step_s=usual_step_s)
        except InputError:
            if column == columns[-1] and not clocks:
                raise
    spans_s = {column: np.nanmax(time_s) - np.nanmin(time_s) for column, time_s in clocks.items()}
    first, span_s = next(iter(spans_s.items()))
    alike = [column for column in clocks if abs(spans_s[column] - span_s) <= _SAME_SPAN * span_s + 2]
    best = max(alike, key=lambda column: round(_steadiness(clocks[column]), 1))
    # A stamp is never early, so the least lag is the nearest to the truth.
    lags_s = [(clocks[column] - clocks[best])[:1000] for column in alike]
    shifts_s = [float(np.nanmin(lag_s)) for lag_s in lags_s if np.isfinite(lag_s).any()]
    started = Times.from_start(table, clocks[best]).shifts_s[1:]
    return best if len(alike) > 1 else first, Times(clocks[best], (*shifts_s, *started) or (0.0,))


def unbroken_runs(lag_s: np.ndarray, slack_s: float) -> list[slice]:
    """Split rows where data were lost: there, arrival falls behind the device's count and stays behind.

    Args:
        lag_s: Each row's time of arrival, less the time that the device had counted by then.
        slack_s: How much the delay of delivery may vary.
    """
    least_s = sliding_window_view(np.pad(lag_s, (0, _LOOK_AHEAD - 1), "edge"), _LOOK_AHEAD).min(1).tolist()
    starts = [0]
    for row, value_s in enumerate(least_s):
        if abs(value_s - least_s[starts[-1]]) > slack_s:
            starts.append(row)
    return list(map(slice, starts, [*starts[1:], len(lag_s)]))


def spread_packets(time_s: np.ndarray) -> np.ndarray:
    """Even times for samples that are stamped by the packet or to the second. Lost packets leave gaps."""
    steps_s = np.diff(time_s)
    if np.isnan(time_s).any() or len(time_s) < 2:
        return time_s
    firsts = np.flatnonzero(np.r_[True, steps_s > 1.5 * np.ptp(time_s) / len(steps_s)])
    sizes, periods_s = np.diff(firsts), np.diff(time_s[firsts])
    if len(firsts) < 2 * _LOOK_AHEAD or np.median(steps_s) > 0.25 * np.median(periods_s / sizes):
        return time_s
    usual = periods_s / sizes < 1.5 * np.median(periods_s / sizes)
    step_s = periods_s[usual].sum() / sizes[usual].sum()
    lag_s = time_s[firsts] - firsts * step_s
    even_s, bounds = np.empty_like(time_s), np.r_[firsts, len(time_s)]
    for run in unbroken_runs(lag_s, max(0.7 * float(np.median(periods_s)), 0.25)):
        rows = np.arange(bounds[run.start], bounds[run.stop])
        whole = firsts[run][1:]  # the first packet may be a part of one
        if len(whole) >= _LOOK_AHEAD:
            even_s[rows] = np.polynomial.Polynomial.fit(whole, time_s[whole] - time_s[0], 1)(rows) + time_s[0]
        else:
            even_s[rows] = rows * step_s + lag_s[run].min()
    return even_s - min(0.0, even_s[0] - time_s[0])


def _steadiness(time_s: np.ndarray) -> float:
    """The share of steps that are near the usual one."""
    steps_s = np.diff(time_s[np.isfinite(time_s)])
    usual_s = np.median(steps_s) if len(steps_s) else 0.0
    return float(np.mean(np.abs(steps_s - usual_s) < 0.2 * usual_s)) if usual_s > 0 else 0.0


# What a device states above its samples: how many it takes a second, and when it started.


def stated_rates_hz(table: Table, names: str = _SAMPLE_RATE) -> list[float]:
    """Each rate that a line above the data states, or that a column holds throughout, under `names`."""
    rates_hz = [_rate_in(line, names) for line in table.notes]
    for column, name in enumerate(table.names):
        if re.fullmatch(f"(?:{names})(?: hz)?", " ".join(name)):
            values = np.unique(table.known_numbers(column))
            rates_hz.append(float(values[0]) if len(values) == 1 else None)
    return list(dict.fromkeys(float(f"{hz:.9g}") for hz in rates_hz if hz and 0 < hz < math.inf))


def stated_fps(table: Table) -> float | None:
    """The frame rate, if the file states just one."""
    rates_hz = stated_rates_hz(table, _FRAME_RATE)
    return rates_hz[0] if len(rates_hz) == 1 else None


def stated_start_s(table: Table) -> float | None:
    """The Unix time of the first row, from a line above the data that names it or starts with it."""
    for line in table.notes:
        if (day := _SERIAL_START.match(line)) and (number := to_number(day[1])):
            return (number - UNIX_EPOCH_DAY) * DAY_S
        named = _START.search(line)
        for text in (named[1] if named else line, *_FIRST_CELL.findall(named[1] if named else line)[:1]):
            if (start_s := _unix_s(text)) is not None:
                return start_s
    return None


def lift_bare_settings(table: Table, *, max_hz: float) -> tuple[Table, float | None]:
    """Move a start time that stands in the first row, with no label, to the notes, as Empatica writes it.

    Returns:
        The rest of the table, and the number under the start time if it could be a rate of up to `max_hz`.
    """
    top = next((row for row in range(min(table.n_rows, 5)) if not is_missing(table.cell(row, 0))), 0)
    firsts = table.rows(slice(top, top + 4)).text(0)
    if len(firsts) < 4 or _unix_s(firsts[0]) is None or any(_unix_s(cell) for cell in firsts[1:]):
        return table, None
    rate_hz = to_number(firsts[1]) or 0.0
    is_round = 0 < rate_hz <= max_hz and round(rate_hz, 2) == round(rate_hz, 1)
    is_rate = is_round and len({table.cell(top + 1, column) for column in range(table.n_columns)}) == 1
    rest = table.rows(slice(top + 1 + is_rate, None))
    return replace(rest, notes=[firsts[0], *table.notes]), rate_hz if is_rate else None


def _rate_in(line: str, names: str) -> float | None:
    line = _THOUSAND_HZ.sub(r"\g<1>000", line)
    labelled = rf"(?<![a-z])(?:{names}){_IS}{_NUMBER} ?(khz)?|{_NUMBER} ?(k?)(?:samples/s|(?=fps)(?:{names}))"
    if found := re.search(labelled, line, re.IGNORECASE) or _BARE_RATE.fullmatch(line):
        number, *kilo = filter(None, found.groups())
        return float(number.replace(",", ".")) * (1000 if kilo else 1)
    if found := _STEP.search(line):
        number, unit = filter(None, found.groups())
        step_s = float(number.replace(",", ".")) * UNITS_S.get(unit.casefold(), 0)
        return 1 / step_s if step_s else None
    return None


def _unix_s(text: str) -> float | None:
    text = text.strip(' \t,;"')
    value = to_moment_s(text) or to_number(text) or 0.0
    return next(
        (value / scale for scale in (1, 1e3, 1e6, 1e9) if UNIX_S[0] < value / scale < UNIX_S[1]), None
    )


# The JSON file in which BIDS keeps the names, the rate and the start of a table.


def with_sidecar(table: Table) -> Table:
    """A table that has no header, with the names and the times that its JSON files give, if any do."""
    stated: dict[str, Any] = {}
    for path in sidecars_of(Path(table.path)):  # the nearest file's keys win
        stated |= _read_json(path)
    if "Columns" not in stated:
        return table
    names = stated["Columns"]
    if not (names and isinstance(names, list) and all(isinstance(name, str) for name in names)):
        raise InputError(f"{path}: `Columns` must be a list of names.")
    if (rate_hz := _number(path, "SamplingFrequency", stated.get("SamplingFrequency"))) <= 0:
        raise InputError(f"{path}: `SamplingFrequency` must be above 0.")
    if table.n_columns != len(names):
        raise InputError(f"{table.path} has {table.n_columns} columns, but {path} names {len(names)}.")
    time_s = _number(path, "StartTime", stated.get("StartTime", 0)) + np.arange(table.n_rows) / rate_hz
    return replace(table, header=[*names, "timestamp_s"], columns=[*table.columns, time_s])


def sidecars_of(table: Path) -> list[Path]:
    """The JSON files that apply to a table, the farthest first.

    By BIDS's inheritance, `task-rest_physio.json` in a folder above serves `sub-01_task-rest_physio.tsv.gz`.
    """
    stem = next((table.name[: -len(end)] for end in _SUFFIXES if table.name.lower().endswith(end)), None)
    if stem is None:
        return []
    *entities, kind = stem.split("_")
    if kind not in _CONTINUOUS:
        is_packed = table.suffix.lower() == ".gz"
        return [path for path in [table.with_name(f"{stem}.json")] if is_packed and path.is_file()]
    return [
        path
        for folder in reversed(table.absolute().parents[:_LEVELS])
        for path in sorted(folder.glob(f"*{kind}.json"), key=lambda path: len(path.name))
        if set(path.stem.split("_")) <= {*entities, kind}
    ]


def _read_json(path: Path) -> dict[str, Any]:
    try:
        stated = json.loads(read_text(path, max_bytes=_MAX_JSON_BYTES))
    except (RecursionError, ValueError) as error:
        raise InputError(f"{path} is not valid JSON: {error}.") from None
    return stated if isinstance(stated, dict) else {}


def _number(path: Path, key: str, value: Any) -> float:
    try:
        if math.isfinite(number := float(value)):
            return number
    except (OverflowError, TypeError, ValueError):
        pass
    raise InputError(f"{path} must give `{key}` as a number; got {value!r:.40}.")
