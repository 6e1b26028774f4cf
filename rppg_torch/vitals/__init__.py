"""From a pulse to what is reported: rates, beats, variability, breathing, and whether to trust them."""

from rppg_torch.vitals import readers
from rppg_torch.vitals.beats import find_beats
from rppg_torch.vitals.variability import measure_variability

__all__ = ["find_beats", "measure_variability", "readers"]
