"""`Stream`: the pulse as it happens, one frame at a time."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np
import torch

from rppg_torch._files import PathLike
from rppg_torch.config import SHORTEST_S, Config
from rppg_torch.errors import UsageError
from rppg_torch.estimator import Batch, Estimator, Readout, Schedule
from rppg_torch.face import Recorder
from rppg_torch.inputs import Frame
from rppg_torch.traces import Traces
from rppg_torch.vitals import reasons

__all__ = ["Reading", "Stream"]

_MEMORY_WINDOWS = 2.5
_REFIT_S = 0.5
_SETTLING_S = 2.0  # past its first whole window, until which a stream is still starting
_ABSENCE_S = 1.0  # a rate outlives its face by this long
_FASTEST_SHARE = 0.9  # of the Nyquist frequency, which bounds the band when frames come slowly


@dataclass(frozen=True, eq=False)
class Reading:
    """What is known at one frame.

    Attributes:
        time_s: The frame's time.
        pulse: The waveform at this moment, predicted from the latest fit; `None` until there is one.
        rate_bpm: The mean beat rate over the preceding window, if it can be trusted.
        candidate_bpm: The best guess, trusted or not.
        low_bpm: With `high_bpm`, a 95 % interval.
        confidence: From 0 to 1.
        reason: Why there is no `rate_bpm`, and what to change.
        waveform_time_s: `(time,)`, the times of `waveform`.
        waveform: `(time,)`, the latest fit of the recent pulse; NaN where the face was not seen.
        box: The face's x, y, width and height in this frame, or `None` while it is away.
        polygons: `(region, corner, 2)`, each region's outline in this frame.
        region_weights: `(region,)`, each region's share of the pulse.
        irregular: Whether the beats of the preceding window keep to no regular rhythm, as in `Window`.
    """

    time_s: float
    pulse: float | None = None
    rate_bpm: float | None = None
    candidate_bpm: float | None = None
    low_bpm: float | None = None
    high_bpm: float | None = None
    confidence: float = 0.0
    reason: str | None = None
    waveform_time_s: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    waveform: np.ndarray = field(default_factory=lambda: np.zeros(0), repr=False)
    box: tuple[float, float, float, float] | None = None
    polygons: np.ndarray | None = field(default=None, repr=False)
    region_weights: np.ndarray | None = field(default=None, repr=False)
    irregular: bool = False


class Stream:
    """Measures the largest face of a live video. It is causal, and its memory is constant.

    Every frame is tracked and pooled as `fit` does it. Twice a second the last 25 s are fitted again.

    Args:
        method: Any method's name, by default `joint`. `kalman` is the light alternative.
        config: A `Config` or its YAML file.
        roi: What to measure in place of a face: `(x, y, width, height)`, or `frame` for all of it.
    """

    def __init__(
        self,
        method: str | None = None,
        *,
        config: Config | PathLike | None = None,
        roi: Sequence[float] | str | None = None,
    ) -> None:
        self._config = Config.of(config).updated(method=method)
        self._estimator = Estimator(self._config)
        self._recorder = Recorder(
            self._estimator.regions,
            options=self._config.regions_options,
            roi=roi,
            keep_s=_MEMORY_WINDOWS * self._config.window_s,
        )
        self._fitted = Reading(-math.inf, reason=reasons.WARMING_UP)
        self._latest_s = self._seen_s = -math.inf

    def push(self, frame: np.ndarray, time_s: float) -> Reading:
        """Take the next frame.

        Args:
            frame: `(height, width, 3)` RGB or `(height, width)` grey; uint8, uint16 or floats from 0 to 1.
            time_s: When it was captured, in seconds on any clock. Times must not go back.
        """
        if time_s < self._latest_s:
            raise UsageError(f"Frames must come in order, but {time_s} s follows {self._latest_s} s.")
        self._recorder.push(Frame.from_array(frame, time_s))
        self._latest_s = time_s
        outline = next(iter(self._recorder.outlines()), None)
        if outline is None:
            if time_s - self._seen_s > _ABSENCE_S:
                self._fitted = Reading(-math.inf, reason=reasons.FACE_AWAY)
            return replace(self._fitted, time_s=time_s)
        self._seen_s = time_s
        if time_s - self._fitted.time_s >= _REFIT_S:
            self._fitted = self._refit(self._recorder.traces()[0], time_s)
        pulse = _predict(self._fitted, time_s)
        return replace(self._fitted, time_s=time_s, pulse=pulse, box=outline.box, polygons=outline.polygons)

    @torch.no_grad()
    def _refit(self, traces: Traces, time_s: float) -> Reading:
        seen_at_s = traces.time_s[traces.seen]
        if len(seen_at_s) < SHORTEST_S * traces.fps:
            return Reading(time_s, reason=reasons.WARMING_UP)
        traces = traces.segment(float(seen_at_s[0]))
        estimator = self._estimator_for(traces.fps)
        if estimator is None:
            return Reading(time_s, reason=reasons.TOO_FEW_FRAMES)
        latest = Schedule(self._config.window_s, hop_s=None)
        readout = Readout(estimator(Batch([traces], estimator.anchor), latest), 0)
        [window], pulse = readout.windows(), readout.pulse()
        is_starting = traces.duration_s < self._config.window_s + _SETTLING_S
        return Reading(
            time_s=time_s,
            rate_bpm=window.rate_bpm,
            candidate_bpm=window.candidate_bpm,
            low_bpm=window.low_bpm,
            high_bpm=window.high_bpm,
            confidence=window.confidence,
            reason=window.reason and reasons.while_live(window.reason, is_starting=is_starting),
            waveform_time_s=pulse.time_s,
            waveform=pulse.value,
            region_weights=readout.diagnostics().region_weights,
            irregular=window.irregular,
        )

    def _estimator_for(self, fps: float) -> Estimator | None:
        """The estimator, with a narrower band while a slow link drops frames."""
        slowest_bpm, fastest_bpm = self._config.band_bpm
        if fastest_bpm <= (limit_bpm := _FASTEST_SHARE * 30 * fps):
            return self._estimator
        if limit_bpm < 3 * slowest_bpm:
            return None
        return Estimator(self._config.updated(band_bpm=(slowest_bpm, limit_bpm)))


def _predict(fitted: Reading, time_s: float) -> float | None:
    """The waveform's value a whole number of beats before `time_s`, where the fit knows it."""
    if fitted.candidate_bpm is None:
        return None
    period_s = 60 / fitted.candidate_bpm
    earlier_s = time_s - period_s * max(0, math.ceil((time_s - fitted.waveform_time_s[-1]) / period_s))
    value = float(np.interp(earlier_s, fitted.waveform_time_s, fitted.waveform))
    return value if math.isfinite(value) else None
