"""What one cell of a text table means: a number, a moment, a missing value or a column's name."""

import math
import re
import unicodedata
from datetime import UTC, datetime
from functools import lru_cache

UNITS_S = {
    **dict.fromkeys(("s", "sec", "secs", "second", "seconds"), 1.0),
    **dict.fromkeys(("ms", "msec", "millis", "millisecond", "milliseconds"), 1e-3),
    **dict.fromkeys(("us", "\N{GREEK SMALL LETTER MU}s", "usec", "micros", "microseconds"), 1e-6),
    **dict.fromkeys(("ns", "nsec", "nanos", "nanoseconds"), 1e-9),
    **dict.fromkeys(("min", "minutes"), 60.0),
}
DAY_S = 86400.0
DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- ][A-Za-z]{3,9}[- ]\d{2,4}"
CLOCK = r"(?:(\d+):)?(\d+):(\d\d(?:[.,]\d+)?)(?: ?([AaPp])[Mm])?"

_MISSING = re.compile(r"|-+|\?|[+-]?nan|na|n/a|null|none|#n/a|#[a-z/0]+[!?]", re.IGNORECASE)
_GROUPED = re.compile(r"[+-]?[1-9]\d{0,2}([,. '])\d{3}(?:\1\d{3})*(?:(?!\1)[.,]\d+)?")
_MOMENT = re.compile(rf"(?:({DATE})[ T_,]+)?{CLOCK}(?: ?(?:Z|UTC|GMT))?")
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_PLAIN_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%d %b %y")
_WORD = re.compile(r"[^\W\d_]+|\d+")
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])")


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
    """A date and time as Unix seconds, a time of day as seconds, NaN if missing, or `None`.

    A time with no zone is taken as UTC, so the result does not depend on the machine.
    """
    cell = cell.strip()
    if ":" not in cell:
        return math.nan if is_missing(cell) else None
    try:
        moment = datetime.fromisoformat(cell)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except ValueError:
        parts = _MOMENT.fullmatch(cell)
    if parts is None or (midnight_s := _midnight_s(parts[1], day_first)) is None:
        return None
    _, hours, minutes, seconds, half = parts.groups()
    if parts[1] and hours is None:  # after a date, 10:11 is hours and minutes
        hours, minutes, seconds = minutes, seconds, "0"
    hour = float(hours or 0) % 12 + 12 * (half in "Pp") if half else float(hours or 0)
    return midnight_s + 3600 * hour + 60 * float(minutes.replace(",", ".")) + float(seconds.replace(",", "."))


def words(name: str) -> tuple[str, ...]:
    """A column's name as lower-case words: `Time (ms)`, `time_ms` and `timeMs` are the same."""
    return tuple(_WORD.findall(_HUMP.sub(" ", unicodedata.normalize("NFKC", name)).casefold()))


@lru_cache(maxsize=64)
def _midnight_s(date: str | None, day_first: bool) -> float | None:
    if date is None:
        return 0.0
    either = _DAY_FIRST + _MONTH_FIRST if day_first else _MONTH_FIRST + _DAY_FIRST
    for pattern in _PLAIN_DATES + either:
        try:
            return datetime.strptime(re.sub("[-/.]", " ", date), pattern).replace(tzinfo=UTC).timestamp()
        except ValueError:
            continue
    return None
