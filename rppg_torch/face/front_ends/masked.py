"""Front ends that choose pixels, and pool them as one region: the three `skin-` detectors and `segment`."""

import math
from dataclasses import dataclass
from functools import cache
from pathlib import Path
from typing import ClassVar

import cv2
import numpy as np

from rppg_torch._files import PathLike
from rppg_torch.dsp.checks import check_range
from rppg_torch.errors import InputError
from rppg_torch.face.front_ends.base import FrontEnd, mask_of, weighted_mean
from rppg_torch.face.front_ends.cells import FOREHEAD
from rppg_torch.face.pose import FACE, Box, Patch, Pose
from rppg_torch.face.skin import likeness_to_skin
from rppg_torch.inputs.frame import Frame

_SIDE = 72
_REFRESH_S = 3.0  # slower than any pulse


@dataclass(kw_only=True, eq=False)
class _Masked(FrontEnd):
    """The weighted mean of the face's box. A subclass implements `select`.

    The mask moves with the face. Every few seconds it is chosen again, from the mean of the frames since
    the last time, and faded in. A mask taken from each frame would follow the noise and the pulse itself.
    """

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        self._patch = Patch(roi or FACE, _SIDE, _SIDE)
        self._old_mask = self._mask = np.zeros((_SIDE, _SIDE), np.float32)
        self._chosen_s = -math.inf
        self._total: np.ndarray | float = 0.0
        self._n_frames = 0

    def select(self, colour: np.ndarray, previous: np.ndarray) -> np.ndarray:
        """Weights from 0 to 1 for the pixels of `(height, width, channel)`, given the `previous` ones."""
        raise NotImplementedError

    def pool(self, frame: Frame, pose: Pose) -> np.ndarray:
        lattice = self._patch.lattice(pose)
        colour = frame.colour(lattice)
        self._total, self._n_frames = self._total + colour, self._n_frames + 1
        if frame.time_s - self._chosen_s >= _REFRESH_S:
            mask = self.select(np.asarray(self._total / self._n_frames), self._mask).astype(np.float32)
            self._old_mask = self._mask if self._mask.any() else mask
            self._mask = mask
            self._total, self._n_frames, self._chosen_s = 0.0, 0, frame.time_s
        fade = math.sin(math.pi / 2 * (frame.time_s - self._chosen_s) / _REFRESH_S) ** 2
        weight = self._old_mask + fade * (self._mask - self._old_mask)
        return self.summarise(colour, weight, frame.coverage(lattice), mask_of(frame, lattice))

    def summarise(
        self, colour: np.ndarray, weight: np.ndarray, coverage: np.ndarray | None, mask: np.ndarray | None
    ) -> np.ndarray:
        """`(region, channel)`, what is kept of the weighted pixels."""
        return weighted_mean(colour, weight, coverage, mask)

    def polygons(self) -> np.ndarray:
        """The outline of the largest part of the latest mask."""
        chosen = (self._mask > self._mask.max() / 2).astype(np.uint8)
        contours, _ = cv2.findContours(chosen, cv2.RETR_EXTERNAL, cv2.CHAIN_APPROX_SIMPLE)
        if not contours:
            return self._patch.box.cells(1, 1)
        columns, rows = max(contours, key=cv2.contourArea).reshape(-1, 2).T
        return self._patch.points()[rows, columns][None]

    def areas(self) -> np.ndarray:
        """The effective area: that over which a plain mean would have the weighted mean's noise."""
        share = self._mask.mean() ** 2 / max(float((self._mask**2).mean()), 1e-12)
        return np.array([share * self._patch.box.width * self._patch.box.height])


# The three skin detectors of Mohamed-Ahmed 2020, section 3.4

_KMEANS_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 0.05)


@dataclass(kw_only=True, eq=False)
class SkinRange(_Masked):
    """Pixels whose Cb and Cr lie in the range of human skin.

    Attributes:
        prior: The UCI Skin Segmentation file, to learn the range from.
    """

    source: ClassVar[str] = "Mohamed-Ahmed 2020, section 3.4.1"

    prior: Path | None = None

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        self._prior = _read_prior(self.prior) if self.prior else _default_prior()

    def select(self, colour: np.ndarray, previous: np.ndarray) -> np.ndarray:
        return self._prior.probability(_to_ycbcr(colour)) >= 0.5


@dataclass(kw_only=True, eq=False)
class SkinKMeans(SkinRange):
    """The k-means cluster, in YCbCr, with the best score `alpha * share - beta * distance`.

    `share` is the cluster's share of the pixels, and `distance` runs from its centre to the range of
    human skin, in levels. Only the ratio of the two constants matters, so `alpha` is 1.

    Attributes:
        clusters: The number of clusters.
        beta: What one level of distance costs.
    """

    source: ClassVar[str] = "Mohamed-Ahmed 2020, sections 3.4.1 and 3.4.2"

    clusters: int = 2
    beta: float = 0.05

    def start(self, roi: Box | None) -> None:
        check_range("clusters", self.clusters, 2, 32)
        check_range("beta", self.beta, 0, 1000)
        super().start(roi)

    def select(self, colour: np.ndarray, previous: np.ndarray) -> np.ndarray:
        return self._skin_cluster(_to_ycbcr(colour))[0]

    def _skin_cluster(self, ycbcr: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The best cluster's mask and centre. Clusters start as bands of Cr, so nothing is random."""
        pixels = np.ascontiguousarray(ycbcr.reshape(-1, 3))
        rank = np.lexsort((pixels[:, 0], pixels[:, 2])).argsort()
        bands = (rank * self.clusters // len(pixels)).astype(np.int32)[:, None]
        _, labels, centres = cv2.kmeans(
            pixels, self.clusters, bands, _KMEANS_STOP, 1, cv2.KMEANS_USE_INITIAL_LABELS
        )
        share = np.bincount(labels.ravel(), minlength=self.clusters) / len(pixels)
        best = np.argmax(share - self.beta * self._prior.distance(centres))
        return labels.reshape(ycbcr.shape[:2]) == best, centres[best]


@dataclass(kw_only=True, eq=False)
class SkinBayes(SkinKMeans):
    """Weights each pixel by the posterior probability that it is skin.

    With `s` the centre of the skin cluster, the odds are `p / (1 - p) * f(|x - s|) / f(2 sigma)`: `p` is
    the prior of the pixel's colour `x`, and `f` is a normal density. The paper gives no likelihood for
    what is not skin, so that is taken as flat, and level with skin's at two `sigma`.

    Attributes:
        sigma: The spread of skin about its tone, in levels of YCbCr.
    """

    source: ClassVar[str] = "Mohamed-Ahmed 2020, section 3.4.2"

    sigma: float = 15.0

    def start(self, roi: Box | None) -> None:
        check_range("sigma", self.sigma, 1, 255)
        super().start(roi)

    def select(self, colour: np.ndarray, previous: np.ndarray) -> np.ndarray:
        ycbcr = _to_ycbcr(colour)
        _, tone = self._skin_cluster(ycbcr)
        prior = self._prior.probability(ycbcr)
        skin = prior * np.exp(2 - 0.5 * ((ycbcr - tone) ** 2).sum(-1) / self.sigma**2)
        return skin / (skin + 1 - prior)


_CB_RANGE, _CR_RANGE = (77, 127), (133, 173)  # Chai and Ngan 1999
_SMOOTHING = 3.0  # levels of Cb and Cr
_FLOOR = 0.01  # under coloured light, skin can have any colour
_SKIN, _NOT_SKIN = 1, 2


@dataclass(frozen=True, eq=False)
class _SkinPrior:
    """The probability that a colour is skin, as tables over Cb and Cr. The methods take `(..., 3)` YCbCr."""

    _probability: np.ndarray
    _distance: np.ndarray

    @classmethod
    def of(cls, probability: np.ndarray) -> "_SkinPrior":
        distance = cv2.distanceTransform((probability < 0.5).astype(np.uint8), cv2.DIST_L2, 5)
        return cls(probability.clip(_FLOOR, 1 - _FLOOR), distance)

    def probability(self, ycbcr: np.ndarray) -> np.ndarray:
        return self._probability[_bins(ycbcr)]

    def distance(self, ycbcr: np.ndarray) -> np.ndarray:
        """In levels, to the nearest colour that is more likely skin than not."""
        return self._distance[_bins(ycbcr)]


@cache
def _default_prior() -> _SkinPrior:
    """A published rectangle of Cb and Cr, with soft edges."""
    inside = np.zeros((256, 256))
    inside[_CB_RANGE[0] : _CB_RANGE[1] + 1, _CR_RANGE[0] : _CR_RANGE[1] + 1] = 1
    return _SkinPrior.of(_smooth(inside))


def _read_prior(path: PathLike) -> _SkinPrior:
    """Learn the prior from the UCI Skin Segmentation file: rows of B, G, R and 1 (skin) or 2 (not)."""
    from rppg_torch.inputs.tables import read_table

    table = read_table(path)
    rows = np.column_stack([table.numbers(column) for column in range(table.n_columns)])
    if table.n_columns != 4 or not ((rows >= 0) & (rows <= 255)).all() or set(rows[:, 3]) != {1, 2}:
        raise InputError(
            f"{path} must have four columns: B, G and R from 0 to 255, then 1 for skin or 2 for not skin, "
            "with some rows of each."
        )
    ycbcr = _to_ycbcr(rows[:, 2::-1])
    skin, other = (_smooth(_histogram(ycbcr[rows[:, 3] == label])) for label in (_SKIN, _NOT_SKIN))
    one_sample = 1 / 256**2  # spread over every colour, so that an unseen one is not skin
    return _SkinPrior.of(skin / (skin + other + one_sample))


def _to_ycbcr(colour: np.ndarray) -> np.ndarray:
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


# The segment of the picture that holds the forehead (Ruben 2015)

_MIN_SEGMENT_PX = 30
_MERGE_DISTANCE = 0.15  # in log colour
_MIN_OVERLAP = 0.3
_LIKE_THE_BEST = 0.8


@dataclass(kw_only=True, eq=False)
class Segmented(_Masked):
    """Graph-based segments (Felzenszwalb and Huttenlocher 2004), joined where their colours are alike.

    The region grows from the previous one, which keeps it consistent over time.
    If it has wandered off the forehead, as the detector places it, it is chosen afresh.

    Attributes:
        scale: Larger values give larger segments.
    """

    source: ClassVar[str] = "Ruben 2015, section 3.2"

    scale: float = 50.0

    def start(self, roi: Box | None) -> None:
        check_range("scale", self.scale, 1, 10_000)
        super().start(roi)
        self._points = None if roi else self._patch.points()
        x, y, width, height = Box(*(side / 2 for side in roi)) if roi else FOREHEAD
        points = self._patch.points() - complex(x, y)
        self._home = (points.real > 0) & (points.real < width) & (points.imag > 0) & (points.imag < height)

    def select(self, colour: np.ndarray, previous: np.ndarray) -> np.ndarray:
        from skimage.segmentation import felzenszwalb

        level = np.maximum(colour, 0) + 1
        picture = level / (2 * level.mean())  # so that `scale` does not depend on the exposure
        labels = felzenszwalb(picture, scale=self.scale, sigma=0.8, min_size=_MIN_SEGMENT_PX)
        # The thesis picks the first region by hand. Here the skin's tone tells forehead from fringe.
        likeness = likeness_to_skin(colour, self._points)
        forehead = self._home & (likeness >= _LIKE_THE_BEST * likeness[self._home].max())
        if previous.any():
            region = _grow(labels, np.log(level), previous > 0)
            if region[forehead].sum() >= _MIN_OVERLAP * forehead.sum():
                return region
        return _grow(labels, np.log(level), forehead)


def _grow(labels: np.ndarray, log_colour: np.ndarray, seed: np.ndarray) -> np.ndarray:
    """The segments that are like `seed` in colour and connect to it.

    One that lies mostly inside the seed may differ twice as much, so that the region does not flicker.
    """
    size = np.bincount(labels.ravel())
    sums = [np.bincount(labels.ravel(), channel.ravel()) for channel in np.moveaxis(log_colour, -1, 0)]
    distance = np.abs(np.stack(sums, 1) / size[:, None] - np.median(log_colour[seed], 0)).max(1)
    overlap = np.bincount(labels[seed], minlength=len(size))
    alike = distance < _MERGE_DISTANCE * np.where(overlap > size / 2, 2, 1)
    alike[overlap.argmax()] = True
    _, parts = cv2.connectedComponents(alike[labels].astype(np.uint8))
    return np.isin(parts, parts[seed & alike[labels]])
