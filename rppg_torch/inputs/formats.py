"""Tell what a path holds, read it if it is text, and name the files that users give by mistake."""

import codecs
import gzip
import math
import re
import stat
import unicodedata
import zlib
from pathlib import Path
from typing import Literal

import chardet

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.arrays import ZIP, holds_arrays, holds_frames, zip_members

VIDEO_SUFFIXES = (
    *(".mp4", ".m4v", ".mov", ".avi", ".mkv", ".webm", ".mpg", ".mpeg"),
    *(".ts", ".mts", ".wmv", ".flv", ".3gp", ".ogv", ".y4m"),
)
IMAGE_SUFFIXES = (".png", ".jpg", ".jpeg", ".bmp", ".tif", ".tiff", ".webp", ".pgm", ".ppm")
TABLE_SUFFIXES = (".csv", ".tsv", ".txt")
PACKED_TABLE_SUFFIXES = tuple(f"{suffix}.gz" for suffix in TABLE_SUFFIXES)

_MEDIA_SUFFIXES = (*VIDEO_SUFFIXES, ".wav", ".mp3", ".m4a", ".aac", ".flac", ".ogg")
_PLAYLIST_STARTS = (b"#EXTM3U", b"ffconcat", b"[playlist]", b"v=0\n", b"v=0\r")

MAX_TEXT_BYTES = 256 * 2**20
EDF_SIGNATURE = rb"(0 {7}|\xffBIOSEMI).{160}(\d\d\.\d\d\.\d\d){2}"

_HEAD_BYTES = 4096
_GZIP = b"\x1f\x8b\x08"
# With more code pages to choose from, a short Western file is often taken for another language's.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_FENCE = re.compile(r"^```.*$", re.MULTILINE)
_ODD_SPACE = re.compile("[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]")
_INVISIBLE = re.compile("[\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}]")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")

_AS_CSV = "Save it as CSV"
_AS_ARRAY = "Save its array with numpy.save, or as CSV"
_UNPACK = "Unpack it first"
_SIGNATURES = {
    rb"\xd0\xcf\x11\xe0": ("an Excel workbook or another Office file", _AS_CSV),
    rb"\x80[\x02-\x05][\x95\]}(cX]": ("a Python pickle, which is never loaded", _AS_ARRAY),
    rb"MATLAB \d\.\d MAT": ("a MATLAB file", _AS_ARRAY),
    rb"\x89HDF\r\n": ("an HDF5 file", _AS_ARRAY),
    rb"PAR1\x15|ARROW1": ("a Parquet or Arrow file", _AS_CSV),
    rb"SQLite format 3": ("an SQLite database", _AS_CSV),
    rb"Obj\x01": ("an Avro file", _AS_CSV),
    EDF_SIGNATURE: (
        "an EDF or BDF recording",
        "Give it as a manifest's `ecg`, `ppg` or `rates`, or export the channel as CSV",
    ),
    rb"XDF:": ("an XDF recording", "Export the stream as CSV"),
    rb".{8}\.FIT": ("a FIT activity file", "Export it as CSV"),
    rb"%PDF-": ("a PDF document, not a video or a table", "Give the data that it was made from"),
    rb"\{\\rtf": ("a rich-text document", "Save it as plain text"),
    rb"\x1f\x8b\x08|BZh\d1AY|\xfd7zXZ|7z\xbc\xaf|Rar!\x1a|\x28\xb5\x2f\xfd|.{257}ustar": (
        "an archive",
        _UNPACK,
    ),
}
_ZIP_MEMBERS = {
    r"xl/.*": ("an Excel workbook", _AS_CSV),
    r"content\.xml|Index/.*\.iwa": ("a workbook or an office document", _AS_CSV),
    r"(word|ppt)/.*": ("an office document", "Save its table as CSV"),
    r".*data\.pkl": ("a PyTorch file, which is a pickle and is never loaded", _AS_ARRAY),
}
_SUFFIXES = {".acq": ("an AcqKnowledge file", "Save it as text")}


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


def read_text(path: PathLike, *, max_bytes: int = MAX_TEXT_BYTES, warnings: list[str] | None = None) -> str:
    """Read Unicode or Windows-1252, with `\\n` for every line end and every line at its own number.

    Any other code page is read as that one, which leaves its numbers and ASCII names intact. Markdown fences
    are blanked, and no-break spaces become spaces.

    Args:
        path: The file, which may be gzipped.
        max_bytes: A file that is larger, once unpacked, is refused.
        warnings: Gains a line if a code page had to be assumed.
    """
    raw = _read_bytes(path, max_bytes + 1)
    refuse_foreign(path, raw[:_HEAD_BYTES])
    if len(raw) > max_bytes:
        raise InputError(f"{path} is past the limit of {max_bytes / 2**20:g} MiB. Split or shorten it.")
    # DOS ends a file with a mark, and loggers pad it with zeros, of which up to three may be a character's.
    raw = raw[: math.ceil(len(raw.rstrip(b"\0")) / 4) * 4].removesuffix(b"\x1a")
    if (encoding := _encoding(raw)) is None:
        raise InputError(f"{path} is not a text file.")
    text = raw.decode(encoding, "replace").replace("\0", "")
    text = text.replace("\r\n", "\n").replace("\r", "\n") if "\r" in text else text
    if not text.isascii():
        text = unicodedata.normalize("NFC", _INVISIBLE.sub("", _ODD_SPACE.sub(" ", text)))
        if warnings is not None and not encoding.startswith("utf") and (found := _NOT_ASCII.search(text)):
            number = text.count("\n", 0, found.start()) + 1
            line = text.split("\n", number)[number - 1]
            warnings.append(
                f"{path}, line {number} is not UTF-8, and was read as Windows-1252: {line[:80]!r}. "
                "If that looks wrong, save the file as UTF-8."
            )
    return _FENCE.sub("", text) if "`" in text else text


def is_text(path: PathLike) -> bool:
    """Whether a file starts like text, in any encoding that `read_text` takes."""
    head = _read_bytes(path, _HEAD_BYTES)
    return bool(head) and _encoding(head) is not None


def _encoding(raw: bytes) -> str | None:
    """`None` if the bytes are no text."""
    return chardet.detect(raw, max_bytes=MAX_TEXT_BYTES, include_encodings=_ENCODINGS, compat_names=False)[
        "encoding"
    ]


def _read_bytes(path: PathLike, n_bytes: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return (gzip.GzipFile(fileobj=file) if file.peek().startswith(_GZIP) else file).read(n_bytes)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError(f"{path} is a damaged archive, or was cut short. Copy it again.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def refuse_foreign(path: PathLike, head: bytes) -> None:
    """Raise if a file that starts with `head` is of a kind that is known and is never read."""
    found = [kind for signature, kind in _SIGNATURES.items() if re.match(signature, head, re.DOTALL)]
    found += [
        kind for suffix, kind in _SUFFIXES.items() if str(path).lower().endswith(suffix) and b"\0" in head
    ]
    if head.startswith(ZIP):
        members = zip_members(path)
        found += [
            kind for name, kind in _ZIP_MEMBERS.items() if any(map(re.compile(name).fullmatch, members))
        ]
        found.append(("a ZIP archive", _UNPACK) if members else ("a damaged workbook or archive", _AS_CSV))
    if found:
        raise InputError(f"{path} is {found[0][0]}. {found[0][1]}.")
