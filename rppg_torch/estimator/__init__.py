"""From `Traces` to results: a method and a reader, run on a batch."""

from rppg_torch.estimator.core import Estimator

__all__ = ["Estimator"]
