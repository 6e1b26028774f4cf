"""One picture as its decoder left it, and sub-pixel sampling of any part of it."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import lru_cache
from typing import Any, NamedTuple

import cv2
import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.limits import check_resolution

_MAX_STRIDE = 1.3  # bilinear samples further apart than this many pixels would skip some
_OVERVIEW_ROWS = 4  # of each patch. Whole rows are read, since memory is fetched in runs
_WARP = cv2.INTER_LINEAR | cv2.WARP_INVERSE_MAP


class Lattice(NamedTuple):
    """Where the pixels of a patch lie in a frame.

    Points are complex, `x + yj`, and pixel `(0, 0)` spans 0 to 1. Point `(x, y)` of the patch is point
    `origin + x * across + y * down` of the frame.

    Attributes:
        pitch: The spacing, in frame pixels, for which the frame is smoothed before it is sampled.
    """

    origin: complex
    across: complex
    down: complex
    width: int
    height: int
    pitch: float

    def to_frame(self, x: Any, y: Any) -> Any:
        """Points of the patch, in its pixels, as complex points of the frame."""
        return self.origin + x * self.across + y * self.down

    def extent(self) -> tuple[float, float, float, float]:
        """The left, top, right and bottom of the upright box around the patch."""
        a, b = self.origin, self.origin + self.width * self.across
        c, d = a + self.height * self.down, b + self.height * self.down
        xs, ys = (a.real, b.real, c.real, d.real), (a.imag, b.imag, c.imag, d.imag)
        return min(xs), min(ys), max(xs), max(ys)


@dataclass(frozen=True, eq=False, slots=True)
class Frame:
    """One upright picture and its time. Only the parts that are sampled are ever converted to RGB.

    Attributes:
        planes: One or three 2-d arrays that each cover the picture, at any resolution.
        matrix: `(plane, plane + 1)`, the affine map from the planes to RGB or grey from 0 to 255.
        luma: Index of the plane that holds the most detail.
        width: In square pixels, as displayed.
        height: Likewise.
        time_s: When it was taken.
        key: Whether the codec stored it without reference to other frames.
        n_bytes: About how many it took in the file, or 0 if it came from no codec.
        number: Its place in the input, from 0, if that was counted.
        mask: Where a skin mask applies, the weight from 0 to 1 that it gives to each pixel of a patch.
        packed: `(height, width, 3)`, the array whose channels the planes are, if they are stored so.
    """

    planes: tuple[np.ndarray, ...]
    matrix: np.ndarray
    luma: int
    width: int
    height: int
    time_s: float
    key: bool = False
    n_bytes: int = 0
    number: int | None = None
    mask: Callable[[Lattice], np.ndarray] | None = None
    packed: np.ndarray | None = None

    @classmethod
    def from_array(cls, rgb: Any, time_s: float) -> "Frame":
        """Wrap a picture, without copying it.

        Args:
            rgb: A `(height, width[, 3])` array or tensor of uint8, uint16, or floats from 0 to 1.
            time_s: When it was taken, in seconds.
        """
        pixels = _as_pixels(rgb)
        height, width, n_channels = pixels.shape
        check_resolution(width, height, "A frame")
        white = 1.0 if pixels.dtype.kind == "f" else np.iinfo(pixels.dtype).max
        planes = tuple(pixels[..., channel] for channel in range(n_channels))
        matrix = np.eye(n_channels, n_channels + 1) * (255 / white)
        packed = pixels if n_channels == 3 else None
        return cls(planes, matrix, n_channels // 2, width, height, float(time_s), packed=packed)

    @property
    def stored(self) -> tuple[np.ndarray, ...]:
        """The arrays that hold the pixels, each `(row, column, ...)`. They are the fastest to read."""
        return self.planes if self.packed is None else (self.packed,)

    def rgb(self) -> np.ndarray:
        """The whole picture: `(height, width, channel)` float32 RGB or grey, from 0 to 255."""
        return self.colour(Lattice(0j, 1 + 0j, 1j, self.width, self.height, 1.0))

    def colour(self, lattice: Lattice) -> np.ndarray:
        """Sample `(height, width, channel)` float32 RGB or grey, from 0 to 255 and not rounded.

        Past its edges, the frame is mirrored.
        """
        extent = lattice.extent()
        patch = cv2.merge([self._sample(pixels, lattice, extent) for pixels in self.stored])
        return cv2.transform(patch, self.matrix).reshape(lattice.height, lattice.width, -1)

    def channels(self, lattice: Lattice) -> np.ndarray:
        """As `colour`, but `(channel, height, width)`, on which arithmetic is faster."""
        extent = lattice.extent()
        planes = [self._sample(plane, lattice, extent) for plane in self.planes]
        patch = np.array([*planes, np.ones_like(planes[0])])
        # In double precision, so that grey content gives equal channels.
        return (self.matrix @ patch.reshape(len(patch), -1)).astype(np.float32).reshape(patch[1:].shape)

    def brightness(self, lattice: Lattice) -> np.ndarray:
        """Sample `(height, width)` float32 luma or green, in the plane's own units."""
        return self._sample(self.planes[self.luma], lattice, lattice.extent())

    def overview(self, side: int) -> np.ndarray:
        """`(side, side)` float32 green or grey of the whole picture, cheaply, from a few of its rows."""
        *gains, offset = self.matrix[len(self.planes) // 2].tolist()
        green = np.full((side, side), offset, np.float32)
        for plane, gain in zip(self.planes, gains, strict=True):
            if gain:
                rows = plane[_spread(len(plane), side * _OVERVIEW_ROWS)].astype(np.float32)
                green += gain * (_averager(len(rows), side) @ rows @ _averager(rows.shape[1], side).T)
        return green

    def coverage(self, lattice: Lattice) -> np.ndarray | None:
        """How much of each pixel of a patch is inside the frame, or `None` when all of it is."""
        left, top, right, bottom = lattice.extent()
        if min(left, top, self.width - right, self.height - bottom) > -1e-6:
            return None
        centre = lattice.to_frame(np.arange(lattice.width) + 0.5, np.arange(lattice.height)[:, None] + 0.5)
        inside_x = np.minimum(centre.real, self.width - centre.real) / abs(lattice.across)
        inside_y = np.minimum(centre.imag, self.height - centre.imag) / abs(lattice.down)
        return (np.minimum(inside_x, inside_y) + 0.5).clip(0, 1).astype(np.float32)

    def _sample(self, plane: np.ndarray, lattice: Lattice, extent: tuple[float, ...]) -> np.ndarray:
        """Average blocks of the plane's crop, so that every pixel counts, then interpolate.

        The blocks are fixed in the plane, so the result is continuous in the lattice's position.
        """
        n_rows, n_columns = plane.shape[:2]
        origin, across, down, width, height, pitch = lattice
        left, right, block_x, scale_x = _span(extent[0], extent[2], pitch, n_columns, self.width)
        top, bottom, block_y, scale_y = _span(extent[1], extent[3], pitch, n_rows, self.height)
        crop = plane[top * block_y : bottom * block_y, left * block_x : right * block_x]
        crop = crop.astype(np.float32, order="C")
        if (longest := max(block_x, block_y)) > 1:  # between two pixels, interpolation is a faster mean
            averaging = cv2.INTER_LINEAR if longest == 2 else cv2.INTER_AREA
            crop = cv2.resize(crop, (right - left, bottom - top), interpolation=averaging)
        first = origin + (across + down) / 2
        affine = np.array(
            (
                (across.real * scale_x, down.real * scale_x, first.real * scale_x - left - 0.5),
                (across.imag * scale_y, down.imag * scale_y, first.imag * scale_y - top - 0.5),
            )
        )
        return cv2.warpAffine(crop, affine, (width, height), None, _WARP, cv2.BORDER_REFLECT)


def _span(low: float, high: float, pitch: float, stored: int, shown: int) -> tuple[int, int, int, float]:
    """Along one axis: the first block, the block past the last, pixels a block, and blocks a frame pixel."""
    block = min(math.ceil(pitch * stored / shown / _MAX_STRIDE), stored)
    scale, n_blocks = stored / shown / block, stored // block
    first = min(max(int(low * scale) - 2, 0), n_blocks - 1)
    return first, max(min(int(high * scale) + 3, n_blocks), first + 1), block, scale


@lru_cache
def _spread(length: int, count: int) -> np.ndarray:
    """The middles of equal parts of `length`, as indices."""
    return ((np.arange(count) + 0.5) * length / count).astype(np.intp)


@lru_cache
def _averager(length: int, side: int) -> np.ndarray:
    """`(side, length)`, the matrix that averages a row into equal parts."""
    edges = np.linspace(0, length, side + 1)[:, None]
    return (np.diff((edges - np.arange(length)).clip(0, 1), axis=0) * side / length).astype(np.float32)


def _as_pixels(image: Any) -> np.ndarray:
    """Check one frame, and give it as `(height, width, 1 or 3)` with no alpha."""
    if hasattr(image, "detach"):
        image = (image.float() if image.is_floating_point() else image).detach().cpu()
    pixels = np.asarray(image)
    shape = pixels.shape
    pixels = pixels[..., None] if pixels.ndim == 2 else pixels
    if pixels.ndim != 3 or pixels.shape[2] not in (1, 3, 4) or not pixels.size:
        raise InputError(f"A frame must be (height, width) or (height, width, 3); got {shape}.")
    if pixels.dtype.kind == "f":
        # Sensor noise may stray past the range, but frames from 0 to 255 go far past it.
        low, high = pixels.min(), pixels.max()
        if not -0.5 <= low <= high <= 2:
            raise InputError(f"Frames of floats must run from 0 to 1; got {low:.4g} to {high:.4g}.")
    elif pixels.dtype.kind != "u" or pixels.dtype.itemsize > 2:
        raise InputError(f"A frame must hold uint8, uint16 or floats from 0 to 1; got {pixels.dtype}.")
    return pixels[..., :3]
