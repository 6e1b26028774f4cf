"""The baseline that DistancePPG is measured against."""

from torch import Tensor

from rppg_torch.dsp.filters import band_pass
from rppg_torch.dsp.ragged import extent
from rppg_torch.methods._pooled import PooledMethod
from rppg_torch.signals import BAND_BPM


class FaceAverage(PooledMethod):
    """The green channel's mean over the face's box, band-passed and inverted.

    Args:
        band_bpm: The rates that are searched.
        pass_band_hz: The edges of the zero-phase filter.
    """

    source = "Kumar, Veeraraghavan and Sabharwal 2015, section 5.1"
    regions = "box"
    ignores_padding = True

    def __init__(
        self, *, band_bpm: tuple[float, float] = BAND_BPM, pass_band_hz: tuple[float, float] = (0.5, 5.0)
    ) -> None:
        super().__init__(band_bpm=band_bpm)
        self.pass_band_hz = pass_band_hz

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        return -band_pass(colour[:, 0], fps, self.pass_band_hz, n_samples=extent(seen))
