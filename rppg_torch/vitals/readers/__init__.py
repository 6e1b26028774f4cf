"""The rate readers, each a torch module that turns a pulse into rates, and the one table of their names."""

from typing import Any

from rppg_torch._options import build, check_name
from rppg_torch.vitals.readers._base import Reader
from rppg_torch.vitals.readers.autocorrelation import Autocorrelation
from rppg_torch.vitals.readers.fft import Fft
from rppg_torch.vitals.readers.lomb import Lomb
from rppg_torch.vitals.readers.peaks import Peaks, PeaksAr, PeaksMa
from rppg_torch.vitals.readers.phase import Phase
from rppg_torch.vitals.readers.smoothed_fft import SmoothedFft

__all__ = ["READERS", "Reader", "create"]

READERS: dict[str, type[Reader]] = {
    "phase": Phase,
    "fft": Fft,
    "smoothed-fft": SmoothedFft,
    "autocorrelation": Autocorrelation,
    "lomb": Lomb,
    "peaks": Peaks,
    "peaks-ma": PeaksMa,
    "peaks-ar": PeaksAr,
}


def create(name: str, **options: Any) -> Reader:
    """Build a reader by name. Its options are the keyword arguments of `READERS[name]`."""
    check_name(name, READERS, "reader")
    return build(READERS[name], options, name)
