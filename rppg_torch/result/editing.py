"""Apply a person's corrections to the beats of a result, and make what depends on them anew."""

from collections.abc import Sequence
from dataclasses import replace
from statistics import fmean
from typing import TYPE_CHECKING, Any

import numpy as np

from rppg_torch.errors import InputError, UsageError
from rppg_torch.inputs.edits import MAX_EDITS, Edit, EditTable
from rppg_torch.result.spans import NOT_STORED, STRUCK, FaceSpans, is_within
from rppg_torch.vitals.beats import BeatList

if TYPE_CHECKING:
    from rppg_torch.result.records import FaceResult, Result, Window

SAME_BEAT_S = 0.15
"""Times that are closer than this mean one beat. It is about half of an interval at 220 bpm."""

_DIGITS = 3  # of an edit's time, as a page saves it


def edits_of(remove: Any, add: Any, strike: Any) -> list[Edit]:
    """From the arguments of `with_beats`."""
    stretches_s = _seconds(strike, "strike", "pairs of a start and a later end", width=2)
    if (np.diff(stretches_s) <= 0).any():
        raise UsageError(f"Each stretch of strike must end after it starts; got {strike!r:.80}.")
    return [
        *(Edit("remove", *row) for row in _seconds(remove, "remove", "times", width=1).tolist()),
        *(Edit("add", *row) for row in _seconds(add, "add", "times", width=1).tolist()),
        *(Edit("strike", *row) for row in stretches_s.tolist()),
    ]


def with_table(result: "Result", table: EditTable) -> "Result":
    """A result with the edits of a file, which an error then names."""
    try:
        if unknown := [face for face in table.by_face if face >= len(result.faces)]:
            raise UsageError(
                f"Face {unknown[0]} has edits, but {len(result.faces)} were found. They count from 0."
            )
        faces = [edited(face, table.by_face.get(index, [])) for index, face in enumerate(result.faces)]
    except UsageError as error:
        raise InputError(f"{table.path} does not fit this recording. {error}") from None
    return replace(result, faces=faces, warnings=result.warnings + table.warnings)


def edited(face: "FaceResult", edits: Sequence[Edit]) -> "FaceResult":
    """Beats are removed first, so that one can be moved; then added; and stretches are struck out last."""
    if not edits:
        return face
    if (inputs := face._vital_inputs) is None:
        raise UsageError(NOT_STORED if face.beats_s else "The result has no trusted beats to correct.")
    spans, edits = FaceSpans(face), list(dict.fromkeys(edits))
    removed_s = np.unique([_listed_at(spans, one.time_s) for one in edits if one.action == "remove"])
    beats_s = np.setdiff1d(spans.beats_s, removed_s)
    added_s = np.sort([one.time_s for one in edits if one.action == "add"])
    _check_added(spans, beats_s, added_s)
    strikes = [one for one in edits if one.action == "strike"]
    struck_s = _struck_s(spans, strikes)

    beats = inputs.beats.where(~np.isin(inputs.beats.time_s, removed_s))
    beats = _with_new(beats, added_s, like=inputs.beats.where(np.isin(inputs.beats.time_s, spans.beats_s)))
    is_listed = np.isin(beats.time_s, np.r_[beats_s, added_s]) & ~is_within(beats.time_s, struck_s)
    listed = beats.where(is_listed)
    # An interval counts only between two listed beats. So a stretch that holds no beat gets an unlisted one.
    is_empty = np.diff(np.searchsorted(beats.time_s, struck_s))[:, 0] == 0
    beats = _with_new(beats, struck_s[is_empty].mean(1), like=inputs.beats)

    windows = _without(face.windows, struck_s)
    rates_bpm = [one.rate_bpm for one in windows if one.rate_bpm is not None]
    if windows != face.windows:
        face = replace(
            face, rate_bpm=fmean(rates_bpm) if rates_bpm else None, reason=None if rates_bpm else STRUCK
        )
    face = replace(
        face,
        windows=windows,
        beats_s=listed.time_s.tolist(),
        beats_sd_s=listed.time_sd_s.tolist(),
        beat_heights=listed.height.tolist(),
        beat_heights_sd=listed.height_sd.tolist(),
        edits=_history(face.edits, removed_s, added_s, strikes),
        _vital_inputs=inputs._replace(beats=beats),
    )
    spans = FaceSpans(face)
    per_min, why_not = spans.breathing()
    return replace(face, variability=spans.variability(), breathing_per_min=per_min, breathing_reason=why_not)


def summary_of(edits: Sequence[Edit]) -> str:
    """Such as `2 beats removed, 1 stretch struck out`."""
    words = {
        "remove": ("beat removed", "beats removed"),
        "add": ("beat added", "beats added"),
        "strike": ("stretch struck out", "stretches struck out"),
    }
    counts = {action: sum(one.action == action for one in edits) for action in words}
    return ", ".join(f"{count} {words[action][count > 1]}" for action, count in counts.items() if count)


def _seconds(given: Any, name: str, kind: str, *, width: int) -> np.ndarray:
    """`(edit, width)`, from a list, an array, a tensor or a single one."""
    try:
        is_lazy = hasattr(given, "__iter__") and not hasattr(given, "shape") and not isinstance(given, str)
        values_s = np.asarray(list(given) if is_lazy else given, dtype=float)
        if values_s.ndim <= 1 or values_s.shape[1:] == (width,):
            values_s = values_s.reshape(-1, width)
            if np.isfinite(values_s).all() and len(values_s) <= MAX_EDITS:
                return values_s
    except (TypeError, ValueError):
        pass
    raise UsageError(f"{name} must be up to {MAX_EDITS:,} {kind}, in seconds; got {given!r:.80}.")


def _listed_at(spans: FaceSpans, time_s: float) -> float:
    if not len(spans.beats_s):
        raise UsageError(f"There is no beat to remove at {time_s:g} s: the result has no trusted beats.")
    nearest_s = float(spans.beats_s[np.abs(spans.beats_s - time_s).argmin()])
    if abs(nearest_s - time_s) > SAME_BEAT_S:
        raise UsageError(f"There is no beat to remove at {time_s:g} s. The nearest is at {nearest_s:.3f} s.")
    return nearest_s


def _check_added(spans: FaceSpans, beats_s: np.ndarray, added_s: np.ndarray) -> None:
    is_trusted = (
        is_within(added_s, spans.trusted_s)
        & (added_s < spans.face.pulse.time_s[-1])
        & bool(spans.beats_s.size)
    )
    if not is_trusted.all():
        raise UsageError(
            f"No beat can be added at {added_s[~is_trusted][0]:g} s, since beats count only where the rate "
            "is trusted."
        )
    all_s = np.sort(np.r_[beats_s, added_s])
    for pair_s in np.c_[all_s[:-1], all_s[1:]][np.diff(all_s) < SAME_BEAT_S]:
        if np.isin(pair_s, added_s).any():
            raise UsageError(
                f"An added beat would make two, at {pair_s[0]:.3f} and {pair_s[1]:.3f} s, that are under "
                f"{SAME_BEAT_S:g} s apart. To move a beat, remove it too."
            )


def _struck_s(spans: FaceSpans, strikes: Sequence[Edit]) -> np.ndarray:
    """`(stretch, 2)`."""
    first_s, last_s = spans.edges_s[[0, -1]]
    struck_s = np.array([(one.time_s, one.end_s) for one in strikes], float).reshape(-1, 2)
    for start_s, end_s in struck_s[(struck_s[:, 0] >= last_s) | (struck_s[:, 1] <= first_s)]:
        raise UsageError(
            f"The stretch from {start_s:g} to {end_s:g} s lies outside the recording, which runs from "
            f"{first_s:g} to {last_s:g} s."
        )
    return struck_s


def _with_new(beats: BeatList, time_s: np.ndarray, *, like: BeatList) -> BeatList:
    """A new beat is as uncertain in time as the usual one of `like`. Its height is not known."""
    if not len(time_s) or not len(like.time_s):
        return beats
    new = BeatList(*(np.full(len(time_s), np.median(column)) for column in like))
    unknown = np.full(len(time_s), np.nan)
    new = new._replace(time_s=time_s, due_s=time_s, late_s=0 * time_s, height=unknown, height_sd=unknown)
    joined = BeatList(*map(np.concatenate, zip(beats, new, strict=True)))
    return joined.where(joined.time_s.argsort())


def _without(windows: Sequence["Window"], struck_s: np.ndarray) -> list["Window"]:
    """A window that a stretch cuts into keeps only its best guess."""
    return [
        replace(one, rate_bpm=None, low_bpm=None, high_bpm=None, reason=STRUCK)
        if one.rate_bpm is not None and ((struck_s[:, 0] < one.end_s) & (struck_s[:, 1] > one.start_s)).any()
        else one
        for one in windows
    ]


def _history(
    earlier: Sequence[Edit], removed_s: np.ndarray, added_s: np.ndarray, strikes: Sequence[Edit]
) -> list[Edit]:
    """The edits that lead from the fit to here, by time. To remove a beat that was added undoes that."""
    undone = [one for one in earlier if one.action == "add" and one.time_s in removed_s]
    removed_s = np.setdiff1d(removed_s, [one.time_s for one in undone])
    edits = [
        *(one for one in earlier if one not in undone),
        *(Edit("remove", round(time_s, _DIGITS)) for time_s in removed_s.tolist()),
        *(Edit("add", time_s) for time_s in added_s.tolist()),
        *strikes,
    ]
    return sorted(dict.fromkeys(edits), key=lambda one: one.time_s)
