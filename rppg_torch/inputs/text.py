"""Decode a text file, however it was saved. Every text reader starts here."""

import gzip
import math
import re
import unicodedata
import zlib
from pathlib import Path

import chardet

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.foreign import refuse_foreign

MAX_TEXT_BYTES = 256 * 2**20

_HEAD_BYTES = 4096
_GZIP = b"\x1f\x8b\x08"
# With more code pages to choose from, a short Western file is often taken for another language's.
_ENCODINGS = ("ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252")
_FENCE = re.compile(r"^```.*$", re.MULTILINE)
_ODD_SPACE = re.compile("[\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}]")
_INVISIBLE = re.compile("[\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}]")
_NOT_ASCII = re.compile(r"[^\0-\x7f]")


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
    text = raw.decode(encoding, "replace").rstrip("\0")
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
