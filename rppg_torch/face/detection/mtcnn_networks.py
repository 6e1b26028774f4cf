"""The three networks of MTCNN, with the weights that the `mtcnn` wheel carries."""

import hashlib
import io
from collections.abc import Sequence
from functools import cache
from importlib import metadata
from pathlib import Path

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rppg_torch.errors import InputError

_SHA256 = {
    "pnet": "ea6b0c3e685ebee3165326ad6484acc95f2ef78f1c94fbf40a55704fa989f7b5",
    "rnet": "cb00e6460f3c98b0bfafaba3c0a0ded4bdf6e62cee7174d969e8670d7e757fee",
    "onet": "94f6ea2f4cf985275ee958cdd762d17b6009348a4fb9d8c6be39ba73ffd22ca3",
}
# The size of the max-pool after each hidden layer, or 0 for none.
_POOLS = {"pnet": (2, 0, 0), "rnet": (3, 3, 0, 0), "onet": (3, 3, 2, 0, 0)}
_REINSTALL = "Run: pip install --force-reinstall mtcnn==1.0.0"


class Network(nn.Module):
    """Convolutions with PReLU and max-pooling, then a linear head. Dense layers run as convolutions."""

    def __init__(self, arrays: Sequence[np.ndarray], pools: Sequence[int]) -> None:
        super().__init__()
        self.pools = pools
        hidden, heads = list(arrays[: 3 * len(pools)]), arrays[3 * len(pools) :]
        hidden += [np.concatenate(heads[0::2], -1), np.concatenate(heads[1::2])]
        n_inputs = 3
        for index in range(0, len(hidden), 3):
            hidden[index] = _kernel(hidden[index], n_inputs)
            n_inputs = len(hidden[index])
        self.weights = nn.ParameterList(
            nn.Parameter(torch.from_numpy(array if array.ndim == 4 else array.ravel()), requires_grad=False)
            for array in hidden
        )

    def forward(self, rgb: Tensor) -> tuple[Tensor, Tensor]:
        """Score `(batch, height, width, 3)` pictures from 0 to 255.

        Returns:
            The probability of a face, `(batch, row, column)`, and `(batch, row, column, 4 or 14)`: the
            shifts of the box's edges, then the landmarks' five x and five y, all in box sizes.
        """
        x = (rgb.permute(0, 3, 1, 2) - 127.5) / 128
        weights = self.parameters()
        for pool in self.pools:
            x = F.prelu(F.conv2d(x, next(weights), next(weights)), next(weights))
            x = F.max_pool2d(x, pool, 2, ceil_mode=True) if pool else x
        x = F.conv2d(x, next(weights), next(weights)).permute(0, 2, 3, 1)
        return (x[..., -1] - x[..., -2]).sigmoid(), x[..., :-2]


@cache
def load_network(name: str) -> Network:
    """Load `pnet`, `rnet` or `onet`. The file is a pickle, so only the known bytes are accepted."""
    import joblib

    try:
        path = Path(str(metadata.distribution("mtcnn").locate_file(f"mtcnn/assets/weights/{name}.lz4")))
        stored = path.read_bytes()
    except (metadata.PackageNotFoundError, OSError):
        raise InputError(f"The face detector's weights are missing. {_REINSTALL}") from None
    if hashlib.sha256(stored).hexdigest() != _SHA256[name]:
        raise InputError(f"{path} is not the expected file. {_REINSTALL}")
    return Network(joblib.load(io.BytesIO(stored)), _POOLS[name])


def _kernel(stored: np.ndarray, n_inputs: int) -> np.ndarray:
    """From Keras's layout to torch's. A dense layer was trained on its input flattened column by column."""
    if stored.ndim == 2:
        side = round((len(stored) / n_inputs) ** 0.5)
        stored = stored.reshape(side, side, n_inputs, -1).swapaxes(0, 1)
    return np.ascontiguousarray(stored.transpose(3, 0, 1, 2)).transpose(0, 3, 1, 2)  # channels last
