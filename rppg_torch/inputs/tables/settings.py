"""What a device states above its samples: how many it takes a second, and when it started."""

import math
import re
from dataclasses import replace

import numpy as np

from rppg_torch.inputs.tables.cells import UNITS_S, is_missing, to_moment_s, to_number
from rppg_torch.inputs.tables.moments import UNIX_S
from rppg_torch.inputs.tables.table import Table

_NUMBER = r"(\d+(?:[.,]\d+)?)"
_IS = r"""(?:[ _]?[(\[]?hz[)\]]?)?[\s"':=,;|]+"""
_SAMPLE_RATE = r"sampl\w*[ _]?(?:rate|freq\w*)|fs|srate|sfreq"
_FRAME_RATE = rf"{_SAMPLE_RATE}|frame[ _]?rate|fps"
_BARE_RATE = re.compile(rf"\W*{_NUMBER} ?(k?)hz\W*", re.IGNORECASE)
_STEP = re.compile(
    rf"{_NUMBER} ?(\w+)/sample|^\W*(?:sampl\w*[ _]?)?(?:interval|period){_IS}{_NUMBER} ?(\w+)", re.IGNORECASE
)
_START = re.compile(r"(?:start|recording on|recorded)[a-z_ ]*[\s:=,;|]+(.+)", re.IGNORECASE)
_FIRST_CELL = re.compile(r"[^,;\t|]*")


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
    top = next((row for row, cell in enumerate(table.cells[:5, 0]) if not is_missing(cell)), 0)
    firsts = table.cells[top : top + 4, 0]
    if len(firsts) < 4 or _unix_s(firsts[0]) is None or any(_unix_s(cell) for cell in firsts[1:]):
        return table, None
    table = table.rows(slice(top, None))
    rate_hz = to_number(table.cells[1, 0]) or 0.0
    is_round = 0 < rate_hz <= max_hz and round(rate_hz, 2) == round(rate_hz, 1)
    is_rate = is_round and len({cell.strip() for cell in table.cells[1]}) == 1
    rest = table.rows(slice(1 + is_rate, None))
    return replace(rest, notes=[table.cells[0, 0], *table.notes]), rate_hz if is_rate else None


def _rate_in(line: str, names: str) -> float | None:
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
