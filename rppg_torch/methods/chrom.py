"""Two chrominance signals, in which motion cancels."""

from torch import Tensor

from rppg_torch.dsp.tensors import mean_where
from rppg_torch.methods._blockwise import BlockwiseMethod
from rppg_torch.methods._pooled import VARIANCE_FLOOR
from rppg_torch.signals import BAND_BPM


class Chrom(BlockwiseMethod):
    """In each block, divide each channel by its mean and form

    `X = 3 R - 2 G`, `Y = 1.5 R + G - 1.5 B` and `S = X - Y std(X) / std(Y)`.

    Args:
        band_bpm: The rates that are searched.
        interval_s: A block's length, which should hold a beat.
    """

    source = "de Haan and Jeanne 2013"

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, interval_s: float = 1.6) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s)

    def project(self, colour: Tensor, filtered: Tensor, inside: Tensor) -> Tensor:
        red, green, blue = (filtered / mean_where(colour, inside)).split(1, -2)
        x, y = 3 * red - 2 * green, 1.5 * red + green - 1.5 * blue
        x_variance, y_variance = (
            mean_where((part - mean_where(part, inside)).square(), inside) + VARIANCE_FLOOR for part in (x, y)
        )
        return (x - y * (x_variance / y_variance).sqrt())[..., 0, :]
