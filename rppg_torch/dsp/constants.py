"""Bring constants that NumPy computed to a device."""

import numpy as np
import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rppg_torch.signals import sent_to


def to_tensor(array: ArrayLike | Tensor, device: torch.device, dtype: torch.dtype | None = None) -> Tensor:
    """Unlike `torch.tensor` and `new_tensor`, this does not make the host wait for CUDA's queue."""
    tensor = array if isinstance(array, Tensor) else torch.from_numpy(np.array(array))
    return sent_to(tensor.to(dtype), device)
