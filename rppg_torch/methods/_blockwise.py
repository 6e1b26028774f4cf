"""What the methods that choose one colour projection for each block of time share."""

from torch import Tensor

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import keep_band
from rppg_torch.dsp.ragged import extent
from rppg_torch.dsp.windows import Blocks
from rppg_torch.methods._pooled import DARKEST_LEVEL, PooledMethod
from rppg_torch.signals import green_of


class BlockwiseMethod(PooledMethod):
    """Band-passes the colour, projects half-overlapping blocks, and fades each into the next.

    A subclass implements `project`.
    """

    needs_colour = True
    ignores_padding = True

    def __init__(self, *, band_bpm: tuple[float, float], interval_s: float) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("interval_s", interval_s, 0.1, 600)
        self.interval_s = interval_s

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        n_samples = extent(seen)[:, None]
        cover = Blocks(colour, max(2, round(self.interval_s * fps)), n_samples)
        filtered = keep_band(colour, fps, self.band_bpm, n_samples)
        levels, changes = (
            cover.split(x).transpose(1, 2) for x in (colour.clamp(min=DARKEST_LEVEL), filtered)
        )
        return cover.join(self.project(levels, changes, cover.inside.to(colour.dtype))[:, None])[:, 0]

    def project(self, colour: Tensor, filtered: Tensor, inside: Tensor) -> Tensor:
        """Turn blocks of the colour and of its band-passed form, `(..., 3, time)`, into `(..., time)`.

        Both are zero where `inside` is, after the end of a recording that is shorter than a block.
        """
        raise NotImplementedError


def green_residual(colour: Tensor, direction: Tensor) -> Tensor:
    """The green of `(..., 3, time)` after its part along `direction`, `(..., 3, 1)`, is taken away."""
    along = direction.mT @ colour / (direction.mT @ direction)
    return (green_of(colour) - green_of(direction) * along)[..., 0, :]
