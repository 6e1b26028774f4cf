"""The projection that keeps the blood volume pulse's own colour and the least of all else."""

import torch
from torch import Tensor

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.combining import mrc_weights
from rppg_torch.errors import UsageError
from rppg_torch.methods._blockwise import BlockwiseMethod
from rppg_torch.methods._pooled import VARIANCE_FLOOR
from rppg_torch.signals import BAND_BPM


class Pbv(BlockwiseMethod):
    """In each block, weight the normalised channels `C` by `inverse(C C') signature`.

    Args:
        band_bpm: The rates that are searched.
        interval_s: A block's length.
        signature: The pulse's relative strength in R, G and B. It depends on the camera and the light.
        ridge: The share of the total variance added to the diagonal of `C C'`. Without it, a clean pulse
            whose colour is slightly off the signature cancels itself.
    """

    source = "de Haan and van Leest 2014"

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        interval_s: float = 3.2,
        signature: tuple[float, float, float] = (0.33, 0.77, 0.53),
        ridge: float = 0.001,
    ) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s)
        check_range("ridge", ridge, 1e-6, 1e3)
        if not any(signature):
            raise UsageError(f"signature must not be zero in every channel; got {signature}.")
        self.signature, self.ridge = signature, ridge

    def project(self, colour: Tensor, filtered: Tensor) -> Tensor:
        normalised = filtered / colour.mean(-1, keepdim=True)
        total = normalised.square().sum((-2, -1), keepdim=True) + VARIANCE_FLOOR
        identity = torch.eye(3, dtype=colour.dtype, device=colour.device)
        covariance = normalised @ normalised.mT / total + self.ridge * identity
        weights = mrc_weights(colour.new_tensor(self.signature).expand(covariance.shape[:-1]), covariance)
        return -(weights[..., None] * normalised).sum(-2)
