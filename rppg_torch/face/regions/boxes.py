"""`roi`: a rectangle that stands in for a face. It may be fixed, or given for each frame."""

import re
from dataclasses import dataclass
from typing import Any

import numpy as np

from rppg_torch.errors import InputError, UsageError
from rppg_torch.face.pose import Box
from rppg_torch.face.regions.by_frame import ByFrame, read_given
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.in_step import Rows
from rppg_torch.inputs.limits import MAX_SIDE_PX
from rppg_torch.inputs.tables import Table

WHOLE_FRAME = "frame"

_LEFT, _TOP = ("x", "left", "x1", "xmin", "x_min", "x_1"), ("y", "top", "y1", "ymin", "y_min", "y_1")
_RIGHT, _BOTTOM = ("right", "x2", "xmax", "x_max", "x_2"), ("bottom", "y2", "ymax", "y_max", "y_2")
_MIDDLE = ("cx", "x_center", "center_x", "x_centre"), ("cy", "y_center", "center_y", "y_centre")
_SIZE = ("width", "w"), ("height", "h")
_FILLERS = ("px", "pixels", "box", "bbox", "roi", "face", "rect")  # words of a column's name that say nothing
_ROUNDING_PX = 1e-6
_LARGEST = 3.0  # times the frame's side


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
        x, y, width, height = box = _in_pixels(self.box, frame) if self.is_fraction else self.box
        is_outside = max(x + width - frame.width, y + height - frame.height) > _ROUNDING_PX
        if is_outside or min(width, height) < 1 - _ROUNDING_PX:
            fault = "reaches outside" if is_outside else "is less than a pixel of"
            raise UsageError(
                f"roi {_spelt(self.box)} {fault} the {frame.width} x {frame.height} frame, in frame {number}."
            )
        return box

    def warnings(self) -> list[str]:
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
    boxes = ByFrame.of_array(given, label) if isinstance(given, np.ndarray) else _of_table(given)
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


def _of_table(table: Table) -> ByFrame:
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
