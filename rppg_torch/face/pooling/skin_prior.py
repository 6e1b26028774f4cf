"""The probability that a colour is skin, whoever's face it is on."""

from dataclasses import dataclass
from functools import cache

import cv2
import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError

_CB_RANGE, _CR_RANGE = (77, 127), (133, 173)  # Chai and Ngan 1999
_SMOOTHING = 3.0  # levels of Cb and Cr
_FLOOR = 0.01  # under coloured light, skin can have any colour
_SKIN, _NOT_SKIN = 1, 2


@dataclass(frozen=True, eq=False)
class SkinPrior:
    """Tables over Cb and Cr, from 0 to 255. The methods take `(..., 3)` YCbCr."""

    _probability: np.ndarray
    _distance: np.ndarray

    @classmethod
    def of(cls, probability: np.ndarray) -> "SkinPrior":
        distance = cv2.distanceTransform((probability < 0.5).astype(np.uint8), cv2.DIST_L2, 5)
        return cls(probability.clip(_FLOOR, 1 - _FLOOR), distance)

    def probability(self, ycbcr: np.ndarray) -> np.ndarray:
        return self._probability[_bins(ycbcr)]

    def distance(self, ycbcr: np.ndarray) -> np.ndarray:
        """In levels, to the nearest colour that is more likely skin than not."""
        return self._distance[_bins(ycbcr)]


@cache
def default_prior() -> SkinPrior:
    """A published rectangle of Cb and Cr, with soft edges."""
    inside = np.zeros((256, 256))
    inside[_CB_RANGE[0] : _CB_RANGE[1] + 1, _CR_RANGE[0] : _CR_RANGE[1] + 1] = 1
    return SkinPrior.of(_smooth(inside))


def read_prior(path: PathLike) -> SkinPrior:
    """Learn the prior from the UCI Skin Segmentation file: rows of B, G, R and 1 (skin) or 2 (not)."""
    from rppg_torch.inputs.tables import read_table

    table = read_table(path)
    rows = np.column_stack([table.numbers(column) for column in range(table.n_columns)])
    if table.n_columns != 4 or not ((rows >= 0) & (rows <= 255)).all() or set(rows[:, 3]) != {1, 2}:
        raise InputError(
            f"{path} must have four columns: B, G and R from 0 to 255, then 1 for skin or 2 for not skin, "
            "with some rows of each."
        )
    ycbcr = to_ycbcr(rows[:, 2::-1])
    skin, other = (_smooth(_histogram(ycbcr[rows[:, 3] == label])) for label in (_SKIN, _NOT_SKIN))
    one_sample = 1 / 256**2  # spread over every colour, so that an unseen one is not skin
    return SkinPrior.of(skin / (skin + other + one_sample))


def to_ycbcr(colour: np.ndarray) -> np.ndarray:
    """From `(..., 1 or 3)` grey or RGB to float32 full-range YCbCr, both from 0 to 255."""
    rgb = np.broadcast_to(colour, (*colour.shape[:-1], 3)).astype(np.float32, order="C")
    ycrcb = cv2.cvtColor(rgb.reshape(1, -1, 3), cv2.COLOR_RGB2YCrCb)  # centres floats on 0.5
    return (ycrcb[..., [0, 2, 1]] + np.array([0, 127.5, 127.5], np.float32)).reshape(rgb.shape)


def _bins(ycbcr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    index = ycbcr.round().clip(0, 255).astype(np.intp)
    return index[..., 1], index[..., 2]


def _histogram(ycbcr: np.ndarray) -> np.ndarray:
    counts = np.zeros((256, 256))
    np.add.at(counts, _bins(ycbcr), 1)
    return counts


def _smooth(table: np.ndarray) -> np.ndarray:
    return cv2.GaussianBlur(table, (0, 0), _SMOOTHING)
