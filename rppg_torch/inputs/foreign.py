"""Know the files that users give by mistake, so that a refusal can say what the file is."""

import re
import zipfile

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError

ZIP = b"PK\x03\x04"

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
    rb"(0 {7}|\xffBIOSEMI).{160}(\d\d\.\d\d\.\d\d){2}": (
        "an EDF or BDF recording",
        "Export the channel as CSV",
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


def zip_members(path: PathLike) -> list[str]:
    """The names in a ZIP file; none if it is damaged, or is no such file."""
    try:
        with zipfile.ZipFile(path) as archive:
            return archive.namelist()
    except (zipfile.BadZipFile, OSError, ValueError, NotImplementedError):
        return []
