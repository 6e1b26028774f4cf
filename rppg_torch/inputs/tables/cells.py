"""What one cell of a table means: a number, a date or a time of day, a missing value or a column's name.

A time with no zone is taken as UTC, so that no result depends on the machine.
"""

import math
import re
import unicodedata
from datetime import UTC, datetime
from functools import lru_cache

import numpy as np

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
_TYPESET = str.maketrans("\N{MINUS SIGN}\N{RIGHT SINGLE QUOTATION MARK}", "-'")
_WORD = re.compile(r"[^\W\d_]+|\d+")
# `timeMs` is two words, but `mSec` and `milliSec` are one.
_HUMP = re.compile(r"(?<=[a-z])(?=[A-Z])(?!(?:(?<=\b[mun])|(?<=[Mm]illi)|(?<=[Mm]icro))S(?:ec|\b))")

DAY_S = 86400.0
UNIX_S = (9e8, 4e9)
"""The Unix times of 1998 to 2096. No count of frames or of elapsed seconds comes near them."""

DATE = r"\d{1,4}[-/.]\d{1,2}[-/.]\d{1,4}|\d{1,2}[- /][A-Za-z]{3,9}[- /]\d{2,4}|[A-Za-z]{3,9} \d{1,2},? \d{4}"
CLOCK = r"(?:(\d+):)?(\d+):(\d\d)(?:[.,](\d+)|:(\d{3,9}))?(?: ?([AaPp])\.?[Mm]\.?)?"

_CLOCK_AND_ZONE = re.compile(rf"{CLOCK}(?: ?(?:Z|UTC|GMT))?(?: ?([+-])(\d\d):?(\d\d)(?!\d))?")
_COMPACT = re.compile(
    r"(20[0-3]\d)[-_.]?([01]\d)[-_.]?([0-3]\d)[-_ T]?([0-2]\d)[-_.]?([0-5]\d)[-_.]?([0-5]\d)[-_.,]?(\d{0,9})"
)
_DOTTED = re.compile(rf"({DATE}) (\d\d?)\.(\d\d)\.(\d\d(?:[.,]\d+)?)")
_WEEKDAY = re.compile(r"\b(?:mon|tue|wed|thu|fri|sat|sun)[a-z]*", re.IGNORECASE)
_DAYS = re.compile(r"(\d{1,5}) days?")
_DAY_FIRST = ("%d %m %Y", "%d %m %y")
_MONTH_FIRST = ("%m %d %Y", "%m %d %y")
_PLAIN_DATES = ("%Y %m %d", "%d %b %Y", "%d %B %Y", "%d %b %y", "%b %d %Y", "%B %d %Y", "%Y %b %d", "%Y%m%d")


def is_missing(cell: str) -> bool:
    """Whether a cell is empty, or is how a program or a spreadsheet writes that it has no value."""
    return bool(_MISSING.fullmatch(cell.strip()))


@lru_cache(maxsize=4096)  # the search for a header asks about each cell several times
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
    cell = unicodedata.normalize("NFKC", cell).translate(_TYPESET).strip().removeprefix("'")
    if (grouped := _GROUPED.fullmatch(cell)) and not re.fullmatch(r"[+-]?\d+[.,]\d+", cell):
        cell = cell.replace(grouped[1], "")
    try:
        return float(cell.replace(",", "."))
    except ValueError:
        return None


def words(name: str) -> tuple[str, ...]:
    """A column's name as lower-case words: `Time (ms)`, `time_ms` and `timeMs` are the same."""
    return tuple(_WORD.findall(_HUMP.sub(" ", unicodedata.normalize("NFKC", name)).casefold()))


def unit_s(name: tuple[str, ...]) -> float | None:
    """The unit of time that a column's name states, in seconds. A leading `S_` is a device's initial."""
    if len(name) > 1 and name[-1] in HOUR_WORDS and name[-2] in ("time", "t", "timestamp", "elapsed"):
        return UNITS_S["hours"]
    stated = name[1:] if len(name) > 1 and name[0] == "s" else name
    return next((UNITS_S[word] for word in reversed(stated) if word in UNITS_S), None)


# Dates and times of day, as devices and spreadsheets spell them.


def to_moment_s(text: str, *, day_first: bool = True) -> float | None:
    """A date and time as Unix seconds; a time of day as seconds; NaN if missing; or `None`."""
    if is_missing(text := text.strip()):
        return math.nan
    if ":" not in text:
        if not (dotted := _DOTTED.fullmatch(text)):
            return _compact_s(text)
        text = dotted.expand(r"\1 \2:\3:\4")
    try:
        moment = datetime.fromisoformat(text)
        return (moment if moment.tzinfo else moment.replace(tzinfo=UTC)).timestamp()
    except ValueError:
        clock = _CLOCK_AND_ZONE.search(text)
    if clock is None:
        return None
    date = f"{text[: clock.start()].removesuffix('T')} {text[clock.end() :]}".strip(" '[]")
    day_s = midnight_s(date, day_first) if date else 0.0
    if day_s is None:
        return None
    hours, minutes, seconds, decimals, thousandths, half, sign, zone_hours, zone_minutes = clock.groups()
    if (date or half) and hours is None:  # here 10:11 is hours and minutes
        hours, minutes, seconds = minutes, seconds, "0"
    hour = float(hours or 0) % 12 + 12 * (half in "Pp") if half else float(hours or 0)
    zone_s = float(f"{sign}1") * (3600 * int(zone_hours) + 60 * int(zone_minutes)) if sign else 0
    return (
        day_s
        + 3600 * hour
        + 60 * float(minutes)
        + float(f"{seconds}.{decimals or thousandths or 0}")
        - zone_s
    )


@lru_cache(maxsize=64)
def midnight_s(date: str, day_first: bool = True) -> float | None:
    """The Unix time at which a date starts, or `None`. `2 days`, as pandas writes a duration, counts too."""
    plain = " ".join(re.sub("[-/.,_年月日]", " ", _WEEKDAY.sub("", date)).split())
    if days := _DAYS.fullmatch(plain):
        return DAY_S * int(days[1])
    either = _DAY_FIRST + _MONTH_FIRST if day_first else _MONTH_FIRST + _DAY_FIRST
    for pattern in _PLAIN_DATES + either:
        try:
            return datetime.strptime(plain, pattern).replace(tzinfo=UTC).timestamp()
        except ValueError:
            continue
    return None


def without_clock_digits(values: np.ndarray) -> np.ndarray:
    """Make numbers that spell a time of day count evenly: 100059.97 and 100100.00 are a frame apart.

    They are known by a leap over the 40 seconds that a minute lacks. Any others come back as they are.
    """
    for per_second in (1, 1e3, 1e6):
        minutes, seconds = np.divmod(values / per_second, 100)
        leaps = np.diff(values / per_second)[np.diff(minutes) > 0]
        if (
            len(leaps)
            and (abs(leaps % 4000 - 40.5) <= 0.5).all()
            and not (seconds >= 60).any()
            and not (minutes >= 2400).any()
        ):
            return (3600 * (minutes // 100) + 60 * (minutes % 100) + seconds) * per_second
    return values


def _compact_s(text: str) -> float | None:
    """`20240131_100000.033` and the like, which are spelled to suit a file's name."""
    parts = _COMPACT.fullmatch(text)
    day_s = parts and midnight_s(" ".join(parts.groups()[:3]))
    if not parts or day_s is None:
        return None
    return day_s + 3600 * int(parts[4]) + 60 * int(parts[5]) + float(f"{parts[6]}.{parts[7]}0")
