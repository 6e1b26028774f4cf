"""Read video, folders of frames, arrays and text tables, with their true times."""

from rppg_torch.inputs.frame import Frame

__all__ = ["Frame"]
