"""Choose among faces, their parts and patches of skin, by whether they have a pulse."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import torch

from rppg_torch.extraction.life import Life
from rppg_torch.face.candidates import Candidate
from rppg_torch.traces import Traces

_GRIDS = ("changes", "grid", "crop")  # front ends whose cells cover all of a face or a patch
_PARTS = {"upper": (0.0, 0.4), "lower": (0.5, 1.0)}  # from the top: above a mask, and below a headset
_COVERED_WEIGHT = 1e-3  # above zero, the other cells still witness the light and the motion
_PART_SHARE = 2 / 3  # of its windows. Every face with a weak pulse gives its parts a chance, so more is asked
_LONGER = 2.0  # what has a pulse gives way only to something that is trusted this much longer


@dataclass(frozen=True, eq=False)
class Subject:
    """A candidate, or the `part` of it that is bare. It is judged only if that is needed, and only once."""

    candidate: Candidate
    part: str | None = None

    @cached_property
    def traces(self) -> Traces:
        traces = self.candidate.traces
        if self.part is None or traces.polygons is None:
            return traces
        y, (first, last) = traces.polygons[..., 1], _PARTS[self.part]
        depth = (y.mean(1) - y.min()) / (y.max() - y.min())
        weight = traces.weight * ((depth > first) & (depth < last))
        weight = weight / weight.max().clamp(min=torch.finfo(weight.dtype).tiny)
        return replace(traces, weight=weight.maximum(_COVERED_WEIGHT * traces.weight))

    @cached_property
    def life(self) -> Life:
        return Life.of(self.traces)

    @property
    def known_life(self) -> Life:
        """`life` if it has been judged, and otherwise none."""
        return vars(self).get("life", Life())


def bare_part(candidate: Candidate) -> Subject:
    """All of a candidate or, if only its upper or its lower part has a clear pulse, that.

    A hand, or cloth of the skin's own colour, cannot be told from skin in any other way.
    """
    whole = Subject(candidate)
    if candidate.kind == "frame" or candidate.traces.regions not in _GRIDS:
        return whole
    if whole.life.is_clear or not whole.life.is_judged:
        return whole
    parts = (Subject(candidate, part) for part in _PARTS)
    convincing = (part for part in parts if part.life.share >= _PART_SHARE)
    return _liveliest(convincing, _LONGER * whole.life.sure_s) or whole


def stand_in(
    largest: Subject | None,
    faces: Iterable[Candidate],
    skin: Iterable[Candidate],
    subject_of: Callable[[Candidate], Subject] = bare_part,
) -> Subject | None:
    """What to measure in place of the `largest` face, if anything.

    A face that was seen for long enough, and has no trusted window, gives way to the next that has a clear
    pulse. Failing that, the best skin is taken if it is trusted for much longer than the face.
    """
    for candidate in faces:
        if largest and (largest.life.share or not largest.life.is_judged):
            break
        if (face := subject_of(candidate)).life.is_clear:
            return face
    patches = list(skin)
    least_s = _LONGER * largest.life.sure_s if largest and patches else 0.0
    long_enough = (one for one in patches if one.traces.seen.sum() > least_s * one.traces.fps)
    # With no face, there is often no background either, by which to rule out a lamp.
    return _liveliest((one for one in map(subject_of, long_enough) if not one.life.is_clockwork), least_s)


def _liveliest(subjects: Iterable[Subject], least_s: float) -> Subject | None:
    best = None
    for subject in subjects:
        if subject.life.is_clear and subject.life.sure_s > least_s:
            best, least_s = subject, subject.life.sure_s
    return best
