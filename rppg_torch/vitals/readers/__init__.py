"""The rate readers, each a torch module that turns a pulse into rates, and the one table of their names."""

from typing import Any

from rppg_torch._options import build, check_name
from rppg_torch.vitals.readers.base import OwnReader, Reader
from rppg_torch.vitals.readers.peaks import Peaks, PeaksAr, PeaksMa
from rppg_torch.vitals.readers.phase import Phase
from rppg_torch.vitals.readers.spectral import Autocorrelation, Fft, Lomb, SmoothedFft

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


def for_batches(name: str, **options: Any) -> Reader:
    """As `create`, for a caller of `Reader.read`, which must not pass by a user's own `forward`."""
    reader = create(name, **options)
    return reader if type(reader).forward is Reader.forward else OwnReader(reader)
