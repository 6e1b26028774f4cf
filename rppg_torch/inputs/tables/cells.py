"""What one cell of a text table means: a number, a moment, a missing value or a column's name."""

import math
import re
import unicodedata

from rppg_torch.inputs.tables.moments import parse_moment_s

UNITS_S = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "msecs", "millis", "millisec", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\N{GREEK SMALL LETTER MU}s", "usec", "micros", "microsec", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "mins", "minutes"), 60.0),
    **dict.fromkeys(("hrs", "hours"), 3600.0),
}
HOUR_WORDS = ("h", "hr", "hour")
"""Units only after a word for time. Alone they are a height, a heart rate and a part of the time of day."""

_MISSING = re.compile(
    r"|[-_\u2013\u2014]([-_\u2013\u2014.: ]*[-_\u2013\u2014])?|\?+|[+-]?nan|n[./]?a\.?|null|none"
    r"|no (data|reading|signal)|#n/a|#[a-z/0]+[!?]",
    re.IGNORECASE,
)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_WORD = re.compile(r"[^\W\d_]+|\d+")
# `timeMs` is two words, but `mSec` and `milliSec` are one.
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])(?!(?:(?<=\b[mun])|(?<=[Mm]illi)|(?<=[Mm]icro))S(?:ec|\b))")


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or is how a program or a spreadsheet writes that it has no value."""
    return bool(_MISSING.fullmatch(cell.strip()))


def is_value(cell: str) -> bool:
    """Whether a cell holds a number or a moment."""
    return not is_missing(cell) and (to_number(cell) is not None or to_moment_s(cell) is not None)


def to_number(cell: str) -> float | None:
    """The number in a cell, NaN if it is missing, or `None`. A lone comma is a decimal comma."""
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        if is_missing(cell):
            return math.nan
    cell = unicodedata.normalize("NFKC", cell).replace("\N{MINUS SIGN}", "-").strip().removeprefix("'")
    if (grouped := _GROUPED.fullmatch(cell)) and not re.fullmatch(r"[+-]?\d+[.,]\d+", cell):
        cell = cell.replace(grouped[1], "")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def to_moment_s(cell: str, *, day_first: bool = True) -> float | None:
    """A date and time as Unix seconds, a time of day as seconds, NaN if missing, or `None`."""
    moment_s = parse_moment_s(cell.strip(), day_first=day_first)
    return math.nan if moment_s is None and is_missing(cell) else moment_s


def words(name: str) -> tuple[str, ...]:
    """A column's name as lower-case words: `Time (ms)`, `time_ms` and `timeMs` are the same."""
    return tuple(_WORD.findall(_HUMP.sub(" ", unicodedata.normalize("NFKC", name)).casefold()))


def unit_s(name: tuple[str, ...]) -> float | None:
    """The unit of time that a column's name states, in seconds. A leading `S_` is a device's initial."""
    if len(name) > 1 and name[-1] in HOUR_WORDS and name[-2] in ("time", "t", "timestamp", "elapsed"):
        return UNITS_S["hours"]
    stated = name[1:] if len(name) > 1 and name[0] == "s" else name
    return next((UNITS_S[word] for word in reversed(stated) if word in UNITS_S), None)
