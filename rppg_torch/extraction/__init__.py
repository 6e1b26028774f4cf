"""From any input to `Traces`: the video stage of `fit`."""

from rppg_torch.extraction.core import extract, extract_faces
from rppg_torch.extraction.record import Extraction, Progress

__all__ = ["Extraction", "Progress", "extract", "extract_faces"]
