"""Find the whole videos in a file that was made by joining several, byte to byte."""

import io
from collections.abc import Iterator
from itertools import islice, pairwise
from typing import Any, BinaryIO

MAX_PARTS = 200

_MOST_CHUNKS = 100_000
_EBML_HEADER, _EBML_SEGMENT = b"\x1a\x45\xdf\xa3", b"\x18\x53\x80\x67"


class Part(io.RawIOBase):
    """Some of a file's bytes, as a file of their own."""

    def __init__(self, file: BinaryIO, start: int, end: int) -> None:
        self._file, self._start, self._size, self._at = file, start, end - start, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._at = max(offset + (0, self._at, self._size)[whence], 0)
        return self._at

    def read(self, size: int = -1) -> bytes:
        left = max(self._size - self._at, 0)
        self._file.seek(self._start + min(self._at, self._size))
        data = self._file.read(left if size < 0 else min(size, left))
        self._at += len(data)
        return data


def parts_of(file: BinaryIO) -> list[Any]:
    """The file itself, or each of the MP4, MOV, AVI or Matroska files in it. FFmpeg would drop some."""
    size = file.seek(0, io.SEEK_END)
    starts = [at for at, opens in islice(_chunks(file, size), _MOST_CHUNKS) if opens and at]
    file.seek(0)
    return [Part(file, *span) for span in pairwise([0, *starts, size])] if starts else [file]


def _chunks(file: BinaryIO, size: int) -> Iterator[tuple[int, bool]]:
    """Where each outermost chunk starts, and whether it is one that opens a file."""
    at = 0
    while at < size:
        file.seek(at)
        head = file.read(16)
        if head.startswith(b"RIFF"):
            length, opens = 8 + int.from_bytes(head[4:8], "little"), head[8:12] == b"AVI "
            length += length % 2
        elif head.startswith((_EBML_HEADER, _EBML_SEGMENT)) and len(head) > 4:
            n_bytes = 9 - head[4].bit_length()  # of the length, whose leading zeros count them
            length = 4 + n_bytes + int.from_bytes(head[4 : 4 + n_bytes]) % 128**n_bytes
            opens = head.startswith(_EBML_HEADER)
        elif head[4:8].isalnum():
            length, opens = int.from_bytes(head[:4]), head[4:8] == b"ftyp"
            length = int.from_bytes(head[8:16]) if length == 1 else length
        else:
            return
        if length < 8:
            return
        yield at, opens
        at += length
