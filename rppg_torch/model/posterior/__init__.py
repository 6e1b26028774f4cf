"""Stage 3 of the joint model: the posterior over the pulse's phase and rate, given one noisy signal."""

from rppg_torch.model.posterior.heart import Heart
from rppg_torch.model.posterior.record import Posterior
from rppg_torch.model.posterior.single import expected_slope, infer, log_evidence

__all__ = ["Heart", "Posterior", "expected_slope", "infer", "log_evidence"]
