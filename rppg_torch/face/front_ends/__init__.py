"""The table of front ends: the ways to divide a face into regions and pool them."""

from rppg_torch.face.front_ends._base import FrontEnd
from rppg_torch.face.front_ends.cells import FaceBox, Forehead, Grid
from rppg_torch.face.front_ends.changes import Changes
from rppg_torch.face.front_ends.crop import Crop
from rppg_torch.face.front_ends.planar import Planar
from rppg_torch.face.front_ends.segment import Segment
from rppg_torch.face.front_ends.skin import SkinBayes, SkinKMeans, SkinRange

__all__ = ["FRONT_ENDS", "FrontEnd"]

FRONT_ENDS: dict[str, type[FrontEnd]] = {
    "changes": Changes,
    "grid": Grid,
    "forehead": Forehead,
    "planar": Planar,
    "segment": Segment,
    "box": FaceBox,
    "skin-range": SkinRange,
    "skin-kmeans": SkinKMeans,
    "skin-bayes": SkinBayes,
    "crop": Crop,
}
