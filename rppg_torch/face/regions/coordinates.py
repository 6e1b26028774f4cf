"""A user's boxes or landmarks: fixed, or given for each frame as an array or a table."""

import os
import re
from collections.abc import Collection, Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch.errors import InputError, UsageError
from rppg_torch.face.pose import LANDMARKS, Box, Pose, to_complex
from rppg_torch.inputs.arrays import holds_arrays, load_array, only_array
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.in_step import InStep, Rows
from rppg_torch.inputs.limits import MAX_SIDE_PX
from rppg_torch.inputs.tables import Table, read_table

WHOLE_FRAME = "frame"

_LEFT, _TOP = ("x", "left", "x1", "xmin", "x_min", "x_1"), ("y", "top", "y1", "ymin", "y_min", "y_1")
_RIGHT, _BOTTOM = ("right", "x2", "xmax", "x_max", "x_2"), ("bottom", "y2", "ymax", "y_max", "y_2")
_MIDDLE = ("cx", "x_center", "center_x", "x_centre"), ("cy", "y_center", "center_y", "y_centre")
_SIZE = ("width", "w"), ("height", "h")
_FILLERS = ("px", "pixels", "box", "bbox", "roi", "face", "rect")  # words of a column's name that say nothing
_ROUNDING_PX = 1e-6
_LARGEST = 3.0  # times the frame's side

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
_MOST_CLOCKS = 2  # unnamed columns of frame numbers and times
_GATHERED = 0.4  # of the variance of the coordinates that are read as one axis
_COLUMN = re.compile(r"(?:(?P<axis>[xy])_?(?P<point>\d+))|(?:[a-z_]*?(?P<point2>\d+)_?(?P<axis2>[xy]))")


class ByFrame(InStep):
    """A row of numbers for each frame. One that is all NaN says that the subject was not seen.

    Attributes:
        values: `(row, ...)`.
    """

    def __init__(self, values: np.ndarray, rows: Rows, warnings: Sequence[str] = ()) -> None:
        super().__init__(rows)
        self.values = values
        self._warnings += warnings

    @classmethod
    def of_array(cls, values: np.ndarray, label: str) -> "ByFrame":
        """`values` are `(frame, ...)`."""
        return cls(values, Rows(label, len(np.atleast_1d(values))))

    @classmethod
    def of_table(cls, table: Table, values: np.ndarray, columns: Collection[int]) -> "ByFrame":
        """`values` were read from `columns`. The table's other columns may place them."""
        rows, order = Rows.of_table(table, columns)
        return cls(values[order], rows, table.warnings)

    def at(self, number: int, time_s: float) -> np.ndarray | None:
        """A frame's numbers, or `None` without any. Between rows, they are interpolated."""
        if (position := self.position(number, time_s)) is None:
            return None
        row = np.asarray(self.values[int(position)], np.float64)
        if share := position % 1:
            row = row + share * (self.values[int(position) + 1] - row)
        return None if np.isnan(row).all() else row


def read_given(given: Any, name: str) -> tuple[np.ndarray | Table, str]:
    """An array of numbers or a table of text, and its label. In a list, `None` stands for a row of NaN."""
    if isinstance(given, str | os.PathLike):
        path = Path(given).expanduser()
        if not holds_arrays(path):
            return read_table(path), str(given)
        name, given = str(given), load_array(path, only_array(path, name)[0])
    if hasattr(given, "detach"):
        given = given.detach().cpu()
    try:
        if isinstance(given, list | tuple):
            return _stacked(given, name), name
        array = np.asarray(given)
        return array if array.dtype.kind in "iuf" else array.astype(np.float64), name
    except UsageError:
        raise
    except (TypeError, ValueError):
        raise UsageError(f"{name} must hold only numbers; got {given!r:.60}.") from None


def _stacked(rows: list[Any] | tuple[Any, ...], name: str) -> np.ndarray:
    shape = next((np.shape(row) for row in rows if row is not None), ())
    for number, row in enumerate(rows):
        if row is not None and np.shape(row) != shape:
            raise UsageError(f"{name} has shape {np.shape(row)} in frame {number}, but {shape} before it.")
    return np.array([np.full(shape, np.nan) if row is None else row for row in rows], np.float64)


# `roi`: a rectangle that stands in for a face.


@dataclass(frozen=True)
class FixedBox:
    """A rectangle of the upright frame, in its pixels or in fractions of its sides."""

    box: Box
    is_fraction: bool

    @classmethod
    def of(cls, numbers: np.ndarray, *, has_floats: bool) -> "FixedBox":
        """Integers are always pixels: (0, 0, 1, 1) is one, and (0.0, 0.0, 1.0, 1.0) is the frame."""
        box = Box(*map(float, numbers))
        is_small = min(box.width, box.height) < 1 or (has_floats and box == (0, 0, 1, 1))
        is_fraction = is_small and max(box) <= 1
        least = _ROUNDING_PX if is_fraction else 1
        if not np.isfinite(box).all() or min(box.x, box.y) < 0 or min(box.width, box.height) < least:
            raise UsageError(
                "roi must start inside the frame and be at least a pixel a side, or be fractions of the "
                f"frame from 0 to 1; got {box[:]}."
            )
        return cls(box, is_fraction)

    def at(self, number: int, frame: Frame) -> Box:
        """The box in pixels, which must lie within the frame."""
        x, y, width, height = box = _in_pixels(self.box, frame) if self.is_fraction else self.box
        is_outside = max(x + width - frame.width, y + height - frame.height) > _ROUNDING_PX
        if is_outside or min(width, height) < 1 - _ROUNDING_PX:
            fault = "reaches outside" if is_outside else "is less than a pixel of"
            raise UsageError(
                f"roi {_spelt(self.box)} {fault} the {frame.width} x {frame.height} frame, in frame {number}."
            )
        return box

    def warnings(self) -> list[str]:
        """A word on a box that was probably meant as fractions."""
        if self.is_fraction or self.box != (0, 0, 1, 1):
            return []
        return [f"roi 0 0 1 1 is one pixel. For the whole frame, give roi as `{WHOLE_FRAME}`."]


@dataclass(frozen=True)
class MovingBox:
    """A rectangle for each frame. It may reach past the frame's edge, as a detector's often does."""

    boxes: ByFrame
    is_fraction: bool

    @classmethod
    def of(cls, boxes: ByFrame) -> "MovingBox":
        """Check `(row, 4)` boxes: x, y, width and height."""
        is_given = ~np.isnan(boxes.values).all(1)
        if not is_given.any():
            raise InputError(f"{boxes.rows.label} holds no box for any frame.")
        is_sound = np.isfinite(boxes.values).all(1) & (boxes.values[:, 2:] > 0).all(1)
        if (is_bad := is_given & ~is_sound).any():
            row = int(is_bad.argmax())
            plain = boxes.rows.unchecked()
            place = f"at {plain.keys[row]:g} s" if plain.is_timed else f"in frame {plain.keys[row]:.0f}"
            raise InputError(
                f"{boxes.rows.label} has the box {_spelt(boxes.values[row])} {place}. "
                "It needs four finite numbers and a size above 0. For a frame with no box, leave all four "
                "empty or NaN."
            )
        return cls(boxes, is_fraction=bool(np.median(boxes.values[is_given, 2:]) <= 1))

    def at(self, number: int, frame: Frame) -> Box | None:
        """The box of the input's frame `number`, in pixels, or `None` if it has none."""
        if (row := self.boxes.at(number, frame.time_s)) is None:
            return None
        box = _in_pixels(Box(*row.tolist()), frame) if self.is_fraction else Box(*row.tolist())
        is_outside = not box.share_within(frame.width, frame.height)
        is_huge = max(box.width / frame.width, box.height / frame.height) > _LARGEST
        if is_outside or is_huge or min(box.width, box.height) < 1:
            fault = (
                "lies outside" if is_outside else "is far larger than" if is_huge else "is under a pixel of"
            )
            raise InputError(
                f"{self.boxes.rows.label} has the box {_spelt(row)} in frame {number}, which {fault} the "
                f"{frame.width} x {frame.height} frame."
            )
        return box


def read_boxes(roi: Any) -> FixedBox | MovingBox:
    """Check a user's `roi`: `frame`, four numbers, `(time, 4)` of them, or a file of either."""
    if isinstance(roi, str) and roi == WHOLE_FRAME:
        return FixedBox(Box(0.0, 0.0, 1.0, 1.0), is_fraction=True)
    if isinstance(roi, str) and (numbers := box_in_text(roi)):
        roi = numbers
    given, label = read_given(roi, "roi")
    boxes = ByFrame.of_array(given, label) if isinstance(given, np.ndarray) else _boxes_in(given)
    if boxes.values.shape in ((4,), (1, 4)) and _is_for_all(boxes.rows):
        has_floats = label != "roi" or np.asarray(roi).dtype.kind == "f"
        return FixedBox.of(boxes.values.ravel(), has_floats=has_floats)
    if boxes.values.ndim != 2 or boxes.values.shape[1] != 4:
        raise UsageError(
            f"{label} must be four numbers (x, y, width and height), four for each frame, or "
            f"`{WHOLE_FRAME}`; got shape {boxes.values.shape}."
        )
    return MovingBox.of(boxes)


def _is_for_all(rows: Rows) -> bool:
    """A lone box is for every frame, unless it has a frame, a time, or empty rows above it."""
    return rows.numbers is None and rows.time_s is None and all(one[0] for one in rows.spacings[:1])


def box_in_text(text: str) -> list[float] | None:
    """The four numbers of a flag or of a manifest's cell, such as `10 20 64 64`, or `None` for other text."""
    words = text.strip("()[] ").replace(";", " ").split()
    has_decimal_commas = len(words) == 4 and not any(word.endswith(",") for word in words)
    if has_decimal_commas and any(re.fullmatch(r"[1-9],\d{3}", word) for word in words):
        raise UsageError(f"roi {text!r} could have a decimal comma or a thousands separator. Remove it.")
    words = (
        [word.replace(",", ".") for word in words]
        if has_decimal_commas
        else " ".join(words).replace(",", " ").split()
    )
    try:
        numbers = [int(word) if word.isdecimal() else float(word) for word in words]
    except ValueError:
        return None
    return numbers if len(numbers) == 4 else None


def _boxes_in(table: Table) -> ByFrame:
    """A box may be named by its corner and size, its two corners, or its middle and size."""

    used: list[int] = []

    def pair(*spellings: tuple[str, ...]) -> np.ndarray | None:
        names = ["_".join(part for part in parts if part not in _FILLERS) for parts in table.names]
        columns = [next((names.index(x) for x in one if x in names), None) for one in spellings]
        found = [table.numbers(column, largest=MAX_SIDE_PX) for column in columns if column is not None]
        used.extend(column for column in columns if column is not None)
        return np.column_stack(found) if len(found) == 2 else None

    if table.header is None and table.n_columns == 4:
        return ByFrame.of_table(
            table, np.column_stack([table.numbers(c, largest=MAX_SIDE_PX) for c in range(4)]), range(4)
        )
    corner, size, far_corner, middle = pair(_LEFT, _TOP), pair(*_SIZE), pair(_RIGHT, _BOTTOM), pair(*_MIDDLE)
    if size is None and corner is not None and far_corner is not None:
        size = far_corner - corner
    if corner is None and middle is not None and size is not None:
        corner = middle - size / 2
    if corner is None or size is None:
        raise InputError(
            f"{table.path} needs columns named x, y, width and height, or left, top, right and bottom; "
            f"it has {', '.join(table.header) if table.header else f'{table.n_columns} with no names':.200}."
        )
    return ByFrame.of_table(table, np.hstack([corner, size]), used)


def _in_pixels(fractions: Box, frame: Frame) -> Box:
    x, y, width, height = fractions
    return Box(x * frame.width, y * frame.height, width * frame.width, height * frame.height)


def _spelt(numbers: Any) -> str:
    return " ".join(f"{number:g}" for number in numbers) + " (x, y, width, height)"


# `landmarks`: points from another tool, which place a face or any other part of the body.


class Landmarks:
    """Each frame's pose is the similarity that takes the points' usual shape nearest to them.

    Attributes:
        points: Their values are `(row, point, axis)`.
        extent: The box around that shape, in the pose's coordinates; `None` if the points are a face's.
    """

    def __init__(self, given: Any) -> None:
        source, label = read_given(given, "landmarks")
        points = ByFrame.of_array(source, label) if isinstance(source, np.ndarray) else _points_in(source)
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
        """The pose in the input's frame `number`, or `None` if it has no points."""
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
    if typical.shape[1] in _FACE_LAYOUTS and (poses := _face_poses(typical)):
        return _median_shape(poses, typical), None
    around = Box.around(typical[0])
    first = (typical[0] - around.centre) / max(around.width, around.height)
    shape = _median_shape([Pose.fit(first, points) for points in typical], typical)
    around = Box.around(shape)
    width, height = max(around.width, _THINNEST), max(around.height, _THINNEST)
    return shape - around.centre, Box(-width / 2, -height / 2, width, height)


def _face_poses(typical: np.ndarray) -> list[Pose]:
    """The pose in each frame of `(frame, point)`, or none if the points do not lie as a face's do."""
    five = np.stack([typical[:, indices].mean(1) for indices in _FACE_LAYOUTS[typical.shape[1]]], 1)
    if not np.abs(five - five[:, :1]).max() > 0:
        return []
    poses = [Pose.fit(LANDMARKS, points) for points in five]
    misfit = [np.std(pose.to_face(points) - LANDMARKS) for pose, points in zip(poses, five, strict=True)]
    return poses if np.median(misfit) < _MISFIT else []


def _median_shape(poses: list[Pose], typical: np.ndarray) -> np.ndarray:
    shapes = np.array([pose.to_face(points) for pose, points in zip(poses, typical, strict=True)])
    return np.median(shapes.real, 0) + 1j * np.median(shapes.imag, 0)


def _points_in(table: Table) -> ByFrame:
    """Columns such as `x_0` and `y_0`, as OpenFace and Py-Feat write them; or coordinates with no names."""
    if table.header is None:
        columns = _unnamed_columns(table)
    else:
        named = dict(_named_columns(table.header))
        points = sorted({point for _, point in named})
        is_paired = len(named) == 2 * len(points)
        columns = [[named["x", point], named["y", point]] for point in points] if is_paired else []
    if not columns:
        raise InputError(f"{table.path} needs an x and a y column for each point, named as x_0 and y_0.")
    pairs = [[table.numbers(column, largest=MAX_SIDE_PX) for column in point[:2]] for point in columns]
    rows = np.transpose(pairs, (2, 0, 1))
    if ("success",) in table.names:
        rows[table.numbers(table.names.index(("success",))) == 0] = np.nan
    return ByFrame.of_table(table, rows, {column for point in columns for column in point})


def _unnamed_columns(table: Table) -> list[list[int]]:
    """Each point's columns, or none where they are in doubt.

    A point has two or three axes, and a row runs point by point or axis by axis. The reading that shows a
    face wins. Failing that it is x and y in turn, unless another gathers the points far more closely.
    """
    n_columns = table.n_columns
    counts = [n_columns - n_clocks for n_clocks in range(1, _MOST_CLOCKS + 1)]
    if any(n_axes * n_points in counts for n_axes in (2, 3) for n_points in _FACE_LAYOUTS if n_points > 5):
        return []  # a face's points, beside a frame number or a time
    usual = np.array([np.median(x) if len(x) else np.nan for x in map(table.known_numbers, range(n_columns))])
    numbers, axes = np.arange(n_columns), [n_axes for n_axes in (2, 3) if not n_columns % n_axes]
    readings = [one for n in axes for one in (numbers.reshape(-1, n), numbers.reshape(n, -1).T)]
    for reading in readings:
        if len(reading) in _FACE_LAYOUTS and _face_poses(to_complex(usual[reading[:, :2]])[None]):
            return reading.tolist()
    closest = min(readings, key=lambda one: np.nanvar(usual[one], 0).mean(), default=None)
    plain = usual.reshape(-1, 2 if 2 in axes else 1)
    if closest is not None and np.nanvar(usual[closest], 0).mean() < _GATHERED * np.nanvar(plain, 0).mean():
        return closest.tolist() if len(closest) >= _LEAST_POINTS else readings[0].tolist()
    return readings[0].tolist() if 2 in axes else []


def _named_columns(header: list[str]) -> Iterator[tuple[tuple[str, int], int]]:
    """Each axis and point, with its column. OpenFace's capitals are millimetres, so small letters win."""
    names = [re.sub(r"[ .-]+", "_", name.strip()) for name in header]
    if not any(map(_COLUMN.fullmatch, names)):
        names = [name.lower() for name in names]
    for column, name in enumerate(names):
        if found := _COLUMN.fullmatch(name):
            yield (found["axis"] or found["axis2"], int(found["point"] or found["point2"])), column
