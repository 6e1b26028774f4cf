"""Decode a text file, however it was saved. Every text reader starts here."""

import codecs
import gzip
import re
import unicodedata
import zlib
from pathlib import Path

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError
from rppg_torch.inputs.foreign import refuse_foreign

MAX_TEXT_BYTES = 256 * 2**20

_HEAD_BYTES = 4096
_GZIP = b"\x1f\x8b\x08"
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),  # before UTF-16, whose mark it starts with
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19\x1c-\x1f]")
_FENCE = re.compile(r"^```.*$", re.MULTILINE)
_STRAY = re.compile("[\udc80-\udcff]")  # what `surrogateescape` makes of bytes that are not UTF-8
_TIDY = {
    **{0xDC00 + byte: bytes([byte]).decode("cp1252", "replace") for byte in range(128, 256)},
    # Two bytes of a code page can pass for UTF-8, and give a control character that YAML refuses.
    **dict.fromkeys(range(128, 160), "\N{REPLACEMENT CHARACTER}"),
    **dict.fromkeys(map(ord, "\N{NO-BREAK SPACE}\N{NARROW NO-BREAK SPACE}"), " "),
    **dict.fromkeys(map(ord, "\N{ZERO WIDTH NO-BREAK SPACE}\N{ZERO WIDTH SPACE}"), ""),
}
_UNTIDY = re.compile(f"[{''.join(map(chr, _TIDY))}]")  # far quicker than `translate` on a large file


def read_text(path: PathLike, *, max_bytes: int = MAX_TEXT_BYTES, warnings: list[str] | None = None) -> str:
    """Read UTF-8, UTF-16 or UTF-32, with `\\n` for every line end and every line at its own number.

    Bytes that are not UTF-8 are read as Windows-1252, which leaves numbers and ASCII names intact
    whatever the true code page. Markdown fences are blanked, and no-break spaces become spaces.

    Args:
        path: The file, which may be gzipped.
        max_bytes: A file that is larger, once unpacked, is refused.
        warnings: Gains a line if a code page had to be assumed.
    """
    raw = _read_bytes(path, max_bytes + 1)
    refuse_foreign(path, raw[:_HEAD_BYTES])
    if len(raw) > max_bytes:
        raise InputError(f"{path} is past the limit of {max_bytes / 2**20:g} MiB. Split or shorten it.")
    if not _looks_like_text(raw[:_HEAD_BYTES]):
        raise InputError(f"{path} is not a text file.")
    text = _decode(raw).replace("\r\n", "\n").replace("\r", "\n").replace("\0", "").rstrip("\x1a")
    if not text.isascii():
        if warnings is not None and (stray := _STRAY.search(text)):
            warnings.append(_assumed_code_page(path, text, stray.start()))
        text = unicodedata.normalize("NFC", _UNTIDY.sub(lambda found: _TIDY[ord(found[0])], text))
    return _FENCE.sub("", text) if "```" in text else text


def is_text(path: PathLike) -> bool:
    """Whether a file starts like text, in any encoding that `read_text` takes."""
    head = _read_bytes(path, _HEAD_BYTES)
    return bool(head) and _looks_like_text(head)


def _read_bytes(path: PathLike, n_bytes: int) -> bytes:
    try:
        with Path(path).open("rb") as file:
            return (gzip.GzipFile(fileobj=file) if file.peek().startswith(_GZIP) else file).read(n_bytes)
    except (EOFError, gzip.BadGzipFile, zlib.error):
        raise InputError(f"{path} is a damaged archive, or was cut short. Copy it again.") from None
    except (OSError, ValueError) as error:
        raise InputError(f"Cannot read {path}: {getattr(error, 'strerror', None) or error}.") from None


def _looks_like_text(head: bytes) -> bool:
    return len(_CONTROL.findall(_decode(head).rstrip("\0"))) <= 1 + len(head) // 100


def _decode(raw: bytes) -> str:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return raw.decode(encoding, "replace")
    head = raw[:_HEAD_BYTES]
    even, odd = head[::2].count(0), head[1::2].count(0)
    if abs(even - odd) > len(head) / 3:  # mostly ASCII in UTF-16, with no mark
        return raw.decode("utf-16-be" if even > odd else "utf-16-le", "replace")
    return raw.decode("utf-8-sig", "surrogateescape")


def _assumed_code_page(path: PathLike, text: str, position: int) -> str:
    number = text.count("\n", 0, position) + 1
    near = text[max(text.rfind("\n", 0, position) + 1, position - 20) : position + 20].partition("\n")[0]
    return (
        f"{path}, line {number} is not UTF-8, and was read as Windows-1252: {near.translate(_TIDY)!r}. "
        "If that looks wrong, save the file as UTF-8."
    )
