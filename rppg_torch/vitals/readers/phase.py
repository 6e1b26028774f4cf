"""Read a window's rate as the advance of the pulse's phase."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from rppg_torch.dsp.ragged import Ragged, Spans
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.beats.search import BeatModel
from rppg_torch.model.beats.weighing import with_single_beats
from rppg_torch.model.count import counted_rate_bpm
from rppg_torch.model.likelihood import PulseShape, noise_band_hz, whiten
from rppg_torch.model.observation import slowing, sum_within_band
from rppg_torch.model.posterior import HiddenChain, Posterior
from rppg_torch.model.prior import Heart, Prior
from rppg_torch.signals import whole_clock
from rppg_torch.vitals.readers.base import Reader, unless_flat


class Phase(Reader):
    """The cycles in a window over the time that they take: its mean beat rate.

    A spectral peak is another quantity. Breathing modulates the rate, and the peak of a short window
    follows whichever rate was strongest. The first and the last beat lie anywhere within a cycle of the
    window's ends, so those two cycles fade in and out.
    """

    source = "This project"

    def read(
        self, pulse: Ragged, spans: Spans, posterior: Posterior | None = None
    ) -> tuple[Tensor, Posterior | None]:
        """A method's own posterior is counted as it is. Any other pulse goes through the same inference."""
        if posterior is None:
            fps, stretch = whole_clock(pulse.fps.ravel().tolist())
            posterior = infer_pulse(pulse.values, fps, self.band_bpm, stretch)
        return unless_flat(counted_rate_bpm(posterior, pulse.values, spans), pulse, spans), posterior


def infer_pulse(
    pulse: Tensor, fps: float, band_bpm: tuple[float, float], stretch: tuple[float, ...] | None = None
) -> Posterior:
    """The posterior of any `(batch, time)` waveform, which is zero where nothing was seen."""
    changes, seen, slow_fps = _observed(pulse, fps, band_bpm)
    prior = Prior.of(seen, slow_fps, band_bpm, Heart(), stretch=stretch)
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
