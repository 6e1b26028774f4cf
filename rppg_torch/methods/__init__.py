"""The methods, torch modules that turn colour traces into a pulse, and the one table of their names."""

from typing import Any

from rppg_torch._options import build, check_name
from rppg_torch.methods._base import Method
from rppg_torch.methods.chrom import Chrom
from rppg_torch.methods.distanceppg import DistancePpg
from rppg_torch.methods.face_average import FaceAverage
from rppg_torch.methods.green import Green
from rppg_torch.methods.ica import Ica
from rppg_torch.methods.joint import Joint
from rppg_torch.methods.kalman import Kalman
from rppg_torch.methods.lgi import Lgi
from rppg_torch.methods.network import VideoNetwork
from rppg_torch.methods.omit import Omit
from rppg_torch.methods.pbv import Pbv
from rppg_torch.methods.pca import Pca
from rppg_torch.methods.pos import Pos
from rppg_torch.methods.ruben import Ruben

__all__ = ["METHODS", "Joint", "Method", "Ruben", "VideoNetwork", "create"]

METHODS: dict[str, type[Method]] = {
    "joint": Joint,
    "ruben": Ruben,
    "distanceppg": DistancePpg,
    "face-average": FaceAverage,
    "kalman": Kalman,
    "green": Green,
    "ica": Ica,
    "pca": Pca,
    "pos": Pos,
    "chrom": Chrom,
    "lgi": Lgi,
    "pbv": Pbv,
    "omit": Omit,
}


def create(name: str, **options: Any) -> Method:
    """Build a method by name. Its options are the keyword arguments of `METHODS[name]`."""
    check_name(name, METHODS, "method")
    return build(METHODS[name], options, name)
