"""List the recordings of a dataset, and read their contact references."""

from rppg_torch.datasets.discovery import LAYOUTS, find_recordings
from rppg_torch.datasets.recording import Recording
from rppg_torch.datasets.reference import Reference

__all__ = ["LAYOUTS", "Recording", "Reference", "find_recordings"]
