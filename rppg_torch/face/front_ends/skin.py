"""The three skin detectors of Mohamed-Ahmed 2020, section 3.4."""

from dataclasses import dataclass
from pathlib import Path
from typing import ClassVar

import cv2
import numpy as np

from rppg_torch.dsp.checks import check_range
from rppg_torch.face.front_ends._masked import Masked
from rppg_torch.face.pooling.skin_prior import default_prior, read_prior, to_ycbcr
from rppg_torch.face.pose import Box

_KMEANS_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 30, 0.05)


@dataclass(kw_only=True, eq=False)
class SkinRange(Masked):
    """Pixels whose Cb and Cr lie in the range of human skin.

    Attributes:
        prior: The UCI Skin Segmentation file, to learn the range from.
    """

    source: ClassVar[str] = "Mohamed-Ahmed 2020, section 3.4.1"

    prior: Path | None = None

    def start(self, roi: Box | None) -> None:
        super().start(roi)
        self._prior = read_prior(self.prior) if self.prior else default_prior()

    def select(self, colour: np.ndarray, previous: np.ndarray) -> np.ndarray:
        return self._prior.probability(to_ycbcr(colour)) >= 0.5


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
        return self._skin_cluster(to_ycbcr(colour))[0]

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
        ycbcr = to_ycbcr(colour)
        _, tone = self._skin_cluster(ycbcr)
        prior = self._prior.probability(ycbcr)
        skin = prior * np.exp(2 - 0.5 * ((ycbcr - tone) ** 2).sum(-1) / self.sigma**2)
        return skin / (skin + 1 - prior)
