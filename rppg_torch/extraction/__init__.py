"""From any input to the `Traces` of all that could be its subject. It runs no estimator."""

from rppg_torch.extraction.reading import Progress, find_candidates
from rppg_torch.extraction.records import Candidates, Extraction

__all__ = ["Candidates", "Extraction", "Progress", "find_candidates"]
