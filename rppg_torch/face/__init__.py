"""Find faces, follow them, and pool their skin into traces."""

from rppg_torch.face.detectors import DETECTORS, Detection
from rppg_torch.face.front_ends import FRONT_ENDS, FrontEnd
from rppg_torch.face.pose import Box, Patch, Pose
from rppg_torch.face.recorder import Outline, Recorder
from rppg_torch.face.tracking import track

__all__ = [
    "DETECTORS",
    "FRONT_ENDS",
    "Box",
    "Detection",
    "FrontEnd",
    "Outline",
    "Patch",
    "Pose",
    "Recorder",
    "track",
]
