"""`extract_faces` and `extract`: choose whom or what to measure, by where there is a pulse.

Each candidate has one `score`, the time for which its pulse is trusted. That needs only the posterior and the
confidence, and the inference behind them is kept, so the method that runs next does not repeat it.
"""

from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import torch

from rppg_torch.config import SHORTEST_S, Config
from rppg_torch.dsp.tensors import mean_where
from rppg_torch.errors import NoFaceError
from rppg_torch.estimator import Batches, Schedule
from rppg_torch.extraction import Extraction, Progress
from rppg_torch.extraction.reading import find_candidates
from rppg_torch.extraction.records import Candidates
from rppg_torch.face import FrontEnd
from rppg_torch.face.candidates import Candidate
from rppg_torch.model.beats.timing import time_beats
from rppg_torch.model.inference import Assumptions, infer_traces
from rppg_torch.model.observation import LOW_PASS_CYCLES
from rppg_torch.model.posterior import Posterior
from rppg_torch.signals import full_precision, on_host
from rppg_torch.traces import Traces
from rppg_torch.vitals.beats import BeatList
from rppg_torch.vitals.confidence import Cause
from rppg_torch.vitals.evidence import LockIn

_SCHEDULE = Schedule(Config.window_s, Config.hop_s)  # so the user's windows do not change who is measured
_FASTEST_SHARE = 0.9  # of the Nyquist frequency, which bounds the band of a slow video
_GRIDS = ("changes", "grid", "crop")  # front ends whose cells cover all of a face or a patch
_PARTS = {"upper": (0.0, 0.4), "lower": (0.5, 1.0)}  # from the top: above a mask, and below a headset
_COVERED_WEIGHT = 1e-3  # above zero, the other cells still witness the light and the motion
_GREY_LEVELS = 1.0  # channels that differ by less hold no colour
# The share of its windows that must be trusted for a pulse to be clear. Each candidate is one more chance
# for noise to pass in a few. Every face with a weak pulse gives its parts a chance, so more is asked of them.
_CLEAR_SHARE, _PART_SHARE = 0.25, 2 / 3
_HANDICAP = 0.5  # the factor on a score for each of: being only a part, being no face, and being grey
# Over 12 to 15 s, the beats of 21 real faces and fingertips strayed from a steady rate by 22 ms or more, as a
# standard deviation. In a shorter time they stray less.
_LEAST_WANDER_S, _WANDER_OVER_S = 0.01, 14.0
_LEAST_HARMONIC = 0.1  # of the fundamental, in the slope. A pulse's second harmonic is usually 0.4 or more


def extract_faces(
    source: Any,
    *,
    regions: str | FrontEnd = "changes",
    options: Mapping[str, Any] | None = None,
    faces: int = 1,
    face: Any = None,
    roi: Any = None,
    mask: Any = None,
    landmarks: Any = None,
    track: int | None = None,
    maps: int | tuple[int, int] | None = None,
    fps: float | None = None,
    timestamps: Any = None,
    start: float | None = None,
    end: float | None = None,
    regressors: Any = None,
    progress: Progress | None = None,
) -> Extraction:
    """Find the faces of an input, and pool the colours of their regions.

    If one face is asked for and the largest has no pulse, another that has one takes its place. With no face,
    so does bare skin that has a pulse. A warning says so.

    Args:
        source: The path of a video, a folder of frames, a traces `.npz`, a NumPy file or a table of
            colour means; `Traces`; frames as a `(time, height, width[, 3])` array or tensor of uint8, uint16
            or floats from 0 to 1; or an iterable of such frames, or of `(frame, time_s)` pairs.
        regions: A front end, by its name or as an object. Traces and tables keep the regions that they have.
        options: The front end's options.
        faces: The most faces to return.
        face: Whom to measure: a number from 1 for the largest, `left`, `right`, or a point `(x, y)`.
        roi: What to pool in place of a face: `(x, y, width, height)` in pixels or in fractions of the frame;
            `(time, 4)` or a table of one for each frame; or `frame` for all of it.
        mask: Which pixels are skin: `(height, width)`; `(time, height, width)` or an iterable with one for
            each frame; or the path of a picture, a NumPy file, a folder of pictures or a video.
        landmarks: Another tool's points, `(time, point, 2)` or a table of them, in place of our tracking.
        track: Which of a file's video tracks to read, from 0. By default the one with the person.
        maps: Also pool this many cells a side, or `(rows, columns)`, for finer maps of the pulse.
        fps: Frames a second, in place of the source's own times.
        timestamps: Each frame's time in seconds, as a file or an array, in place of the source's own.
        start: Seconds to leave out at the start. Times still count from the input's first frame.
        end: The time at which to stop, in seconds.
        regressors: Signals that explain noise: a `(signal, time)` array on the traces' clock, or the path of
            a table with its own times. They are kept in `Traces.regressors`.
        progress: Called with the seconds read, and their total if it is known.

    Raises:
        InputError: The source cannot be read, or is past a limit.
        UsageError: An argument is not valid.
    """
    tracks = find_candidates(
        source,
        regions=regions,
        options=options,
        faces=faces,
        face=face,
        roi=roi,
        mask=mask,
        landmarks=landmarks,
        track=track,
        maps=maps,
        fps=fps,
        timestamps=timestamps,
        start=start,
        end=end,
        regressors=regressors,
        progress=progress,
    )
    return choose(tracks, Assumptions(), Batches(torch.zeros(()))).extraction


def extract(
    source: Any,
    *,
    regions: str | FrontEnd = "changes",
    options: Mapping[str, Any] | None = None,
    face: Any = None,
    roi: Any = None,
    mask: Any = None,
    landmarks: Any = None,
    track: int | None = None,
    maps: int | tuple[int, int] | None = None,
    fps: float | None = None,
    timestamps: Any = None,
    start: float | None = None,
    end: float | None = None,
    regressors: Any = None,
    progress: Progress | None = None,
) -> Traces:
    """The traces of the one subject that `extract_faces` finds, whose arguments these are.

    Raises:
        NoFaceError: The input shows no face, and no other skin with a pulse.
    """
    found = extract_faces(
        source,
        regions=regions,
        options=options,
        face=face,
        roi=roi,
        mask=mask,
        landmarks=landmarks,
        track=track,
        maps=maps,
        fps=fps,
        timestamps=timestamps,
        start=start,
        end=end,
        regressors=regressors,
        progress=progress,
    )
    if not found.faces:
        raise NoFaceError(
            "No face was found, and no skin with a pulse. Use more light or a closer view, or give a region "
            "with roi."
        )
    return found.faces[0]


# --- The choice --------------------------------------------------------------------------------------------


class Choice(NamedTuple):
    """Who was chosen.

    Attributes:
        extraction: Their traces, with the warnings that say so.
        judged: The same traces as they were judged, by which `Batches` knows them.
        candidates: Those that they are all or a part of.
    """

    extraction: Extraction
    judged: list[Traces]
    candidates: list[Candidate]


@torch.no_grad()
@full_precision()
def choose(tracks: Iterable[Candidates], assumptions: Assumptions, batches: Batches) -> Choice:
    """The subjects of an input. Where there is nothing to choose between, nothing is inferred.

    Args:
        tracks: They are read until one shows a face with a clear pulse, in colour.
        assumptions: Those of the estimator that is to measure the subjects.
        batches: Keeps the subjects' inferences for that estimator.
    """
    chosen: dict[Candidates, list[Subject]] = {}
    skipped: list[str] = []
    for found in tracks:
        if not found.is_readable:
            skipped += found.warnings
            continue
        chosen[found] = subjects = _subjects_among(found, Judge(assumptions, batches))
        if found.n_tracks > 1 and subjects and subjects[0].is_clear_face_in_colour:
            break

    def merit(found: Candidates) -> tuple[float, float]:
        return next(((one.score, one.favour) for one in chosen[found]), (0.0, 0.0))

    found = max(chosen, key=merit) if len(chosen) > 1 else next(iter(chosen))
    subjects = chosen[found]
    said = [*_said_of(subjects, found), *skipped]
    if not subjects:
        return Choice(Extraction([], found.duration_s, found.warnings + said), [], [])
    warnings = (*subjects[0].traces.warnings, *said)
    faces = [replace(subject.traces, warnings=warnings) for subject in subjects]
    extraction = Extraction(faces, faces[0].duration_s, list(warnings))
    return Choice(extraction, [one.traces for one in subjects], [one.candidate for one in subjects])


def _subjects_among(found: Candidates, judge: "Judge") -> list["Subject"]:
    """The faces that were asked for, or the one rival that outscores the first."""

    def bare(candidate: Candidate, *, is_asked_for: bool = False) -> Subject:
        """All of it, or else its upper or lower part. Only the pulse tells a hand or a cloth from skin."""
        whole = Subject(candidate, judge, is_asked_for=is_asked_for)
        has_parts = found.may_be_covered and candidate.kind != "frame" and candidate.traces.regions in _GRIDS
        if not has_parts or not whole.trust.is_judged or whole.is_clear:
            return whole
        return _best(whole, [Subject(candidate, judge, part=part) for part in _PARTS])

    faces = [bare(candidate, is_asked_for=True) for candidate in found.faces]
    best = first = faces[0] if faces else None
    for rival in found.rivals:
        # A smaller face is another person, who must never replace one with a pulse, or one too briefly seen.
        if rival.kind == "face" and best and (best.score or not best.trust.is_judged):
            continue
        if best is None or Subject(rival, judge).highest_score > best.score:
            challenger = bare(rival)
            best = _best(best, [challenger]) if best else challenger if challenger.score else None
    return faces if best is None or best is first else [best]


def _best(holder: "Subject", challengers: Iterable["Subject"]) -> "Subject":
    """The one with the highest score, or the first of equals. The others' inferences are let go."""
    for challenger in challengers:
        holder, loser = (challenger, holder) if challenger.score > holder.score else (holder, challenger)
        loser.judge.batches.forget(loser.traces)
    return holder


def _said_of(subjects: Sequence["Subject"], found: Candidates) -> Iterator[str]:
    """The warnings about who or what was measured."""
    if subjects and not any(subjects[0].candidate is face for face in found.faces):
        yield _said_of_rival(subjects[0].candidate, had_face=bool(found.faces))
    elif n_others := found.n_left_out:
        others = "1 more face was" if n_others == 1 else f"{n_others} more faces were"
        yield f"{others} seen and left out. `rppg-torch fit --faces {len(subjects) + n_others}` measures all."
    for number, subject in enumerate(subjects, 1):
        if subject.part and subject.candidate.kind == "face":
            name = "the face" if len(subjects) == 1 else f"face {number}"
            yield (
                f"Only the {subject.part} part of {name} shows a clear pulse, so that was measured. "
                "The rest may be covered."
            )
    if found.n_tracks > 1:
        why = (
            "which shows a pulse" if subjects and subjects[0].is_clear else "though none shows a clear pulse"
        )
        yield (
            f"The file has {found.n_tracks} video tracks, numbered from 0. Used track {found.track}, {why}. "
            "See --track."
        )


def _said_of_rival(chosen: Candidate, *, had_face: bool) -> str:
    centre = chosen.centre
    place = "" if centre is None else f" near x {centre.real:.0f}, y {centre.imag:.0f}"
    if chosen.kind == "face":
        return (
            f"The largest face shows no pulse, and may be a picture. Measured a smaller face{place}, which "
            "shows one. Choose a person with --face."
        )
    why = "No face with a steady pulse was found" if had_face else "No face was found"
    what = "the whole frame as skin" if chosen.kind == "frame" else f"a patch of skin{place}"
    return f"{why}. Measured {what}, since it shows a pulse. Choose a region with --roi or --mask."


# --- The score ---------------------------------------------------------------------------------------------


class Trust(NamedTuple):
    """How much of a pulse some traces show.

    Attributes:
        is_judged: Whether they were seen for a whole window.
        share: Of those windows, the ones with a trusted rate.
        confidence: The mean over those windows, with 0 where the rate is withheld.
        is_a_lamps: Whether the rhythm is too even for a heart's, in its timing or in its shape.
    """

    is_judged: bool = False
    share: float = 0.0
    confidence: float = 0.0
    is_a_lamps: bool = False


class Judge(NamedTuple):
    """Infers candidates under some assumptions, and leaves each inference in `batches`."""

    assumptions: Assumptions
    batches: Batches

    def trust_in(self, traces: Traces, *, may_be_a_lamp: bool) -> Trust:
        assumptions, (slowest_bpm, fastest_bpm) = self.assumptions, self.assumptions.band_bpm
        if fastest_bpm >= 30 * traces.fps:
            fastest_bpm = _FASTEST_SHARE * 30 * traces.fps
            if fastest_bpm < 2 * slowest_bpm:
                return Trust()
            assumptions = replace(assumptions, band_bpm=(slowest_bpm, fastest_bpm))
        if _seen_s(traces) < SHORTEST_S:
            return Trust()
        [(batch, row)] = self.batches.places([traces])
        inference = infer_traces(batch.signals, assumptions)
        table, (starts_s, window_s) = batch.own_table(inference, _SCHEDULE), _SCHEDULE.over(traces)
        cause, confidence = (on_host(x[row, : len(starts_s)]) for x in (table.cause, table.confidence))
        is_trusted, n_seen = cause == Cause.NONE, int((~np.isin(cause, (Cause.AWAY, Cause.FROZEN))).sum())
        if not n_seen:
            return Trust()
        trusted_s = starts_s[is_trusted] - traces.start_s
        is_a_lamps = may_be_a_lamp and (
            _is_clockwork(inference.posterior, row, trusted_s, window_s)
            or _is_sinusoid(inference.posterior, row)
        )
        return Trust(True, is_trusted.sum() / n_seen, confidence[is_trusted].sum() / n_seen, is_a_lamps)


@dataclass(frozen=True, eq=False)
class Subject:
    """A candidate, or the `part` of it that may be bare. It is judged only if that is needed, and only once.

    Attributes:
        is_asked_for: Whether it is measured unless something outscores it. Then any trusted window counts.
    """

    candidate: Candidate
    judge: Judge
    part: str | None = None
    is_asked_for: bool = False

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
    def trust(self) -> Trust:
        # With no face, there is often no background either, by which to rule out a lamp.
        return self.judge.trust_in(self.traces, may_be_a_lamp=self.candidate.kind != "face")

    @property
    def score(self) -> float:
        """The seconds of trusted pulse, times the `favour`; zero if noise or a lamp could have given them."""
        counts = (self.is_asked_for or self.is_clear) and not self.trust.is_a_lamps
        return self.highest_score * self.trust.confidence if counts else 0.0

    @property
    def highest_score(self) -> float:
        """What it would score if all of its windows were certain."""
        return self.favour * _seen_s(self.traces)

    @property
    def favour(self) -> float:
        """One for a whole face in colour. Anything else must be trusted for longer to score as much."""
        return _HANDICAP ** sum((self.part is not None, self.candidate.kind != "face", not self._has_colour))

    @property
    def is_clear(self) -> bool:
        return self.trust.share >= (_PART_SHARE if self.part else _CLEAR_SHARE)

    @property
    def is_clear_face_in_colour(self) -> bool:
        return self.candidate.kind == "face" and self._has_colour and self.is_clear

    @cached_property
    def _has_colour(self) -> bool:
        level = self.traces.colour.mean(-1)
        return bool((level.amax(1) - level.amin(1)).max() >= _GREY_LEVELS)


def _seen_s(traces: Traces) -> float:
    return int(traces.seen.sum()) / traces.fps


def _is_clockwork(posterior: Posterior, row: int, trusted_s: np.ndarray, window_s: float) -> bool:
    """Whether the beats in the windows that start at `trusted_s` are steadier than a heart's."""
    beats = BeatList.of([on_host(x[row]) for x in time_beats(posterior)], posterior.grid.true_step_s[row, 0])
    begun, ended = (np.searchsorted(edges_s, beats.time_s) for edges_s in (trusted_s, trusted_s + window_s))
    beats_s = beats.time_s[begun > ended]
    if len(beats_s) < 3:
        return False
    count = np.arange(len(beats_s))
    wander_s = np.std(beats_s - np.polyval(np.polyfit(count, beats_s, 1), count))
    return bool(wander_s < _LEAST_WANDER_S * min(np.ptp(beats_s) / _WANDER_OVER_S, 1))


def _is_sinusoid(posterior: Posterior, row: int) -> bool:
    """Whether the rhythm surely lacks a second harmonic. A pulse has one, as it rises fast."""
    lock = LockIn(posterior)
    (first, _), (second, by_chance) = lock.power(posterior.changes), lock.power(posterior.changes, 2)
    could_show = 2 * posterior.rate_hz < LOW_PASS_CYCLES[0] * posterior.fps
    lacks_it = could_show & (second + by_chance < _LEAST_HARMONIC**2 * first)
    return bool(mean_where(lacks_it.to(first.dtype), posterior.seen)[row] > 0.5)
