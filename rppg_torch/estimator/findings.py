"""What the device found for a batch, and its one journey to the host."""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rppg_torch._batch import on_host
from rppg_torch.estimator.summary import summarise
from rppg_torch.model.joint.inference import Inference
from rppg_torch.model.posterior.record import Posterior
from rppg_torch.result import Diagnostics, FaceResult, Pulse
from rppg_torch.signals import Estimate, Signals, green_of, shares
from rppg_torch.traces import Traces
from rppg_torch.vitals.beats import beat_phase
from rppg_torch.vitals.readers._schedule import Timing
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
        verdicts: From `Assessment.judge`.
    """

    estimate: Estimate
    inference: Inference
    series: Tensor
    verdicts: Verdicts

    @classmethod
    def of(
        cls, signals: Signals, estimate: Estimate, inference: Inference, timer: Posterior, verdicts: Verdicts
    ) -> "Findings":
        """`timer` is the posterior by which the beats are timed."""
        pulse, data = estimate.pulse, inference.posterior
        step = torch.arange(pulse.shape[-1], device=pulse.device) // round(data.step_s * signals.fps)
        snr_hz = data.snr_hz[:, step.clamp(max=data.snr_hz.shape[-1] - 1)]
        skin = shares(signals.weight[..., None] * signals.valid, 1)
        green = (green_of(signals.colour)[:, :, 0] * skin).sum(1)
        series = [pulse, signals.seen, beat_phase(pulse, timer, signals.fps), snr_hz, green]
        return cls(estimate, inference, torch.stack(series, 1), verdicts)

    def results(self, group: Sequence[Traces], timings: Sequence[Timing], *, brief: bool) -> list[FaceResult]:
        """Wait for the device, and part what it found by recording."""
        faces, by_recording = [], zip(*map(on_host, self.verdicts), strict=True)
        for traces, timing, rows, verdicts in zip(
            group, timings, on_host(self.series), by_recording, strict=True
        ):
            pulse, seen, *others = rows[:, : len(traces.time_s)]
            faces.append(summarise(traces, Series(pulse, seen > 0, *others), verdicts, *timing, brief=brief))
        if brief:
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
