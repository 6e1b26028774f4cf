"""The default tracker: dense registration against a running template, held on the face by the detector."""

import math
from collections import deque

import numpy as np

from rppg_torch.face.detection.finder import Finder
from rppg_torch.face.pose import Pose
from rppg_torch.face.tracking.appearance import ALIKE_AFTER_A_JUMP, ALIKE_ANYWHERE, ALIKE_IN_PLACE, Appearance
from rppg_torch.face.tracking.course import Course
from rppg_torch.face.tracking.registration import Match, Registration, Template, similarity
from rppg_torch.inputs.frame import Frame
from rppg_torch.traces import Absence

_TEMPLATE_S, _USUAL_S = 0.25, 2.0  # the memories of the running template, and of the usual view
_LEARN_EVERY_S = 0.09  # for a calm face
_ANCHOR_SHARE = 0.3  # of the template, while the face looks just as it did at the anchor

# Falls in the similarity of one view to the next, below its usual value. Two people's faces are at most 0.68
# similar, but a quick grimace may be as low as 0.56, so between the last two the whole head decides.
_SLIP, _JUMP, _BREAK = 0.1, 0.2, 0.55
_LIVELY = 0.1  # face widths a second. A calmer face does not change much from one frame to the next
_FIRST_STEADINESS, _STEADINESS_SHARE = 0.9, 0.3

# A slow face is not registered in every frame, but carried on along its course: this far, and for this long.
_MAX_COAST, _MAX_COAST_S = 0.0012, 0.09  # face widths, and seconds
_FEWEST_COASTING_FPS = 20

_CHECK_EVERY_S = 0.5
_N_CONFIRMED = 6
_UNCHANGED, _RECOGNISABLE = 0.8, 0.6  # similarities to the face as the detector saw it
_MAX_UNSURE_S, _MAX_UNSURE_ON_SKIN_S = 1.0, 6.0
_N_LOOKS = 12
_DISSOLVE_S = 1.5
_MAX_OFFSET, _MAX_GLIDE = 0.12, 0.5  # face widths
_GLIDE_S = 0.7


class DenseTracker:
    """Follows one face.

    The template is the mean of the latest views, so it follows turns and expressions. It also holds a share
    of the *anchor*, the view from where the detector last placed the face, so that it does not drift. The
    detector runs only when the view has changed. When it places the face elsewhere, the registration starts
    again there, and the pose glides to it through two first-order lags: neither it nor its speed has a step.
    """

    _match: Match
    _running: np.ndarray
    _usual: np.ndarray
    _template: Template
    _learnt_s: float

    def __init__(self, finder: Finder, frame: Frame, pose: Pose) -> None:
        self._finder, self._registration = finder, Registration()
        self._start_at(frame, pose)
        self._steadiness = _FIRST_STEADINESS
        self._looks = deque([(frame.time_s, Appearance.of(frame, pose))], _N_LOOKS)
        self._frame_s = self._time_s = self._checked_s = frame.time_s
        # Each is a shift in face widths, and the log of a change of axis.
        self._offset = self._aim = (0j, 0j)
        self._course, self._is_covered = Course(_LIVELY), False
        self.sure_s, self.loss = math.inf, Absence.CUT

    def follow(self, frame: Frame) -> Pose | None:
        """The pose in the next frame, or `None` when the face is lost."""
        step_s, self._frame_s = max(frame.time_s - self._frame_s, 0.0), frame.time_s
        elapsed_s = max(frame.time_s - self._time_s, 0.0)
        self._glide(step_s)
        is_near = self._course.speed * elapsed_s < _MAX_COAST and elapsed_s < _MAX_COAST_S
        if is_near and step_s < 1 / _FEWEST_COASTING_FPS and self.sure_s == math.inf:
            return self._course.ahead(self._match.pose, elapsed_s).moved(*self._offset)
        match = self._register(frame)
        if match is None:
            self.sure_s = min(self.sure_s, self._time_s)
            return None
        self._course.move(self._match.pose, match.pose, elapsed_s)
        self._match, self._time_s = match, frame.time_s
        if self._course.speed > _LIVELY or frame.time_s - self._learnt_s >= _LEARN_EVERY_S:
            self._learn()
        is_due = frame.time_s - self._checked_s >= _CHECK_EVERY_S
        return None if is_due and not self._check(frame) else self._match.pose.moved(*self._offset)

    def _start_at(self, frame: Frame, pose: Pose) -> None:
        self._match = self._registration.look(frame, pose)
        self._running = self._usual = self._anchor = self._match.view
        self._template, self._learnt_s = Template.of(self._anchor, self._anchor), frame.time_s
        self._confirmed = deque([self._anchor], _N_CONFIRMED)

    def _learn(self) -> None:
        """Take the latest view into the template."""
        elapsed_s, self._learnt_s = self._time_s - self._learnt_s, self._time_s
        if self._is_covered:  # the template would learn the hand, and leave with it
            return
        view = self._match.view
        self._running = self._running - math.expm1(-elapsed_s / _TEMPLATE_S) * (view - self._running)
        self._usual = self._usual - math.expm1(-elapsed_s / _USUAL_S) * (view - self._usual)
        share = _ANCHOR_SHARE * max(similarity(self._running, self._anchor), 0.0) ** 2
        self._template = Template.of(self._running + share * (self._anchor - self._running), self._usual)

    def _register(self, frame: Frame) -> Match | None:
        """`None` when nothing nearby continues the last view, as at a cut."""
        pose, last = self._match
        match = self._registration.refine(frame, pose, self._template)
        steadiness = similarity(match.view, last)
        if self._is_covered:
            return match
        if steadiness < self._steadiness - _SLIP:
            other = self._registration.search(frame, pose, last)
            if (found := similarity(other.view, last)) > steadiness + _SLIP / 2:
                match, steadiness = other, found
        fall = self._steadiness - steadiness
        allowance = ALIKE_AFTER_A_JUMP if self._course.speed > _LIVELY else ALIKE_ANYWHERE
        if fall > _JUMP and (
            fall > _BREAK or not self._is_known(Appearance.of(frame, match.pose), allowance)
        ):
            return self._cover(frame, pose)
        self._steadiness -= _STEADINESS_SHARE * fall
        return match

    def _is_known(self, look: Appearance, allowance: float) -> bool:
        return any(look.difference(known) < allowance for _, known in reversed(self._looks))

    def _may_be_hidden(self, look: Appearance) -> bool:
        return look.may_hide(self._looks[-1][1])

    def _cover(self, frame: Frame, pose: Pose) -> Match | None:
        """After a sudden change, wait in place if skin still shows but no face does: a hand has come."""
        if not self._may_be_hidden(Appearance.of(frame, pose)) or self._finder.near(frame, pose):
            return None
        self._is_covered, self.sure_s = True, min(self.sure_s, self._time_s)
        return self._registration.look(frame, pose)

    def _check(self, frame: Frame) -> bool:
        """Whether the face may still be there. A turned or covered face gets longer while skin shows."""
        last_check_s, self._checked_s = self._checked_s, frame.time_s
        pose, view = self._match
        look, likeness = Appearance.of(frame, pose), similarity(view, self._anchor)
        is_unchanged = any(similarity(view, one) >= _UNCHANGED for one in (self._anchor, *self._confirmed))
        found = None if is_unchanged else self._finder.near(frame, pose)
        if not (found or is_unchanged or (likeness >= _RECOGNISABLE and not self._is_covered)):
            self.sure_s, self.loss = min(self.sure_s, last_check_s), Absence.HIDDEN
            return frame.time_s - self.sure_s < (
                _MAX_UNSURE_ON_SKIN_S if self._may_be_hidden(look) else _MAX_UNSURE_S
            )
        if found and pose.distance(found) > _MAX_GLIDE:
            self.sure_s, self.loss = min(self.sure_s, last_check_s), Absence.HIDDEN
            return False
        if found:
            self._confirm(frame, found)
            look = look if self._match.pose is pose else Appearance.of(frame, found)
        self.loss = Absence.CUT
        if self._is_covered and not self._is_known(look, ALIKE_IN_PLACE):
            return False
        if self._is_someone_else(look, before_s := min(self.sure_s, frame.time_s) - _DISSOLVE_S):
            self.sure_s = before_s
            return False
        self.sure_s, self._is_covered = math.inf, False
        self._looks.append((frame.time_s, look))
        return True

    def _is_someone_else(self, look: Appearance, before_s: float) -> bool:
        """Whether the face has turned into another, by a dissolve or by passing in front of it."""
        earlier = [known for seen_s, known in reversed(self._looks) if seen_s <= before_s]
        return bool(earlier) and all(map(look.is_unlike, earlier))

    def _confirm(self, frame: Frame, found: Pose) -> None:
        """Take the detector's word for the face, and glide there if the tracker has drifted from it."""
        pose = self._match.pose
        self._confirmed.append(self._match.view)
        if pose.distance(found) > _MAX_OFFSET:
            self._offset, self._aim = (found.way_to(pose.moved(*lag)) for lag in (self._offset, self._aim))
            self._start_at(frame, found)

    def _glide(self, elapsed_s: float) -> None:
        kept = math.exp(-elapsed_s / _GLIDE_S)
        (shift, turn), (aim_shift, aim_turn) = self._offset, self._aim
        self._offset = (aim_shift + kept * (shift - aim_shift), aim_turn + kept * (turn - aim_turn))
        self._aim = (kept * aim_shift, kept * aim_turn)
