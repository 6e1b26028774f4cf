"""How a face has lately moved, and where that will take it."""

import math

from rppg_torch.face.pose import Pose

_SPEED_S = 0.2  # the memory of the speed
_MAX_CURVE = 2.0  # times the last change of velocity. Over a short time, that change is mostly noise


class Course:
    """A parabola through the last three poses.

    Attributes:
        speed: In face widths a second.
    """

    def __init__(self, speed: float) -> None:
        self.speed = speed
        self._step_s = self._earlier_step_s = 1.0
        self._velocity = self._earlier_velocity = (0j, 0j)  # of the shift and of the turn

    def move(self, before: Pose, after: Pose, step_s: float) -> None:
        step_s = max(step_s, 1e-6)
        shift, turn = before.way_to(after)
        self._earlier_step_s, self._step_s = self._step_s, step_s
        self._earlier_velocity, self._velocity = self._velocity, (shift / step_s, turn / step_s)
        self.speed -= math.expm1(-step_s / _SPEED_S) * (before.distance(after) / step_s - self.speed)

    def ahead(self, latest: Pose, elapsed_s: float) -> Pose:
        """Where the face should be, that long after its `latest` pose."""
        curve = min(_MAX_CURVE, (elapsed_s + self._step_s) / (self._step_s + self._earlier_step_s))
        parts = zip(self._velocity, self._earlier_velocity, strict=True)
        return latest.moved(*(elapsed_s * (new + curve * (new - old)) for new, old in parts))
