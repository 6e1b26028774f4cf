"""Find the lasting steps of a signal, such as those of a camera's exposure."""

import torch
from torch import Tensor

from rppg_torch.dsp.demodulation import mean_where
from rppg_torch.dsp.windows import sum_nearby

_LASTING_S = 0.07  # on each side
_STANDS_OUT = 4.0  # in energy
_MEAN_OVER_GEOMETRIC = 3.56  # for the square of a Gaussian: 2 exp(Euler's constant)


def step_share(changes: Tensor, seen: Tensor, fps: float) -> Tensor:
    """How surely each of `(batch, time)` changes is a step, from 0 to 1.

    A step is one change that its neighbours do not take back, as they do for white noise. It must outweigh
    both those neighbours, which a pulse's upstroke does not, and the signal's usual movement in that time.
    """
    reach = max(1, round(_LASTING_S * fps))

    energy, lasting = changes.square(), sum_nearby(changes, reach).square()
    usual = (
        mean_where((lasting + 1e-3 * mean_where(lasting, seen) + 1e-14).log(), seen).exp()
        * _MEAN_OVER_GEOMETRIC
    )
    others = (sum_nearby(energy, reach + 2) - energy).clamp(min=0)
    odds = (torch.minimum(energy, lasting) / (_STANDS_OUT * (usual + others))).clamp(max=100) ** 4
    return odds / (1 + odds)
