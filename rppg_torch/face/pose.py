"""Where a face is, and patches that move with it.

Points are complex numbers, `x + yj`, with y downwards. In *face coordinates* the origin is the middle
of the face, the eyes are level, and the face is one unit wide.
"""

import cmath
import math
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np

from rppg_torch.inputs.frame import Frame, Lattice

LANDMARKS = np.array([-0.23 - 0.12j, 0.23 - 0.12j, 0.13j, -0.19 + 0.38j, 0.19 + 0.38j])
"""The eyes, the tip of the nose and the corners of the mouth, each pair from left to right."""

_PITCH_SLACK = 1.4  # the change of size after which a patch's smoothing is chosen again
TYPICAL_RADIUS = 0.4
"""How far a typical point of a face lies from its middle, in face widths."""


class Box(NamedTuple):
    """An upright rectangle, by its top left corner and its size: in pixels, or in face widths."""

    x: float
    y: float
    width: float
    height: float

    @classmethod
    def around(cls, points: np.ndarray) -> "Box":
        """The smallest box that holds some complex points."""
        left, top = float(points.real.min()), float(points.imag.min())
        return cls(left, top, float(points.real.max()) - left, float(points.imag.max()) - top)

    @property
    def centre(self) -> complex:
        """Its middle, as `x + yj`."""
        return complex(self.x + self.width / 2, self.y + self.height / 2)

    def cells(self, rows: int, columns: int) -> np.ndarray:
        """`(rows * columns, 4)`, the corners of equal cells: row by row, and clockwise from top left."""
        x = np.linspace(self.x, self.x + self.width, columns + 1)
        y = np.linspace(self.y, self.y + self.height, rows + 1)
        node = x + 1j * y[:, None]
        return np.stack([node[:-1, :-1], node[:-1, 1:], node[1:, 1:], node[1:, :-1]], -1).reshape(-1, 4)

    def share_within(self, width: float, height: float) -> float:
        """How much of the box lies in a frame of this size."""
        across = min(self.x + self.width, width) - max(self.x, 0)
        down = min(self.y + self.height, height) - max(self.y, 0)
        return max(across, 0) * max(down, 0) / (self.width * self.height)

    def holds(self, points: Any) -> Any:
        """Whether each of some complex points lies inside."""
        offset = points - self.centre
        return (abs(offset.real) < self.width / 2) & (abs(offset.imag) < self.height / 2)

    def corners(self) -> np.ndarray:
        """`(4,)` complex, clockwise from the top left."""
        return self.cells(1, 1)[0]


FACE = Box(-0.5, -0.62, 1.0, 1.24)
"""From the top of the forehead to the chin, in face coordinates."""


class Pose(NamedTuple):
    """The similarity transform `centre + axis * point`, from face coordinates to a frame's pixels.

    Points are complex numbers, `x + yj`, with y downwards. In face coordinates the origin is the middle of
    the face, the eyes are level, and the face is one unit wide.

    Attributes:
        centre: The middle of the face, in pixels.
        axis: Its magnitude is the face's width in pixels, and its angle the clockwise roll in radians.
        stretch: Scales a point's y first. It differs from 1 only where a user's box changes its shape.
    """

    centre: complex
    axis: complex
    stretch: float = 1.0

    @classmethod
    def fit(cls, source: np.ndarray, target: np.ndarray) -> "Pose":
        """The transform that takes `source` nearest to `target`, by least squares."""
        source_mean, target_mean = complex(source.sum()) / len(source), complex(target.sum()) / len(target)
        centred = source - source_mean
        axis = complex(np.vdot(centred, target - target_mean) / np.vdot(centred, centred))
        return cls(target_mean - axis * source_mean, axis)

    @property
    def width(self) -> float:
        """The face's width in pixels."""
        return abs(self.axis)

    @property
    def quarter_turns(self) -> int:
        """The nearest number of right angles by which the face is turned clockwise, from 0 to 3."""
        return round(cmath.phase(self.axis) / (math.pi / 2)) % 4

    def to_frame(self, points: Any) -> Any:
        """From complex face coordinates, of any shape, to the frame's pixels."""
        return self.centre + self.axis * _stretched(points, self.stretch)

    def to_face(self, points: Any) -> Any:
        """From the frame's complex pixels, of any shape, to face coordinates."""
        return _stretched((points - self.centre) / self.axis, 1 / self.stretch)

    def matrix(self) -> np.ndarray:
        """`(2, 3)`, the transform without its `stretch`, as OpenCV's `warpAffine` takes it."""
        centre, axis = self.centre, self.axis
        return np.array([[axis.real, -axis.imag, centre.real], [axis.imag, axis.real, centre.imag]])

    def moved(self, shift: complex, turn: complex) -> "Pose":
        """The pose after a `shift` in face widths, and a `turn`, the logarithm of the change of axis."""
        return Pose(self.to_frame(shift), self.axis * cmath.exp(turn))

    def way_to(self, other: "Pose") -> tuple[complex, complex]:
        """The shift and the turn that `moved` needs to reach `other`."""
        return self.to_face(other.centre), cmath.log(other.axis / self.axis)

    def box(self) -> Box:
        """The upright box around the face, in pixels."""
        return self.bounds(FACE)

    def bounds(self, box: Box) -> Box:
        """The upright box in the frame around one in face coordinates."""
        cos, sin, middle = abs(self.axis.real), abs(self.axis.imag), self.to_frame(box.centre)
        across, down = box.width, box.height * self.stretch
        width, height = cos * across + sin * down, sin * across + cos * down
        return Box(middle.real - width / 2, middle.imag - height / 2, width, height)

    def inset(self, frame: Frame) -> float:
        """How far inside the frame the middle of the face is, in face widths."""
        x, y = self.centre.real, self.centre.imag
        return min(x, y, frame.width - x, frame.height - y) / self.width

    def distance(self, other: "Pose") -> float:
        """How far a typical point of the face lies from its place in `other`, in face widths."""
        shift, turn = self.way_to(other)
        return math.hypot(abs(shift), TYPICAL_RADIUS * abs(turn))

    def overlaps(self, other: "Pose") -> bool:
        """Whether the middle of one face lies within the other."""
        return abs(self.centre - other.centre) < max(self.width, other.width) / 2

    def is_near(self, other: "Pose") -> bool:
        """Whether one head could be in both places, a moment apart."""
        return abs(self.centre - other.centre) < self.width and 0.6 < other.width / self.width < 1 / 0.6


@dataclass
class Patch:
    """A rectangle in face coordinates that is sampled at a fixed number of pixels.

    Attributes:
        box: The rectangle, in face widths.
        width: The samples across it.
        height: The samples down it.
    """

    box: Box
    width: int
    height: int
    _pitch: float = field(default=0.0, init=False)

    def lattice(self, pose: Pose) -> Lattice:
        """Where the patch's pixels lie in a frame.

        The smoothing changes only after a large change of size: if it followed every small one, it
        could flip between two block sizes, and put steps in the traces.
        """
        x, y, width, height = self.box
        step_x, step_y = width / self.width, pose.stretch * height / self.height
        pitch = pose.width * max(step_x, step_y)
        if not self._pitch / _PITCH_SLACK < pitch < self._pitch * _PITCH_SLACK:
            self._pitch = pitch
        origin = pose.to_frame(complex(x, y))
        return Lattice(
            origin, pose.axis * step_x, pose.axis * step_y * 1j, self.width, self.height, self._pitch
        )

    def photograph(self, frame: Frame, pose: Pose) -> np.ndarray:
        """`(height, width, channel)` uint8, and black outside the frame."""
        lattice = self.lattice(pose)
        colour = frame.colour(lattice)
        if (coverage := frame.coverage(lattice)) is not None:
            colour *= coverage[..., None]
        return colour.clip(0, 255).round().astype(np.uint8)

    def points(self) -> np.ndarray:
        """`(height, width)`, the middle of each pixel in face coordinates."""
        return self.box.cells(self.height, self.width).mean(1).reshape(self.height, self.width)


def _stretched(points: Any, stretch: float) -> Any:
    return points if stretch == 1 else points.real + 1j * stretch * points.imag


def to_complex(xy: Any) -> np.ndarray:
    """From `(..., 2)` to `(...)`."""
    xy = np.asarray(xy, dtype=np.float64)
    return xy[..., 0] + 1j * xy[..., 1]


def to_xy(points: np.ndarray) -> np.ndarray:
    """From `(...)` to float32 `(..., 2)`."""
    return np.stack([points.real, points.imag], -1).astype(np.float32)
