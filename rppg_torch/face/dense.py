"""The default tracker: dense registration against a running template, held on the face by the detector."""

import cmath
import math

from rppg_torch.face.finder import Finder
from rppg_torch.face.pose import Pose
from rppg_torch.face.registration import Match, Registration, similarity
from rppg_torch.inputs.frame import Frame

_TEMPLATE_S = 0.25  # the running template's memory
_ANCHOR_SHARE = 0.3  # of the template, while the face looks just as it did at the anchor
_SLIP, _BREAK = 0.1, 0.3  # falls in the similarity of one view to the next
_STEADINESS_SHARE = 0.3

_CHECK_EVERY_S = 0.5
_UNCHANGED, _RECOGNISABLE = 0.8, 0.6  # similarities to the face as the detector saw it
_MAX_UNSURE_S = 3.0
_MAX_OFFSET, _MAX_GLIDE = 0.12, 0.5  # face widths
_GLIDE_S = 0.7


class DenseTracker:
    """Follows one face.

    The template is the mean of the latest views, so it follows turns and expressions. It also holds a share
    of the *anchor*, the view from where the detector last placed the face, so that it does not drift. The
    detector runs only when the view has changed. When it places the face elsewhere, the registration starts
    again there, and the pose glides to it through two first-order lags: neither it nor its speed has a step.
    """

    def __init__(self, finder: Finder, frame: Frame, pose: Pose) -> None:
        self._finder, self._registration = finder, Registration()
        self._start_at(frame, pose)
        self._steadiness: float | None = None  # the usual similarity of one view to the next
        self._time_s = self._checked_s = frame.time_s
        self._offset = self._aim = (0j, 0j)  # a shift in face widths, and the log of a change of axis
        self.sure_s = math.inf

    def follow(self, frame: Frame) -> Pose | None:
        """The pose in the next frame, or `None` when the face is lost."""
        match = self._register(frame)
        if match is None:
            return None
        elapsed_s, self._time_s = max(frame.time_s - self._time_s, 0.0), frame.time_s
        self._match = match
        self._running = self._running + -math.expm1(-elapsed_s / _TEMPLATE_S) * (match.view - self._running)
        self._glide(elapsed_s)
        is_due = frame.time_s - self._checked_s >= _CHECK_EVERY_S
        return None if is_due and not self._check(frame) else self._pose()

    def _start_at(self, frame: Frame, pose: Pose) -> None:
        self._match = self._registration.look(frame, pose)
        self._running = self._anchor = self._confirmed = self._match.view

    def _register(self, frame: Frame) -> Match | None:
        """`None` when nothing nearby continues the last view, as at a cut."""
        pose, last = self._match
        share = _ANCHOR_SHARE * max(similarity(self._running, self._anchor), 0.0) ** 2
        template = self._running + share * (self._anchor - self._running)
        match = self._registration.refine(frame, pose, template)
        steadiness, usual = similarity(match.view, last), self._steadiness or 0.9
        if steadiness < usual - _SLIP:
            other = self._registration.search(frame, pose, last)
            if (found := similarity(other.view, last)) > steadiness + _SLIP / 2:
                match, steadiness = other, found
        self.debug = (steadiness, usual)
        if steadiness < usual - _BREAK:
            return None
        self._steadiness = usual + _STEADINESS_SHARE * (steadiness - usual)
        return match

    def _check(self, frame: Frame) -> bool:
        """Whether the face is still there. Starts a glide if the tracker has drifted from it."""
        last_check_s, self._checked_s = self._checked_s, frame.time_s
        pose, view = self._match
        likeness = max(similarity(view, self._anchor), similarity(view, self._confirmed))
        found = self._finder.near(frame, pose) if likeness < _UNCHANGED else None
        if found and pose.distance(found) > _MAX_GLIDE:
            self.sure_s = min(self.sure_s, last_check_s)
            return False
        if found:
            self._confirmed = view
            if pose.distance(found) > _MAX_OFFSET:
                self._offset, self._aim = (
                    _offset_of(_moved(pose, *offset), found) for offset in (self._offset, self._aim)
                )
                self._start_at(frame, found)
        self.sure_s = math.inf if found or likeness >= _RECOGNISABLE else min(self.sure_s, last_check_s)
        return frame.time_s - self.sure_s < _MAX_UNSURE_S

    def _glide(self, elapsed_s: float) -> None:
        kept = math.exp(-elapsed_s / _GLIDE_S)
        (shift, turn), (aim_shift, aim_turn) = self._offset, self._aim
        self._offset = (aim_shift + kept * (shift - aim_shift), aim_turn + kept * (turn - aim_turn))
        self._aim = (kept * aim_shift, kept * aim_turn)

    def _pose(self) -> Pose:
        return _moved(self._match.pose, *self._offset)


def _moved(pose: Pose, shift: complex, turn: complex) -> Pose:
    return Pose(pose.to_frame(shift), pose.axis * cmath.exp(turn))


def _offset_of(pose: Pose, origin: Pose) -> tuple[complex, complex]:
    return origin.to_face(pose.centre), cmath.log(pose.axis / origin.axis)
