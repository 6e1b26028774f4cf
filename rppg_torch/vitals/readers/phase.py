"""Read a window's rate as the advance of the pulse's phase."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from rppg_torch._batch import Spans
from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.beats.search import BeatModel
from rppg_torch.model.beats.weighing import with_single_beats
from rppg_torch.model.count import Count
from rppg_torch.model.joint import counted_rate_bpm
from rppg_torch.model.likelihood import PulseShape, noise_band_hz, whiten
from rppg_torch.model.observation import slowing, sum_within_band
from rppg_torch.model.posterior import HiddenChain, Posterior
from rppg_torch.model.prior import Heart, Prior
from rppg_torch.signals import Estimate
from rppg_torch.vitals.readers._base import Reader, cut_windows, unless_flat
from rppg_torch.vitals.readers._schedule import Schedule


class Phase(Reader):
    """The cycles in a window over the time that they take: its mean beat rate.

    A spectral peak is another quantity. Breathing modulates the rate, and the peak of a short window
    follows whichever rate was strongest. The first and the last beat lie anywhere within a cycle of the
    window's ends, so those two cycles fade in and out.
    """

    source = "This project"

    def forward(self, pulse: Tensor, fps: float, *, start_s: Tensor, window_s: float) -> Tensor:
        check_band(self.band_bpm, fps)
        rows = pulse.reshape(-1, pulse.shape[-1])
        starts_s, length_s = start_s.to(rows).expand(len(rows), -1), rows.new_full((1, 1), window_s)
        count = Count.of(infer_pulse(rows, fps, self.band_bpm), Spans(starts_s, length_s, window_s))
        rate_bpm = count.within(self.band_bpm).reshape(*pulse.shape[:-1], len(start_s))
        return unless_flat(rate_bpm, cut_windows(pulse, fps, start_s, window_s))

    def _read_group(self, estimate: Estimate, schedule: Schedule) -> tuple[Tensor, Posterior | None]:
        """A method's own posterior is counted as it is. Any other pulse goes through the same inference."""
        batch = schedule.batch
        posterior = estimate.posterior or infer_pulse(estimate.pulse, batch.signals.fps, self.band_bpm)
        fps, stretch = batch.signals.fps, batch.stretch[:, None]
        return counted_rate_bpm(posterior, estimate.pulse, fps, schedule.spans, stretch), posterior


def infer_pulse(pulse: Tensor, fps: float, band_bpm: tuple[float, float]) -> Posterior:
    """The posterior of any `(batch, time)` waveform, which is zero where nothing was seen."""
    changes, seen, slow_fps = _observed(pulse, fps, band_bpm)
    prior = Prior.of(seen, slow_fps, band_bpm, Heart())
    chain = HiddenChain.of(changes, torch.ones_like(seen), seen, prior, PulseShape(), is_filtered=True)
    return with_single_beats(chain.posterior(), seen, Heart(), BeatModel())


def with_signal_of(pulse: Tensor, fps: float, posterior: Posterior) -> Posterior:
    """The phase of `posterior`, with the signal that `infer_pulse` would give to another pulse."""
    changes, seen, slow_fps = _observed(pulse, fps, posterior.prior.band_bpm)
    noise_hz = noise_band_hz(posterior.prior.band_bpm, slow_fps, is_filtered=True)
    white, precision, _ = whiten(
        changes, torch.ones_like(seen), seen, slow_fps, noise_hz, PulseShape.burst_share
    )
    return replace(posterior, changes=changes * (seen > 0), white=white, precision=precision)


def _observed(pulse: Tensor, fps: float, band_bpm: tuple[float, float]) -> tuple[Tensor, Tensor, float]:
    """The changes on the model's clock, the share of each that was seen, and that clock's rate."""
    seen, factor = is_seen(pulse), slowing(fps, band_bpm)
    both_seen = seen[:, 1:] * seen[:, :-1]
    changes = sum_within_band(pulse.diff() * both_seen, fps, band_bpm).diff()
    return changes, in_steps(both_seen, factor).mean(-1), fps / factor


def is_seen(pulse: Tensor) -> Tensor:
    """One where `(batch, time)` has data, and otherwise zero. A zero or two between other values are data."""
    return -max_pool1d(-max_pool1d((pulse != 0).to(pulse.dtype)[:, None], 3, 1, 1), 3, 1, 1)[:, 0]
