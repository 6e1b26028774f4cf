"""Local group invariance: drop the direction in which the colour is largest."""

from torch import Tensor
from torch.nn.functional import normalize

from rppg_torch.dsp.channels import centre, principal_components
from rppg_torch.dsp.filters import keep_band
from rppg_torch.dsp.ragged import extent
from rppg_torch.methods._blockwise import BlockwiseMethod, green_residual
from rppg_torch.signals import BAND_BPM

_POWER_STEPS = 2


class Lgi(BlockwiseMethod):
    """In each block, apply `I - u u'` and keep green, where `u` is the colour's first singular vector.

    Args:
        band_bpm: The rates that are searched.
        interval_s: A block's length.
        centred: Take `u` from the whole clip less its mean, as the first author's PPGI-Toolbox does, and use
            no blocks. That drops the direction in which the colour changes most. Otherwise `u` is all but
            the mean colour, as in rPPG-Toolbox and pyVHR.
    """

    source = "Pilz, Zaunseder, Krajewski and Blazek 2018"

    def __init__(
        self, *, band_bpm: tuple[float, float] = BAND_BPM, interval_s: float = 10.0, centred: bool = False
    ) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s)
        self.centred = centred

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        if not self.centred:
            return super().pulse(colour, fps, seen)
        changes = centre(colour - colour[..., :1], seen)
        direction = normalize(changes @ principal_components(changes, valid=seen)[:, :1].mT, dim=-2)
        filtered = keep_band(colour, fps, self.band_bpm, extent(seen)[:, None])
        return (direction @ (direction.mT @ filtered) - filtered)[:, 1]

    def project(self, colour: Tensor, filtered: Tensor, inside: Tensor) -> Tensor:
        # The mean colour dwarfs its changes, so the power iteration from it converges at once.
        scatter, direction = colour @ colour.mT, colour.mean(-1, keepdim=True)
        for _ in range(_POWER_STEPS):
            direction = normalize(scatter @ direction, dim=-2)
        return -green_residual(filtered, direction)
