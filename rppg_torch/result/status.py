"""Whether a recording or an event can be relied on. The tables and every page go by this one rule."""

from collections import Counter
from collections.abc import Sequence
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from rppg_torch.result.records import Window

STATUSES = {"failed": "Failed", "no_rate": "No rate", "doubtful": "Doubtful", "ok": "Measured"}
"""What became of a recording or an event, the worst first, and how to say so."""

LEAST_COVERAGE = 0.5
"""A rate is doubtful unless at least this share of its recording or event is trusted."""


def coverage_of(windows: Sequence["Window"]) -> float:
    """The share of the windows that have a trusted rate."""
    return 1 - sum(window.rate_bpm is None for window in windows) / len(windows) if windows else 0.0


def status_of(rate_bpm: float | None, coverage: float) -> str:
    """`no_rate`, `doubtful` or `ok`."""
    if rate_bpm is None:
        return "no_rate"
    return "ok" if coverage >= LEAST_COVERAGE else "doubtful"


def withheld_reasons(windows: Sequence["Window"]) -> list[tuple[str | None, int]]:
    """Why windows have no rate, and how many of them, the commonest reason first."""
    return Counter(window.reason for window in windows if window.rate_bpm is None).most_common()
