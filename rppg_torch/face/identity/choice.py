"""`face`: the user's choice of whom to measure."""

from collections.abc import Sequence
from dataclasses import dataclass
from numbers import Integral
from typing import Any

import numpy as np

from rppg_torch.errors import UsageError
from rppg_torch.face.identity.person import Person

MAX_FACES = 32

_SIDES = {"left": 1, "right": -1}
_N_SOUGHT = 6  # for a choice by place
_REACH = 1.0  # face widths from its middle, within which a point means that face
_OFTEN = 0.25  # of the frames in which the face is seen


@dataclass(frozen=True)
class FaceChoice:
    """One of these is set.

    Attributes:
        number: The face's place by size, from 1 for the largest, as the report numbers them.
        side: `left` or `right` of the picture.
        point: x and y in pixels, or in fractions of the frame, on or beside the face.
    """

    number: int | None = None
    side: str | None = None
    point: complex | None = None

    @classmethod
    def of(cls, face: Any) -> "FaceChoice":
        """Also takes the text of a flag or of a manifest's cell, such as `2` or `0.3,0.5`."""
        if isinstance(face, str) and face.strip().lower() in _SIDES:
            return cls(side=face.strip().lower())
        parts = face.replace(",", " ").split() if isinstance(face, str) else np.ravel(face).tolist()
        try:
            numbers = [float(part) for part in parts]
        except (TypeError, ValueError):
            numbers = []
        is_number = len(numbers) == 1 and isinstance(face, str | Integral) and not isinstance(face, bool)
        if is_number and numbers[0] in range(1, MAX_FACES + 1):
            return cls(number=int(numbers[0]))
        if len(numbers) == 2 and all(0 <= number < np.inf for number in numbers):
            return cls(point=complex(*numbers))
        raise UsageError(
            f"face must be a number from 1 (the largest) to {MAX_FACES}, left, right, or a point x,y; "
            f"got {face!r:.40}."
        )

    @property
    def n_sought(self) -> int:
        """How many faces to look for."""
        return self.number or _N_SOUGHT

    def among(self, people: Sequence[Person]) -> Person:
        """`people` are by size, and not empty."""
        if self.number:
            return people[self.index(len(people))]
        if self.side:
            return min(people, key=lambda person: _SIDES[str(self.side)] * person.usual_centre.real)
        assert self.point is not None
        point, size = self.point, people[0].samples[0].size
        if max(point.real, point.imag) <= 1:
            point = complex(point.real * size.real, point.imag * size.imag)
        if point.real > size.real or point.imag > size.imag:
            raise UsageError(
                f"face {point.real:g},{point.imag:g} lies outside the {size.real:g} x {size.imag:g} frame."
            )
        near = [person for person in people if _is_near(person, point)]
        if not near:
            found = "; ".join(f"{one.usual_centre.real:.0f},{one.usual_centre.imag:.0f}" for one in people)
            raise UsageError(f"No face is near {point.real:g},{point.imag:g}. Faces were found at {found}.")
        return min(near, key=lambda person: abs(person.usual_centre - point))

    def index(self, n_faces: int) -> int:
        """The place in a list of faces by size."""
        if self.number is None:
            raise UsageError("Traces do not say where each face was. Choose a face by its number.")
        if self.number > n_faces:
            found = "only one face was" if n_faces == 1 else f"only {n_faces} faces were"
            raise UsageError(f"Face {self.number} was asked for, but {found} found.")
        return self.number - 1


def _is_near(person: Person, point: complex) -> bool:
    """Whether a face is on or beside a point when it is first seen, or often. One that passes by is not."""
    near = [abs(one.pose.centre - point) <= _REACH * one.pose.width for one in person.samples]
    return bool(near[0] or np.mean(near) >= _OFTEN)
