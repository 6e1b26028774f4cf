"""`JointFit`: what the joint model found, stage by stage."""

from dataclasses import dataclass, replace

import torch
from numpy.typing import ArrayLike
from torch import Tensor

from rppg_torch._batch import Spans
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.errors import UsageError
from rppg_torch.model.combination.noise import Combination
from rppg_torch.model.joint.inference import Inference
from rppg_torch.model.posterior.count import Count
from rppg_torch.model.posterior.record import Posterior
from rppg_torch.model.solvers.fitting import Fit
from rppg_torch.model.waveform.state import JointState
from rppg_torch.signals import Estimate, full_precision


@dataclass(frozen=True, eq=False)
class JointFit(Fit[JointState]):
    """A `Fit` with the posterior that the heart rate is read from.

    Attributes:
        posterior: Over phase and rate, on the input's clock, with the effect of every term.
        inference: Not public: the first stages, from before any waveform was fitted.
        combination: Not public: the signal that gave the posterior.
    """

    inference: Inference
    posterior: Posterior
    combination: Combination

    @property
    def region_weights(self) -> Tensor:
        """`(batch, region)`, each region's share of the pulse in the signal that gave the rate."""
        return self.combination.region_weights

    @full_precision()
    def rate_bpm(self, start_s: Tensor | ArrayLike, window_s: float = 10.0) -> Tensor:
        """The mean heart rate of each window: the `candidate_bpm` of `rppg_torch.fit`, with gradients.

        Args:
            start_s: The windows' starts, from the first sample: a number, `(window,)` or `(batch, window)`.
            window_s: The length of every window.

        Returns:
            `(batch, window)`, NaN where a window has no data that change. It lies within the band, unless
            clear single beats were counted below it.
        """
        spans = self._spans(start_s, window_s)
        fps = self.posterior.fps * self.inference.observation.factor
        return counted_rate_bpm(self.posterior, self.pulse, fps, spans)

    def to_estimate(self, fps: float) -> Estimate:
        return replace(super().to_estimate(fps), inference=self.inference, posterior=self.posterior)

    def _spans(self, start_s: Tensor | ArrayLike, window_s: float) -> Spans:
        starts_s = torch.atleast_2d(to_tensor(start_s, self.pulse.device, self.pulse.dtype))
        n_items = len(self.pulse)
        if starts_s.ndim > 2 or len(starts_s) not in (1, n_items):
            raise UsageError(
                f"start_s must be (window,) or ({n_items}, window); got {tuple(starts_s.shape)}."
            )
        if not 0 < window_s < float("inf"):
            raise UsageError(f"window_s must be a positive number of seconds; got {window_s!r}.")
        return Spans(starts_s.expand(n_items, -1), starts_s.new_full((1, 1), window_s), window_s)


def counted_rate_bpm(
    posterior: Posterior, pulse: Tensor, fps: float, spans: Spans, stretch: Tensor | float = 1.0
) -> Tensor:
    """Each window's rate by the posterior of a `(batch, time)` pulse; NaN where that pulse is flat."""
    count = Count.of(posterior, spans)
    has_rate = count.has_data & (spans.total(pulse.diff() != 0, fps) > 0)
    return torch.where(has_rate, count.within(posterior.prior.band_bpm, stretch), torch.nan)
