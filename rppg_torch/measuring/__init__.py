"""Measure many recordings that have no reference."""

from rppg_torch.measuring.measurement import Measurement
from rppg_torch.measuring.run import measure

__all__ = ["Measurement", "measure"]
