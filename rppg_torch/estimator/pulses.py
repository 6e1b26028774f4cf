"""The path for a pulse that the user already has: no method runs, and its own posterior judges it."""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
import torch
from torch import Tensor

from rppg_torch.estimator.batch import Batch, Batches, Schedule
from rppg_torch.estimator.path import Findings
from rppg_torch.estimator.readout import Readout
from rppg_torch.result import Diagnostics
from rppg_torch.signals import Estimate, full_precision
from rppg_torch.traces import Traces
from rppg_torch.vitals import reasons
from rppg_torch.vitals.bare_pulse import judge_pulse
from rppg_torch.vitals.confidence import Cause, WindowTable
from rppg_torch.vitals.readers import Phase

_FLAT_S = 2.0  # a signal that stands still for longer than the slowest beat is a sensor that has stopped


def as_traces(pulse: np.ndarray, fps: float) -> Traces:
    """A `(time,)` waveform as one channel, with a median of 0 and a variance of 1. NaN marks a gap.

    Nothing treats it as a colour. It is standardised in float64, so its unit leaves no trace.
    """
    pulse = np.where(np.isfinite(pulse), pulse, np.nan).astype(float)
    run = np.cumsum(np.diff(pulse, prepend=np.nan) != 0)
    pulse[np.bincount(run)[run] > _FLAT_S * fps] = np.nan
    if np.isfinite(pulse).any():
        pulse -= np.nanmedian(pulse)
        pulse /= np.nanmax(np.abs(pulse)) or 1.0  # or its square might overflow
        pulse /= np.nanstd(pulse) or 1.0
    return Traces.from_colour(pulse[None].astype(np.float32), fps=fps)


@torch.no_grad()
def findings_of(
    pulses: Sequence[Traces], band_bpm: tuple[float, float], schedule: Schedule, like: Tensor
) -> list[tuple[Findings, int]]:
    """For each of some `as_traces`, the findings of its batch and its row, on the device of `like`."""

    def read(batch: Batch) -> Findings:
        return PulseFindings.read(batch, Estimate(batch.signals.colour[:, 0, 0]), reader, schedule)

    reader, places = Phase(band_bpm=band_bpm), Batches(like).places(pulses)
    findings = {batch: read(batch) for batch in dict.fromkeys(batch for batch, _ in places)}
    return [(findings[batch], row) for batch, row in places]


class PulseFindings(Findings):
    """The pulse's own posterior judges it, since there are no traces to ask."""

    @cached_property
    @torch.no_grad()
    @full_precision()
    def table(self) -> WindowTable:
        assert self.posterior is not None
        return judge_pulse(self.batch.signals, self.posterior, self.spans, self.candidate_bpm)


class PulseReadout(Readout):
    """It has no regions to map, and its reasons do not speak of a camera."""

    @cached_property
    def reasons(self) -> list[str | None]:
        return [reasons.OF_A_BARE_PULSE.get(Cause(cause)) for cause in self.table["cause"].tolist()]

    def maps(self, beats_s: np.ndarray) -> None:
        return None

    def diagnostics(self) -> Diagnostics:
        return Diagnostics()
