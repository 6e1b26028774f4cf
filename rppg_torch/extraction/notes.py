"""The warnings about who or what was measured. Each list is empty unless its warning is due."""

import math
from collections.abc import Sequence

from rppg_torch.extraction.choosing import Subject
from rppg_torch.face.candidates import Candidate
from rppg_torch.traces import Absence, Traces

_UPRIGHT = math.cos(math.radians(65))
_MUCH = 0.2  # of the time that a face is seen


def left_out(n_others: int, faces: int) -> list[str]:
    """There are more faces than were asked for."""
    if not n_others:
        return []
    others = "1 more face was" if n_others == 1 else f"{n_others} more faces were"
    return [f"{others} seen and left out. `rppg-torch fit --faces {faces + n_others}` measures all."]


def stood_in(chosen: Candidate, *, for_face: bool) -> list[str]:
    """Something other than the largest face was measured. `for_face` says that there was a face."""
    centre = chosen.centre
    place = "" if centre is None else f" near x {centre.real:.0f}, y {centre.imag:.0f}"
    if chosen.kind == "face":
        return [
            f"The largest face shows no pulse, and may be a picture. Measured a smaller face{place}, which "
            "shows one. Choose a person with --face."
        ]
    why = "No face with a steady pulse was found" if for_face else "No face was found"
    what = "the whole frame as skin" if chosen.kind == "frame" else f"a patch of skin{place}"
    return [f"{why}. Measured {what}, since it shows a pulse. Choose a region with --roi or --mask."]


def covered(subjects: Sequence[Subject]) -> list[str]:
    """Only a part of a face was measured."""
    names = ["the face"] if len(subjects) == 1 else [f"face {n}" for n in range(1, len(subjects) + 1)]
    return [
        f"Only the {subject.part} part of {name} shows a clear pulse, so that was measured. "
        "The rest may be covered."
        for name, subject in zip(names, subjects, strict=True)
        if subject.part and subject.candidate.kind == "face"
    ]


def track_used(track: int, n_tracks: int, *, has_pulse: bool) -> list[str]:
    """The file has several video tracks."""
    why = "which shows a pulse" if has_pulse else "though none shows a clear pulse"
    return [f"The file has {n_tracks} video tracks, numbered from 0. Used track {track}, {why}. See --track."]


def turned(face: Traces) -> list[str]:
    """The face is on its side or upside down."""
    if face.motion is None or not face.seen.any():
        return []
    upright = face.motion[2, face.seen].cos()
    tilts = upright[upright < _UPRIGHT]
    if len(tilts) < _MUCH * len(upright):
        return []
    how = "upside down" if tilts.median() < -math.sqrt(0.5) else "sideways"
    return [f"The face is {how} in the picture, and was measured so. The video may lack a rotation tag."]


def frozen(face: Traces) -> list[str]:
    """The picture stood still."""
    frozen_s = 0.0 if face.absence is None else int((face.absence == Absence.FROZEN).sum()) / face.fps
    return [f"The picture was frozen for {frozen_s:.1f} s, which was left out."] if frozen_s >= 1 else []


def unusable(face: Traces) -> list[str]:
    """The front end pooled nothing."""
    return (
        []
        if face.valid.any()
        else [f"The {face.regions} front end found no usable region. Try --regions grid."]
    )
