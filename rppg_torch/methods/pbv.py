"""The projection that keeps the blood volume pulse's own colour and the least of all else."""

from typing import Literal

import torch
from torch import Tensor

from rppg_torch._options import check_name
from rppg_torch.dsp.channels import centre, count_valid, mrc_weights
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import keep_band
from rppg_torch.dsp.ragged import extent
from rppg_torch.dsp.tensors import mean_where, to_tensor
from rppg_torch.errors import UsageError
from rppg_torch.methods._blockwise import BlockwiseMethod
from rppg_torch.methods._pooled import DARKEST_LEVEL, VARIANCE_FLOOR
from rppg_torch.signals import BAND_BPM


class Pbv(BlockwiseMethod):
    """In each block, weight the normalised channels `C` by `inverse(C C') signature`.

    Args:
        band_bpm: The rates that are searched.
        interval_s: A block's length.
        signature: The pulse's relative strength in R, G and B. It depends on the camera and the light.
            `estimated` takes the channels' deviations in its place, as rPPG-Toolbox and pyVHR do: over the
            whole unfiltered clip, with no blocks and no ridge.
        ridge: The share of the total variance added to the diagonal of `C C'`. Without it, a clean pulse
            whose colour is slightly off the signature cancels itself.
    """

    source = "de Haan and van Leest 2014"

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        interval_s: float = 3.2,
        signature: tuple[float, float, float] | Literal["estimated"] = (0.33, 0.77, 0.53),
        ridge: float = 0.001,
    ) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s)
        check_range("ridge", ridge, 1e-6, 1e3)
        if isinstance(signature, str):
            check_name(signature, ["estimated"], "signature")
        elif not any(signature):
            raise UsageError(f"signature must not be zero in every channel; got {signature}.")
        self.signature, self.ridge = signature, ridge

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        if not isinstance(self.signature, str):
            return super().pulse(colour, fps, seen)
        count = count_valid(colour, seen)
        level = ((colour * seen[:, None]).sum(-1, keepdim=True) / count).clamp(min=DARKEST_LEVEL)
        normalised = (colour - colour[..., :1]) / level
        changes = centre(normalised, seen)
        weights = _estimated_weights(changes @ changes.mT / count)
        return -keep_band((weights.mT @ normalised)[:, 0], fps, self.band_bpm, extent(seen))

    def project(self, colour: Tensor, filtered: Tensor, inside: Tensor) -> Tensor:
        normalised = filtered / mean_where(colour, inside)
        total = normalised.square().sum((-2, -1), keepdim=True) + VARIANCE_FLOOR
        identity = torch.eye(3, dtype=colour.dtype, device=colour.device)
        covariance = normalised @ normalised.mT / total + self.ridge * identity
        signature = to_tensor(self.signature, colour.device, colour.dtype)
        weights = mrc_weights(signature.expand(covariance.shape[:-1]), covariance)
        return -(weights[..., None] * normalised).sum(-2)


def _estimated_weights(covariance: Tensor) -> Tensor:
    """`(batch, 3, 1)`, which pass the channels' deviations with a gain of one.

    The toolboxes leave the mean of 1 in `C`, so they invert `1 1' + covariance`, in which float32 would lose
    the covariance. The Sherman-Morrison formula gives the same weights from the covariance alone.
    """
    variance = covariance.diagonal(dim1=-2, dim2=-1)[..., None] + VARIANCE_FLOOR
    total, ones = variance.sum(-2, keepdim=True), torch.ones_like(variance)
    signature = (variance / total).sqrt()
    rounding = torch.diag_embed(torch.finfo(total.dtype).eps * variance[..., 0] + VARIANCE_FLOOR)
    solved = torch.linalg.solve_ex((covariance + rounding) / total, torch.cat([signature, ones], -1)).result
    of_signature, of_ones = solved.split(1, -1)
    weights = of_signature - of_ones * (ones.mT @ of_signature) / (total + ones.mT @ of_ones)
    return weights / (signature.mT @ weights).clamp(min=VARIANCE_FLOOR)
