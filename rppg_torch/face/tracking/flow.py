"""Follow corners from one small patch to the next: Kanade-Lucas-Tomasi with a forward-backward check."""

import cv2
import numpy as np

_STOP = (cv2.TERM_CRITERIA_COUNT | cv2.TERM_CRITERIA_EPS, 10, 0.01)
_CONTRAST = 40.0


def normalise(brightness: np.ndarray) -> np.ndarray:
    """To uint8 of a fixed mean and contrast, so that dim video and changes of exposure track alike."""
    mean, spread = (value.item() for value in cv2.meanStdDev(brightness))
    gain = _CONTRAST / max(spread, 1e-6)
    return cv2.addWeighted(brightness, gain, brightness, 0.0, 128 - gain * mean, dtype=cv2.CV_8U)


def find_corners(image: np.ndarray, count: int, spacing: float, mask: np.ndarray | None = None) -> np.ndarray:
    """Up to `count` good features to track (Shi and Tomasi 1994), as float32 `(corner, 2)` pixel indices."""
    corners = cv2.goodFeaturesToTrack(image, count, 0.001, spacing, mask=mask)
    return np.empty((0, 2), np.float32) if corners is None else corners.reshape(-1, 2)


def follow_corners(
    before: np.ndarray,
    after: np.ndarray,
    corners: np.ndarray,
    *,
    levels: int,
    max_error: float,
    window: int = 8,
) -> tuple[np.ndarray, np.ndarray]:
    """Find `corners` again in `after`, with `levels` pyramid levels above the image itself.

    OpenCV's vector code is fastest when `window`, in pixels, is a multiple of eight.

    Returns:
        Their new places, and whether each came back to within `max_error` pixels of where it started
        when tracked in reverse (Kalal, Mikolajczyk and Matas 2010).
    """
    if not len(corners):
        return corners, np.zeros(0, bool)
    moved, found = _lucas_kanade(before, after, corners, levels, window)
    back, found_back = _lucas_kanade(after, before, moved, levels, window)
    error = np.abs((back - corners).view(np.complex64))
    return moved, ((error < max_error) & found & found_back).ravel().view(bool)


def _lucas_kanade(
    before: np.ndarray, after: np.ndarray, corners: np.ndarray, levels: int, window: int
) -> tuple[np.ndarray, np.ndarray]:
    moved, found, _ = cv2.calcOpticalFlowPyrLK(
        before,
        after,
        corners,
        np.empty_like(corners),
        winSize=(window, window),
        maxLevel=levels,
        criteria=_STOP,
    )
    return moved, found
