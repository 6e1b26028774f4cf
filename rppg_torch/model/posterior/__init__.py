"""The posterior over the pulse's phase and rate, given one noisy signal."""

from rppg_torch.model.posterior.heart import Heart
from rppg_torch.model.posterior.inference import Posterior, expected_slope, infer, log_evidence

__all__ = ["Heart", "Posterior", "expected_slope", "infer", "log_evidence"]
