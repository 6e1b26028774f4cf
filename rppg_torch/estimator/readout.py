"""From a row of `Findings` to what a person reads: windows with their reasons, beats and vitals."""

import math
from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch

from rppg_torch.config import SHORTEST_S
from rppg_torch.estimator.batch import Batches
from rppg_torch.estimator.path import Estimator, Findings
from rppg_torch.result import Diagnostics, FaceResult, Pulse, Variability, Window
from rppg_torch.signals import on_host
from rppg_torch.traces import Traces
from rppg_torch.vitals import reasons
from rppg_torch.vitals.beats import BeatList
from rppg_torch.vitals.breathing import measure_breathing
from rppg_torch.vitals.confidence import Cause
from rppg_torch.vitals.maps import map_pulse
from rppg_torch.vitals.records import Maps, VitalInputs
from rppg_torch.vitals.variability import judged_variability

_DRAWN = ("picture", "polygons", "absence", "strip", "strip_time_s")


def results_of(
    estimator: Estimator, recordings: Sequence[Traces], batches: Batches | None = None
) -> list[FaceResult]:
    """Each recording's whole result. One that is too short for a rate says so."""
    long_enough = [traces for traces in recordings if traces.duration_s >= SHORTEST_S]
    readouts = dict(zip(long_enough, read_out(estimator, long_enough, batches), strict=True))
    return [readouts[traces].result() if traces in readouts else too_short(traces) for traces in recordings]


@torch.no_grad()
def read_out(
    estimator: Estimator, recordings: Sequence[Traces], batches: Batches | None = None
) -> list["Readout"]:
    """Take recordings along the path. Those that are in `batches` already are not inferred again."""
    places = (batches or Batches(estimator.anchor)).places(recordings)
    findings = {batch: estimator(batch) for batch in dict.fromkeys(batch for batch, _ in places)}
    return [Readout(findings[batch], row) for batch, row in places]


class Readout:
    """One recording's row of some `Findings`, on the host. Each part is worked out when it is asked for.

    Attributes:
        traces: The recording.
        time_s: `(time,)`, its clock.
        starts_s: `(window,)`, the starts of its windows on that clock.
        ends_s: Likewise, their ends.
        table: Its row of each column of the `WindowTable`, by name.
    """

    def __init__(self, findings: Findings, row: int) -> None:
        self.findings, self.row = findings, row
        self.traces = findings.batch.recordings[row]
        self.time_s = on_host(self.traces.time_s)
        starts_s, window_s = findings.schedule.over(self.traces)
        self.starts_s, self.ends_s = starts_s.round(6), (starts_s + window_s).round(6)
        self.table = {
            name: findings.row_of(column, row)[: len(starts_s)]
            for name, column in findings.table._asdict().items()
        }
        self._is_rated = self.table["cause"] == Cause.NONE

    def result(self) -> FaceResult:
        """All that is known of the recording."""
        listed, first_s = self._beats.where(self._is_listed), self.time_s[0]
        rates_bpm = self.table["candidate_bpm"][self._is_rated]
        fps, green = self.traces.fps, self._skin_colour[len(self._skin_colour) // 2]
        motion = None if self.traces.motion is None else on_host(self.traces.motion)
        if self.loop_s is None:
            per_min, why_not = measure_breathing(
                self._pulse, fps, green=green, motion=motion, beats=listed, is_trusted=self._is_trusted
            )
        else:
            per_min, why_not = None, reasons.NO_LOOPED_VITALS
        return FaceResult(
            rate_bpm=float(rates_bpm.mean(dtype=float)) if len(rates_bpm) else None,
            reason=None if len(rates_bpm) else reasons.main_reason(self.reasons),
            windows=self.windows(),
            pulse=self.pulse(),
            beats_s=self.beats_s.tolist(),
            beats_sd_s=listed.time_sd_s.tolist(),
            beat_heights=listed.height.tolist(),
            beat_heights_sd=listed.height_sd.tolist(),
            variability=self.variability(),
            breathing_per_min=per_min,
            breathing_reason=why_not,
            loop_s=self.loop_s,
            maps=self.maps(listed.time_s),
            diagnostics=self.diagnostics(),
            _vital_inputs=VitalInputs(self._beats.later_by(first_s), fps, green, motion),
        )

    def windows(self) -> list[Window]:
        columns = [
            self.table[name] for name in ("candidate_bpm", "low_bpm", "high_bpm", "confidence", "irregular")
        ]
        rows = zip(*(column.tolist() for column in (self.starts_s, self.ends_s, *columns)), strict=True)
        windows = []
        for (start_s, end_s, bpm, low, high, confidence, irregular), reason in zip(
            rows, self.reasons, strict=True
        ):
            reported = {} if reason else {"rate_bpm": bpm, "low_bpm": low, "high_bpm": high}
            always = {"confidence": confidence, "reason": reason, "irregular": irregular}
            windows.append(
                Window(start_s, end_s, candidate_bpm=None if math.isnan(bpm) else bpm, **always, **reported)
            )
        return windows

    @cached_property
    def reasons(self) -> list[str | None]:
        """Why each window's rate is withheld; `None` where it is given."""
        causes = self.table["cause"].tolist()
        return [None if cause == Cause.NONE else reasons.WITHHELD[cause].recorded for cause in causes]

    def pulse(self) -> Pulse:
        return Pulse(self.time_s, np.where(self._seen, self._pulse, np.nan))

    @property
    def beats_s(self) -> np.ndarray:
        """The times of the beats in trusted windows."""
        return self.time_s[0] + self._beats.time_s[self._is_listed]

    def variability(self) -> Variability:
        return judged_variability(
            self._beats.later_by(self.time_s[0]),
            self._is_listed,
            is_rated=self._is_rated,
            is_irregular=self.table["irregular"],
            is_loop=self.loop_s is not None,
        )

    @property
    def loop_s(self) -> float | None:
        return self.findings.batch.loops_s[self.row]

    def maps(self, beats_s: np.ndarray) -> Maps | None:
        return map_pulse(self.traces, beats_s, self._is_trusted, self.findings.band_bpm)

    def diagnostics(self) -> Diagnostics:
        """What the report draws."""
        estimate, inference, row = self.findings.estimate, self.findings.inference, self.row
        factor, weights, motion = inference.observation.factor, estimate.region_weights, estimate.motion_noise
        middles_s = self.time_s[:-1:factor] + factor / 2 / self.traces.fps
        white = torch.where(inference.posterior.precision[row] > 0, inference.posterior.white[row], torch.nan)
        return Diagnostics(
            **{name: on_host(x) for name in _DRAWN if (x := getattr(self.traces, name)) is not None},
            region_weights=None if weights is None else on_host(weights[row]),
            motion_noise=None if motion is None else on_host(motion[row, : len(self.time_s)]),
            history={name: on_host(values[row]) for name, values in estimate.history.items()},
            observed=Pulse(middles_s, on_host(white[: len(middles_s)])),
        )

    @cached_property
    def _pulse(self) -> np.ndarray:
        return self.findings.row_of(self.findings.estimate.pulse, self.row)[: len(self.time_s)]

    @cached_property
    def _seen(self) -> np.ndarray:
        return self.findings.row_of(self.findings.batch.signals.seen, self.row)[: len(self.time_s)]

    @cached_property
    def _skin_colour(self) -> np.ndarray:
        """`(channel, time)`, the mean over the regions."""
        weight = on_host(self.traces.weight)[:, None] * on_host(self.traces.valid)
        total = np.einsum("rt,rct->ct", weight, np.nan_to_num(on_host(self.traces.colour)))
        return total / np.maximum(weight.sum(0), 1e-12)

    @cached_property
    def _is_trusted(self) -> np.ndarray:
        """`(time,)`, the samples that were seen, and lie in a window with a rate."""
        begun, ended = (
            np.searchsorted(edges_s[self._is_rated], self.time_s, "right")
            for edges_s in (self.starts_s, self.ends_s)
        )
        return (begun > ended) & self._seen

    @cached_property
    def _beats(self) -> BeatList:
        """All that were seen, in seconds from the first sample."""
        step_s = (self.findings.posterior or self.findings.inference.posterior).grid.true_step_s[self.row, 0]
        beats = BeatList.of(
            [self.findings.row_of(column, self.row) for column in self.findings.beats], step_s
        )
        return beats.where(beats.is_within(self._seen, self.traces.fps))

    @cached_property
    def _is_listed(self) -> np.ndarray:
        return self._beats.is_within(self._is_trusted, self.traces.fps)


def too_short(traces: Traces) -> FaceResult:
    """The result of a recording that is too short for a rate."""
    pulse, reason = Pulse(on_host(traces.time_s), np.full(len(traces.time_s), np.nan)), reasons.TOO_SHORT
    return FaceResult(
        None, reason, [], pulse, variability=Variability(reason=reason), breathing_reason=reason
    )
