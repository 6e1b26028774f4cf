"""`skin-spread`: six colours with the mean and the covariance of the skin's pixels, for the `ssr` method."""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from rppg_torch.face.front_ends.base import weighted_mean
from rppg_torch.face.front_ends.masked import SkinBayes

_N_AXES = 3
_N_POINTS = 2 * _N_AXES


@dataclass(kw_only=True, eq=False)
class SkinSpread(SkinBayes):
    """The pixels of `skin-bayes`, summed up as sigma points in place of their mean.

    The six regions are not places. They lie on both sides of the mean colour, along the columns of the
    covariance's symmetric square root, and so have the same 3 x 3 correlation matrix as the pixels. That root
    changes smoothly from frame to frame, where eigenvectors may swap or change sign.
    """

    source: ClassVar[str] = "Wang, Stuijk and de Haan 2016"

    def summarise(
        self, colour: np.ndarray, weight: np.ndarray, coverage: np.ndarray | None, mask: np.ndarray | None
    ) -> np.ndarray:
        mean = weighted_mean(colour, weight, coverage, mask)
        if np.isnan(mean).any():
            return mean.repeat(_N_POINTS, 0)
        n_channels, departures = mean.size, colour - mean
        products = (departures[..., :, None] * departures[..., None, :]).reshape(*weight.shape, -1)
        covariance = weighted_mean(products, weight, coverage, mask).reshape(n_channels, n_channels)
        variances, axes = np.linalg.eigh(covariance.astype(np.float64))
        root = axes * np.sqrt(n_channels * variances.clip(0)) @ axes.T
        offsets = np.broadcast_to(root, (_N_AXES, n_channels))  # grey has one axis, which is repeated
        return np.concatenate([mean + offsets, mean - offsets]).astype(np.float32)

    def polygons(self) -> np.ndarray:
        return super().polygons().repeat(_N_POINTS, 0)

    def areas(self) -> np.ndarray:
        return super().areas().repeat(_N_POINTS) / _N_POINTS
