"""From any input to the `Traces` of all that could be its subject. It runs no estimator."""

from rppg_torch.extraction.reading import Progress
from rppg_torch.extraction.records import Extraction

__all__ = ["Extraction", "Progress"]
