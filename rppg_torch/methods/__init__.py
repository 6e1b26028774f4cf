"""The methods, torch modules that turn colour traces into a pulse, and the one table of their names."""

from typing import Any

from rppg_torch._options import build, check_name
from rppg_torch.methods.base import Method
from rppg_torch.methods.distanceppg import DistancePpg
from rppg_torch.methods.joint import Joint
from rppg_torch.methods.network import VideoNetwork
from rppg_torch.methods.pooled import FaceAverage, Green, Kalman
from rppg_torch.methods.projections import Chrom, Lgi, Omit, Pbv, Pos
from rppg_torch.methods.ruben import Ruben
from rppg_torch.methods.separation import Ica, Pca
from rppg_torch.methods.subspace import Ssr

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
    "ssr": Ssr,
}


def create(name: str, **options: Any) -> Method:
    """Build a method by name. Its options are the keyword arguments of `METHODS[name]`."""
    check_name(name, METHODS, "method")
    return build(METHODS[name], options, name)
