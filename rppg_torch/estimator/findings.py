"""What the device found for a batch, and its one journey to the host."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rppg_torch._batch import nominal_fps, on_host
from rppg_torch.estimator.summary import summarise
from rppg_torch.model.beats.timing import TimedBeats, time_beats
from rppg_torch.model.inference import Inference
from rppg_torch.model.posterior import Posterior
from rppg_torch.result import Diagnostics, FaceResult, Pulse
from rppg_torch.signals import Estimate, Signals, green_of, shares
from rppg_torch.traces import Traces
from rppg_torch.vitals.beats import BeatList
from rppg_torch.vitals.readers._schedule import Timing
from rppg_torch.vitals.readers.phase import with_signal_of
from rppg_torch.vitals.series import Series
from rppg_torch.vitals.windows import Verdicts

_DRAWN = ("picture", "polygons", "absence", "strip", "strip_time_s")


@dataclass(frozen=True, eq=False)
class Findings:
    """Tensors on the device.

    Attributes:
        estimate: The method's.
        inference: What the traces say, whatever the method.
        series: `(batch, series, time)`, the fields of `Series`.
        beats: Those of the method's pulse.
        step_s: The time of one of their steps, on the batch's clock.
        verdicts: From `Assessment.judge`.
    """

    estimate: Estimate
    inference: Inference
    series: Tensor
    beats: TimedBeats
    step_s: float
    verdicts: Verdicts

    @classmethod
    def of(
        cls,
        signals: Signals,
        estimate: Estimate,
        inference: Inference,
        own: Posterior | None,
        verdicts: Verdicts,
    ) -> "Findings":
        """`own` is the posterior of the method's pulse, if it has one. Otherwise the traces' says when its
        beats are due.
        """
        pulse = estimate.pulse
        timer = own or with_signal_of(pulse, signals.fps, inference.posterior)
        skin = shares(signals.weight[..., None] * signals.valid, 1)
        green = (green_of(signals.colour)[:, :, 0] * skin).sum(1)
        beats = time_beats(timer)
        series = torch.stack([pulse, signals.seen, green], 1)
        return cls(estimate, inference, series, beats, timer.step_s, verdicts)

    def results(
        self,
        group: Sequence[Traces],
        timings: Sequence[Timing],
        loops_s: Sequence[float | None],
        *,
        brief: bool,
        diagnosed: bool,
    ) -> list[FaceResult]:
        """Wait for the device, and part what it found by recording. `loops_s` are their `loop_s`."""
        series, faces, band_bpm = on_host(self.series), [], self.inference.assumptions.band_bpm
        verdicts, beats = list(map(on_host, self.verdicts)), list(map(on_host, self.beats))
        for row, (traces, timing, loop_s) in enumerate(zip(group, timings, loops_s, strict=True)):
            pulse, seen, green = series[row, :, : len(traces.time_s)]
            stretch = traces.fps / nominal_fps(traces)
            its_beats = BeatList.of([column[row] for column in beats], self.step_s, stretch)
            its_series, its_verdicts = Series(pulse, seen > 0, green), [column[row] for column in verdicts]
            faces.append(
                summarise(
                    traces,
                    its_series,
                    its_beats,
                    its_verdicts,
                    *timing,
                    band_bpm=band_bpm,
                    loop_s=loop_s,
                    brief=brief,
                )
            )
        if not diagnosed:
            return faces
        pairs = zip(faces, self._diagnostics(group), strict=True)
        return [replace(face, diagnostics=diagnostics) for face, diagnostics in pairs]

    def _diagnostics(self, group: Sequence[Traces]) -> Iterator[Diagnostics]:
        estimate, data, factor = self.estimate, self.inference.posterior, self.inference.observation.factor
        white = np.where(on_host(data.precision) > 0, on_host(data.white), np.nan)
        weights, motion = (
            None if x is None else on_host(x) for x in (estimate.region_weights, estimate.motion_noise)
        )
        history = {name: on_host(values) for name, values in estimate.history.items()}
        for index, traces in enumerate(group):
            middles_s = on_host(traces.time_s)[:-1:factor] + factor / 2 / traces.fps
            yield Diagnostics(
                **{name: on_host(x) for name in _DRAWN if (x := getattr(traces, name)) is not None},
                region_weights=None if weights is None else weights[index],
                motion_noise=None if motion is None else motion[index, : len(traces.time_s)],
                history={name: values[index] for name, values in history.items()},
                observed=Pulse(middles_s, white[index, : len(middles_s)]),
            )
