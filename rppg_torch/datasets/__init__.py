"""List the recordings of a dataset, read their contact references, and cut them into clips and segments."""

from rppg_torch.datasets.clips import Clips
from rppg_torch.datasets.discovery import find_recordings
from rppg_torch.datasets.layouts import LAYOUTS
from rppg_torch.datasets.recording import Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.datasets.segments import Segments

__all__ = ["LAYOUTS", "Clips", "Recording", "Reference", "Segments", "find_recordings"]
