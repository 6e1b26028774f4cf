"""Clips with a known pulse, drawn from a portrait. The simulator shares no code with the estimators."""

from rppg_torch.simulate.camera import frames
from rppg_torch.simulate.clip import write_clip
from rppg_torch.simulate.dataset import CONDITIONS, write_dataset
from rppg_torch.simulate.physiology import Truth, truth
from rppg_torch.simulate.scene import Scene

__all__ = ["CONDITIONS", "Scene", "Truth", "frames", "truth", "write_clip", "write_dataset"]
