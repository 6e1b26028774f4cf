"""Clips with a known pulse, drawn from a portrait. The simulator shares no code with the estimators."""

from rppg_torch.simulate.camera import frames
from rppg_torch.simulate.files import write_clip
from rppg_torch.simulate.physiology import Truth, truth
from rppg_torch.simulate.scene import Scene

__all__ = ["Scene", "Truth", "frames", "truth", "write_clip"]
