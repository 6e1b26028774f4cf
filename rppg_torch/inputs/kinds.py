"""Tell what kind of input a path holds."""

import codecs
import stat
from pathlib import Path
from typing import Literal

from rppg_torch.errors import InputError
from rppg_torch.inputs.arrays import holds_arrays, holds_frames
from rppg_torch.inputs.foreign import ZIP, zip_members
from rppg_torch.inputs.text import is_text

VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg"),
    *(".ts", ".mts", ".wmv", ".flv", ".3gp", ".ogv", ".y4m"),
)
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
PACKED_TABLE_SUFFIXES = tuple(f"{suffix}.gz" for suffix in TABLE_SUFFIXES)

_MEDIA_SUFFIXES = (*VIDEO_SUFFIXES, ".wav", ".mp3", ".m4a", ".aac", ".flac", ".ogg")
_PLAYLIST_STARTS = (b"#EXTM3U", b"ffconcat", b"[playlist]", b"v=0\n", b"v=0\r")


def kind_of(path: Path) -> Literal["folder", "video", "array", "traces", "table"]:
    """Judge by the first bytes and the suffix. Raises for what is missing, empty or a playlist."""
    try:
        mode = path.stat().st_mode
        if stat.S_ISDIR(mode):
            return "folder"
        if not stat.S_ISREG(mode):
            raise InputError(f"{path} is a pipe or a device. Save the video to a file first.")
        with path.open("rb") as file:
            head = file.read(4096)
    except FileNotFoundError:
        hint = " Only local files are read; download it first." if ":/" in str(path)[2:] else ""
        raise InputError(f"{path} does not exist.{hint}") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', error)}.") from None
    suffix = path.suffix.lower()
    if not head:
        raise InputError(f"{path} is empty.")
    if head.removeprefix(codecs.BOM_UTF8).lstrip().startswith(_PLAYLIST_STARTS) or b"<MPD" in head[:512]:
        raise InputError(f"{path} is a playlist, and what it lists is never fetched. Give a video file.")
    members = zip_members(path) if head.startswith(ZIP) else []
    if "format.npy" in members or (suffix == ".npz" and not members):
        return "traces"
    if holds_arrays(path):
        return "array" if holds_frames(path) else "table"
    if suffix in TABLE_SUFFIXES or (suffix not in _MEDIA_SUFFIXES and is_text(path)):
        return "table"
    return "video"
