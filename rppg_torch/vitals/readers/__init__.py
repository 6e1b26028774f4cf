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
    """Build a reader by name. Its options are the keyword arguments of `READERS[name]`.

    Examples:
        >>> pulse = np.sin(2 * np.pi * 1.2 * np.arange(600) / 30).tolist()
        >>> for name in readers.READERS:
        ...     [rate_bpm] = readers.create(name)(pulse, 30, start_s=[5], window_s=10)
        ...     print(f"{name}: {rate_bpm:.0f}")
        phase: 72
        fft: 72
        smoothed-fft: 72
        autocorrelation: 72
        lomb: 72
        peaks: 72
        peaks-ma: 72
        peaks-ar: 72
    """
    check_name(name, READERS, "reader")
    return build(READERS[name], options, name)


def for_batches(name: str, **options: Any) -> Reader:
    """As `create`, for a caller of `Reader.read`, which must not pass by a user's own `forward`."""
    reader = create(name, **options)
    return reader if type(reader).forward is Reader.forward else OwnReader(reader)
