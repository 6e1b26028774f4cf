"""Make the record of each person, with the front end that the user chose."""

from collections.abc import Mapping
from copy import copy
from typing import Any, TypeVar

from rppg_torch._options import build, check_name
from rppg_torch.errors import UsageError
from rppg_torch.face.front_ends import FRONT_ENDS, FrontEnd
from rppg_torch.face.front_ends._own import OwnFrontEnd
from rppg_torch.face.front_ends.map_grid import MapGrid
from rppg_torch.face.front_ends.planar import Planar
from rppg_torch.face.identity.person import Person
from rppg_torch.face.pose import FACE, Box, Pose
from rppg_torch.inputs.frame import Frame


class Settings:
    """The checked `regions`, `options` and `maps` of a `Recorder`.

    Attributes:
        name: The front end's, or that of a user's class.
        front_end: What each person gets a copy of.
        map_grid: Likewise, if maps were asked for.
        region_tracker: The tracker that the user named, if any. Only then does a fixed region move.
    """

    def __init__(self, regions: Any, options: Mapping[str, Any], maps: Any) -> None:
        self.name = name_of(regions)
        if isinstance(regions, str):
            check_name(regions, FRONT_ENDS, "front end")
            self.front_end: FrontEnd = build(FRONT_ENDS[regions], options, f"{regions} front end")
        elif options:
            raise UsageError(f"A front end that is given as an object takes no options; got {list(options)}.")
        else:
            self.front_end = regions if type(regions) in FRONT_ENDS.values() else OwnFrontEnd(regions)
        is_named = "tracker" in options or self.front_end.tracker != FrontEnd.tracker
        self.region_tracker = self.front_end.tracker if is_named else None
        self.map_grid = None if maps is None else MapGrid.of(maps)

    @property
    def needs_face(self) -> bool:
        return isinstance(self.front_end, Planar)

    def check(self, extent: Box | None) -> None:
        """Raise now, before any frame is read, if the options are not valid for a face or for a rectangle."""
        _started(self.front_end, extent)

    def check_length(self, n_frames: float) -> None:
        if self.map_grid:
            self.map_grid.check_length(n_frames)

    def new_person(self, extent: Box | None, frame: Frame, pose: Pose) -> Person:
        """The record of a face or, with an `extent` in the coordinates of `pose`, of that rectangle."""
        map_grid = self.map_grid and _started(self.map_grid, extent)
        return Person(_started(self.front_end, extent), extent or FACE, frame, pose, map_grid)


def name_of(regions: Any) -> str:
    names = {kind: name for name, kind in FRONT_ENDS.items()}
    return regions if isinstance(regions, str) else names.get(type(regions), type(regions).__name__)


_F = TypeVar("_F", bound=FrontEnd)


def _started(settings: _F, extent: Box | None) -> _F:
    front_end = copy(settings)
    front_end.start(extent)
    return front_end
