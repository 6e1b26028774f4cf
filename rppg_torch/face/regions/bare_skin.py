"""While no face is found, record whatever could be skin. The pulse will tell which of it is alive."""

import math
from dataclasses import dataclass

from rppg_torch.face.identity.person import NewPerson, Person
from rppg_torch.face.pose import Box
from rppg_torch.face.regions.given import Area
from rppg_torch.face.skin import SkinPatch, SkinSearch
from rppg_torch.inputs.frame import Frame

_MOST_FOLLOWED, _MOST_KEPT = 4, 6
_SEARCH_EVERY_S = 1.0
_BETTER = 2.0  # a newcomer with this many times the score takes the place of the poorest patch
_FADING = 0.7  # a followed patch keeps this share of its score from one search to the next
_MOST_MISSES = 3  # searches in a row that find no skin where a patch is
_SAME_PLACE = 0.4  # the intersection over union of two boxes


@dataclass(eq=False)
class _Followed:
    area: Area
    is_whole_frame: bool
    score: float
    n_misses: int = 0

    def shows(self, patch: SkinPatch) -> bool:
        if self.is_whole_frame or patch.mask is None:
            return self.is_whole_frame == (patch.mask is None)
        return _overlap(self.area.person.box, patch.box) > _SAME_PLACE


class BareSkin:
    """Follows the few likeliest patches of skin, each under its own mask, or the whole frame if it is one."""

    def __init__(self, new_person: NewPerson) -> None:
        self._new_person, self._search = new_person, SkinSearch()
        self._followed: list[_Followed] = []
        self._ended: list[_Followed] = []
        self._searched_s = -math.inf

    @property
    def has_begun(self) -> bool:
        """Whether skin has been sought in any frame yet."""
        return self._searched_s > -math.inf

    def follow(self, index: int, frame: Frame) -> None:
        """Record frame number `index`."""
        if frame.time_s - self._searched_s >= _SEARCH_EVERY_S:
            self._searched_s = frame.time_s
            self._renew(frame, self._search.find(frame))
        for one in self._followed:
            one.area.record(index, frame, Box(0, 0, frame.width, frame.height))

    def found(self) -> list[tuple[Person, bool]]:
        """The patches that were followed for longest, and whether each is the whole frame."""
        longest = sorted([*self._followed, *self._ended], key=_shortness)[:_MOST_KEPT]
        return [(one.area.person, one.is_whole_frame) for one in longest]

    def _renew(self, frame: Frame, patches: list[SkinPatch]) -> None:
        for one in list(self._followed):
            scores = [patch.score for patch in patches if one.shows(patch)]
            one.score, one.n_misses = max([_FADING * one.score, *scores]), 0 if scores else one.n_misses + 1
            if one.n_misses >= _MOST_MISSES:
                self._end(one)
        known = list(self._followed)
        for patch in patches:
            if any(one.shows(patch) for one in known):
                continue
            if len(self._followed) >= _MOST_FOLLOWED:
                poorest = min(self._followed, key=lambda one: one.score)
                if patch.score < _BETTER * poorest.score:
                    break
                self._end(poorest)
            tracker = None if patch.mask is None else "dense"
            area = Area(self._new_person, frame, patch.box, tracker=tracker, is_skin=patch.mask)
            self._followed.append(_Followed(area, patch.mask is None, patch.score))

    def _end(self, one: _Followed) -> None:
        self._followed.remove(one)
        self._ended = sorted([*self._ended, one], key=_shortness)[:_MOST_KEPT]


def _shortness(one: _Followed) -> int:
    return -len(one.area.person.samples)


def _overlap(first: Box, second: Box) -> float:
    """The intersection over the union."""
    moved = Box(first.x - second.x, first.y - second.y, first.width, first.height)
    both = moved.share_within(second.width, second.height) * first.width * first.height
    return both / (first.width * first.height + second.width * second.height - both)
