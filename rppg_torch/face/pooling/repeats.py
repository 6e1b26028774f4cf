"""Notice a frame that only repeats the one before, as when a camera, a call or an editor holds a picture."""

import math

from rppg_torch.face.pose import Box
from rppg_torch.inputs.frame import Frame

_N_ROWS = (
    32  # at least, of each plane. A change that they all miss is not lost, but measured in a later frame
)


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
                _sparse(_span(box.y, box.height, plane.shape[0] / frame.height)),
                _span(box.x, box.width, plane.shape[1] / frame.width),
            )
            for plane in frame.planes
        ]
        self._pixels = [plane[part].tobytes() for plane, part in zip(frame.planes, self._parts, strict=True)]


def _span(start: float, length: float, scale: float) -> slice:
    return slice(max(int(start * scale), 0), max(math.ceil((start + length) * scale), 1))


def _sparse(rows: slice) -> slice:
    return slice(rows.start, rows.stop, max((rows.stop - rows.start) // _N_ROWS, 1))
