"""Landmarks from another tool, which place and follow a face or any other part of the body."""

import re
from collections.abc import Iterator
from typing import Any

import numpy as np

from rppg_torch.errors import InputError, UsageError
from rppg_torch.face.pose import LANDMARKS, Box, Pose, to_complex
from rppg_torch.face.regions.by_frame import ByFrame, read_given
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.limits import MAX_SIDE_PX
from rppg_torch.inputs.tables import Table

_MEDIAPIPE = ([33, 133], [362, 263], [1], [61], [291])
_FACE_LAYOUTS = {
    5: ([0], [1], [2], [3], [4]),
    68: ([*range(36, 42)], [*range(42, 48)], [30], [48], [54]),
    98: ([*range(60, 68)], [*range(68, 76)], [54], [76], [82]),
    468: _MEDIAPIPE,
    478: _MEDIAPIPE,
}
"""By the number of points, those whose means are the five `LANDMARKS`: MTCNN, 300-W, WFLW and MediaPipe."""

_LEAST_POINTS = 3
_N_TYPICAL = 200  # frames that the usual shape is taken from
_LARGEST_FRACTION = 2.0  # a point may lie past the frame's edge
_MISFIT = 0.2  # the RMS distance from `LANDMARKS`, in face widths, past which five points are no face's
_THINNEST = 0.1  # of the longer side of the box around the points
_COLUMN = re.compile(r"(?:(?P<axis>[xy])_?(?P<point>\d+))|(?:[a-z_]*?(?P<point2>\d+)_?(?P<axis2>[xy]))")


class Landmarks:
    """Each frame's pose is the similarity that takes the points' usual shape nearest to them.

    Attributes:
        points: Their values are `(row, point, axis)`.
        extent: The box around that shape, in the pose's coordinates; `None` if the points are a face's.
    """

    def __init__(self, given: Any) -> None:
        source, label = read_given(given, "landmarks")
        points = ByFrame.of_array(source, label) if isinstance(source, np.ndarray) else _of_table(source)
        shape = points.values.shape
        if len(shape) != 3 or shape[1] < _LEAST_POINTS or shape[2] not in (2, 3):
            raise UsageError(
                f"{label} must be (time, point, 2), with at least {_LEAST_POINTS} points; got shape {shape}."
            )
        self.points = points
        seen = np.flatnonzero(
            [np.isfinite(row[:, :2]).all() and np.ptp(row[:, 0]) > 0 for row in points.values]
        )
        if not len(seen):
            raise InputError(f"{label} holds no frame with all of its points.")
        self._typical = np.array(points.values[seen[:: max(len(seen) // _N_TYPICAL, 1)], :, :2], np.float64)
        self._is_fraction = bool(np.abs(self._typical).max() <= _LARGEST_FRACTION)
        self._shape: np.ndarray | None = None
        self.extent: Box | None = None

    def at(self, number: int, frame: Frame) -> Pose | None:
        if (row := self.points.at(number, frame.time_s)) is None:
            return None
        if self._shape is None:
            self._shape, self.extent = _usual_shape(self._in_pixels(self._typical, frame))
        points = self._in_pixels(row, frame)
        is_known = ~np.isnan(points)
        place = f"{self.points.rows.label} has, in frame {number},"
        if np.isinf(points).any() or is_known.sum() < _LEAST_POINTS:
            raise InputError(f"{place} fewer than {_LEAST_POINTS} points, or one that is infinite.")
        pose = Pose.fit(self._shape[is_known], points[is_known])
        if not pose.width >= 1:
            raise InputError(f"{place} all points in one pixel. For a frame with none, give NaN.")
        if not pose.bounds(self.extent or Box(-0.5, -0.5, 1, 1)).share_within(frame.width, frame.height):
            raise InputError(f"{place} points that lie outside the {frame.width} x {frame.height} frame.")
        return pose

    def _in_pixels(self, xy: np.ndarray, frame: Frame) -> np.ndarray:
        with np.errstate(invalid="ignore"):
            return to_complex(xy[..., :2] * ((frame.width, frame.height) if self._is_fraction else 1))


def _usual_shape(typical: np.ndarray) -> tuple[np.ndarray, Box | None]:
    """From `(frame, point)` in pixels to `(point,)` in the pose's coordinates, and the `extent`."""
    if layout := _FACE_LAYOUTS.get(typical.shape[1]):
        five = np.stack([typical[:, indices].mean(1) for indices in layout], 1)
        poses = [Pose.fit(LANDMARKS, points) for points in five]
        misfit = [np.std(pose.to_face(points) - LANDMARKS) for pose, points in zip(poses, five, strict=True)]
        if np.median(misfit) < _MISFIT:
            return _median_shape(poses, typical), None
    around = Box.around(typical[0])
    first = (typical[0] - around.centre) / max(around.width, around.height)
    shape = _median_shape([Pose.fit(first, points) for points in typical], typical)
    around = Box.around(shape)
    width, height = max(around.width, _THINNEST), max(around.height, _THINNEST)
    return shape - around.centre, Box(-width / 2, -height / 2, width, height)


def _median_shape(poses: list[Pose], typical: np.ndarray) -> np.ndarray:
    shapes = np.array([pose.to_face(points) for pose, points in zip(poses, typical, strict=True)])
    return np.median(shapes.real, 0) + 1j * np.median(shapes.imag, 0)


def _of_table(table: Table) -> ByFrame:
    """Columns such as `x_0` and `y_0`, as OpenFace and Py-Feat write them; or unnamed x and y in turn."""
    if table.header is None and table.n_columns % 2 == 0:
        columns = [(column, column + 1) for column in range(0, table.n_columns, 2)]
    else:
        named = dict(_named_columns(table.header or []))
        points = sorted({point for _, point in named})
        if not points or len(named) != 2 * len(points):
            raise InputError(f"{table.path} needs an x and a y column for each point, named as x_0 and y_0.")
        columns = [(named["x", point], named["y", point]) for point in points]
    pairs = [[table.numbers(column, largest=MAX_SIDE_PX) for column in pair] for pair in columns]
    rows = np.transpose(pairs, (2, 0, 1))
    if ("success",) in table.names:
        rows[table.numbers(table.names.index(("success",))) == 0] = np.nan
    return ByFrame.of_table(table, rows, {column for pair in columns for column in pair})


def _named_columns(header: list[str]) -> Iterator[tuple[tuple[str, int], int]]:
    """Each axis and point, with its column. OpenFace's capitals are millimetres, so small letters win."""
    names = [re.sub(r"[ .-]+", "_", name.strip()) for name in header]
    if not any(map(_COLUMN.fullmatch, names)):
        names = [name.lower() for name in names]
    for column, name in enumerate(names):
        if found := _COLUMN.fullmatch(name):
            yield (found["axis"] or found["axis2"], int(found["point"] or found["point2"])), column
