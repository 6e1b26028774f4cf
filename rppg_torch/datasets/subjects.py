"""The columns of a manifest that say whom or what to measure in each recording."""

import unicodedata
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from rppg_torch.errors import UsageError
from rppg_torch.face.identity.choice import FaceChoice
from rppg_torch.face.regions.boxes import WHOLE_FRAME, box_in_text
from rppg_torch.inputs.kinds import TABLE_SUFFIXES, VIDEO_SUFFIXES
from rppg_torch.inputs.tables import Table
from rppg_torch.inputs.tables.cells import to_number
from rppg_torch.inputs.video.folder import IMAGE_SUFFIXES

_REGIONS = ("roi", "mask", "landmarks")
_FACE, _TRACK = "which_face", "video_track"  # `face` and `track` are too likely as labels
_SUFFIXES = (*TABLE_SUFFIXES, *VIDEO_SUFFIXES, *IMAGE_SUFFIXES, ".npy", ".npz")


def subject_columns(table: Table, columns: Mapping[str, int]) -> list[str]:
    """A region's column stays a label, such as a `mask` of yes or no, unless a cell names a file or a box."""
    folder = Path(table.path).parent

    def is_region(name: str, text: str) -> bool:
        is_box = name == "roi" and (text == WHOLE_FRAME or box_in_text(text) is not None)
        is_folder = name == "mask" and bool(text) and _holds_pictures(locate(folder, text))
        return is_box or is_folder or text.lower().endswith(_SUFFIXES)

    cells = {name: set(table.text(columns[name])) for name in _REGIONS if name in columns}
    return [_FACE, _TRACK, *(name for name, texts in cells.items() if any(is_region(name, x) for x in texts))]


def subject_in(table: Table, row: int, filled: Mapping[str, int]) -> dict[str, Any]:
    """The arguments of `extract` that a row gives. `filled` are its filled columns, less labels."""
    chosen: dict[str, Any] = {}
    for name, column in filled.items():
        text = table.cell(row, column)
        if name in _REGIONS:
            box = (WHOLE_FRAME if text == WHOLE_FRAME else box_in_text(text)) if name == "roi" else None
            chosen[name] = box or locate(Path(table.path).parent, text)
        elif name == _FACE:
            try:
                FaceChoice.of(text)
            except UsageError:
                raise table.error(row, column, "is not a face's number from 1, left, right or x y") from None
            chosen["face"] = text
        elif name == _TRACK:
            if (number := to_number(text)) is None or not (number >= 0 and number % 1 == 0):
                raise table.error(row, column, "is not the number of a video track, from 0")
            chosen["track"] = int(number)
    return chosen


def _holds_pictures(folder: Path) -> bool:
    try:
        return any(path.suffix.lower() in IMAGE_SUFFIXES for path in folder.iterdir())
    except (OSError, ValueError):
        return False


def locate(folder: Path, text: str) -> Path:
    """A path from the manifest's folder, even if it was typed on Windows or its accents came from macOS."""
    plain = text.replace("\\", "/")
    paths = [folder / spelling for spelling in (text, plain, unicodedata.normalize("NFD", plain))]
    try:
        return next(filter(Path.exists, paths), paths[1])
    except OSError:  # reading it will say why
        return paths[1]
