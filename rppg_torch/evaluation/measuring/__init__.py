"""Measure many recordings that have no reference."""

from rppg_torch.evaluation.measuring.measurement import Measurement
from rppg_torch.evaluation.measuring.run import measure

__all__ = ["Measurement", "measure"]
