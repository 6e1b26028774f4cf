"""Orthogonal matrix image transformation: drop the first direction of the colour's QR factorisation."""

from torch import Tensor

from rppg_torch.methods._blockwise import BlockwiseMethod, green_residual
from rppg_torch.signals import BAND_BPM


class Omit(BlockwiseMethod):
    """In each block, factor the `3 x time` colour as `Q R`, apply `I - q q'`, and keep green.

    `q`, the first column of `Q`, is the direction of the block's first sample, so no factorisation is run.

    Args:
        band_bpm: The rates that are searched.
        interval_s: A block's length.
    """

    source = "Álvarez Casado and Bordallo López 2023"

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, interval_s: float = 10.0) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s)

    def project(self, colour: Tensor, filtered: Tensor, inside: Tensor) -> Tensor:
        return -green_residual(filtered, colour[..., :1])
