"""scikit-image's boosted cascade of local binary patterns, a detector in the manner of Viola and Jones."""

from functools import cache
from importlib import resources
from typing import Any

import numpy as np

from rppg_torch.face.detection.detector import Detection

_WINDOW_PX = 24


def detect_cascade(rgb: np.ndarray, min_face_px: float) -> list[Detection]:
    """Find upright, frontal faces in `(height, width, 3)` uint8. It gives no landmarks."""
    smallest, largest = max(round(min_face_px), _WINDOW_PX), min(rgb.shape[:2])
    if smallest >= largest:
        return []
    found = _cascade().detect_multi_scale(
        rgb, scale_factor=1.1, step_ratio=1, min_size=(smallest, smallest), max_size=(largest, largest)
    )
    return [Detection((face["c"], face["r"], face["width"], face["height"])) for face in found]


@cache
def _cascade() -> Any:
    from skimage.feature import Cascade

    # Named directly, because scikit-image's own look-up may try to download it.
    return Cascade(str(resources.files("skimage") / "data" / "lbpcascade_frontalface_opencv.xml"))
