"""Checks of the numbers that methods and readers are given."""

import math

from rppg_torch.errors import UsageError


def check_band(band_bpm: tuple[float, float], fps: float = math.inf) -> None:
    """Raise unless the band rises, and lies between zero and the Nyquist frequency."""
    if len(band_bpm) != 2 or not 0 < band_bpm[0] < band_bpm[1] < math.inf:
        raise UsageError(f"The band must be two rising, positive rates in bpm; got {band_bpm}.")
    if band_bpm[1] >= 30 * fps:
        raise UsageError(
            f"At {fps:.3g} fps only rates below {30 * fps:.0f} bpm can be measured, but the band reaches "
            f"{band_bpm[1]:g}. Narrow it with --band, or record at a higher frame rate."
        )


def check_range(name: str, value: float | None, low: float, high: float) -> None:
    """Raise unless an option is from `low` to `high`, or is not set."""
    if value is not None and not low <= value <= high:
        raise UsageError(f"{name} must be from {low:g} to {high:g}; got {value!r}.")
