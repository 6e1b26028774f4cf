"""Notice a frame that only repeats the one before, as when a camera, a call or an editor holds a picture."""

import numpy as np

from rppg_torch.face.pose import Box
from rppg_torch.inputs.frame import Frame

_PIXELS_A_SIDE = 48  # that are compared: several in each of a codec's blocks, unless the face is huge


class Repeats:
    """Compares the stored pixels of one face, so a frozen tile counts though the rest of the frame moves."""

    def __init__(self) -> None:
        self._parts: list[tuple[slice, slice]] = []
        self._pixels: list[bytes] = []

    def is_repeat(self, frame: Frame) -> bool:
        """Whether the frame is, within the box last remembered, exactly as it was then."""
        return bool(self._parts) and all(
            plane[part].tobytes() == pixels
            for plane, part, pixels in zip(frame.planes, self._parts, self._pixels, strict=True)
        )

    def remember(self, frame: Frame, box: Box) -> None:
        self._parts = [
            (
                _sparse(box.y, box.height, plane.shape[0] / frame.height),
                _sparse(box.x, box.width, plane.shape[1] / frame.width),
            )
            for plane in frame.planes
        ]
        self._pixels = [plane[part].tobytes() for plane, part in zip(frame.planes, self._parts, strict=True)]


def _sparse(start: float, length: float, scale: float) -> slice:
    first, last = max(int(start * scale), 0), max(int(np.ceil((start + length) * scale)), 1)
    return slice(first, last, max((last - first) // _PIXELS_A_SIDE, 1))
