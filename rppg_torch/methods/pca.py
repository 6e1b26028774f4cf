"""Principal component analysis of the three colour channels."""

from torch import Tensor

from rppg_torch.dsp.channels import principal_components
from rppg_torch.methods._separating import SeparatingMethod
from rppg_torch.signals import BAND_BPM


class Pca(SeparatingMethod):
    """The pulse is the direction in which the detrended colour varies most.

    Args:
        band_bpm: The rates that are searched.
        interval_s: The length of the blocks that are separated.
        detrend_hz: Where detrending halves the amplitude.
    """

    source = "Mohamed-Ahmed 2020, section 3.5.1"

    def __init__(
        self, *, band_bpm: tuple[float, float] = BAND_BPM, interval_s: float = 60.0, detrend_hz: float = 0.76
    ) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s, detrend_hz=detrend_hz)

    def separate(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        return principal_components(colour, valid=seen)[..., 0, :]
