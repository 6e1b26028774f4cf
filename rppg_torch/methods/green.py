"""The green channel, which blood absorbs most."""

from torch import Tensor

from rppg_torch.dsp.filters import keep_band
from rppg_torch.dsp.ragged import extent
from rppg_torch.methods._pooled import PooledMethod


class Green(PooledMethod):
    """The mean of the green channel, band-passed and inverted. On grey video, the only channel."""

    source = "Verkruysse, Svaasand and Nelson 2008"
    ignores_padding = True

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        return -keep_band(colour[:, 0], fps, self.band_bpm, extent(seen))
