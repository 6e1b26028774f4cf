"""The table of front ends: the ways to divide a face into regions and pool them."""

from rppg_torch.face.front_ends._base import FrontEnd
from rppg_torch.face.front_ends.cells import FaceBox, Forehead, Grid

__all__ = ["FRONT_ENDS", "FrontEnd"]

FRONT_ENDS: dict[str, type[FrontEnd]] = {
    "grid": Grid,
    "forehead": Forehead,
    "box": FaceBox,
}
