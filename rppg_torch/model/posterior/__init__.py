"""The posterior over the pulse's phase and rate, given one noisy signal."""

from rppg_torch.model.posterior.heart import Heart
from rppg_torch.model.posterior.inference import Posterior, infer, log_evidence

__all__ = ["Heart", "Posterior", "infer", "log_evidence"]
