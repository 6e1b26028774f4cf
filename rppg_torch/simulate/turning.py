"""Turn the head in depth: wrap the portrait on a rounded head with a nose, and light it from one side."""

import cv2
import numpy as np

from rppg_torch.simulate.portrait import Portrait

_HALF_WIDTH, _HALF_HEIGHT, _DEPTH = 0.56, 0.95, 0.45  # of the head, in face widths
_NOSE = 0.14
_LAMP = np.array([0.2, -0.2, 0.96])  # towards the light: to the right, up, and towards the camera
_AMBIENT = 0.6


class Head:
    """The shape of a head over the `box` of a portrait.

    The surface turns about an upright axis in the plane of the head's outline, so the outline stays put while
    the features slide, one cheek narrows and hides, and the shading changes.
    """

    def __init__(self, portrait: Portrait, box: tuple[slice, slice]) -> None:
        y, x = (np.mgrid[box] - portrait.centre[::-1, None, None]) / portrait.face_px
        dome = np.sqrt((1 - (x / _HALF_WIDTH) ** 2 - (y / _HALF_HEIGHT) ** 2).clip(0))
        depth = _DEPTH * dome + _NOSE * np.exp(-((x / 0.09) ** 2) - (y / 0.16) ** 2)
        self._depth_px = cv2.GaussianBlur(depth * portrait.face_px, (0, 0), 0.02 * portrait.face_px)
        down, across = np.gradient(self._depth_px)
        normal = np.stack([-across, -down, np.ones_like(down)], -1)
        self._normal = normal / np.linalg.norm(normal, axis=-1, keepdims=True)
        self._inside = (1.5 * dome**2).clip(0, 1)
        self._rows, self._columns = np.indices(depth.shape, dtype=np.float32)

    def turned(self, picture: np.ndarray, yaw: float) -> np.ndarray:
        """`picture`, float32 RGB of the box, turned by `yaw` radians towards the right of the frame."""
        gain = 1 + self._inside * (self._lit(yaw) / self._lit(0.0) - 1)
        lands = self._columns + self._depth_px * np.sin(yaw)
        # Where the surface folds over, the nearer part hides the rest.
        if yaw > 0:
            lands = np.maximum.accumulate(lands, 1)
        else:
            lands = np.minimum.accumulate(lands[:, ::-1], 1)[:, ::-1]
        columns = self._columns[0]
        source = np.array([np.interp(columns, row, columns) for row in lands], np.float32)
        shaded = picture * gain[..., None].astype(np.float32)
        return cv2.remap(shaded, source, self._rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    def _lit(self, yaw: float) -> np.ndarray:
        """Lambert's law. To turn the head one way is to turn the lamp the other."""
        x, y, z = _LAMP
        lamp = np.array([x * np.cos(yaw) - z * np.sin(yaw), y, x * np.sin(yaw) + z * np.cos(yaw)])
        return _AMBIENT + (1 - _AMBIENT) * (self._normal @ lamp).clip(0)
