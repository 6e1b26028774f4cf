import cv2
import numpy as np
import pytest
from skimage import data as samples


@pytest.fixture(scope="session")
def astronaut():
    """A 256 x 256 portrait, whose eyes are at about (108, 101) and (151, 104)."""
    return np.ascontiguousarray(samples.astronaut()[:256, 96:352])


@pytest.fixture(scope="session")
def moved(astronaut):
    """The portrait, turned and scaled about the face and then shifted."""

    def moved(x=0.0, y=0.0, degrees=0.0, scale=1.0):
        affine = cv2.getRotationMatrix2D((128, 118), -degrees, scale) + np.array([[0, 0, x], [0, 0, y]])
        return cv2.warpAffine(
            astronaut, affine, (256, 256), flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE
        )

    return moved
