"""The page's frame messages, and the steady picture that they are pasted into.

Lossy images blur the pulse, and whole raw frames are too large for a wireless link. So the page sends only
the pixels around the face, raw, and the tracker sees them in place in a picture that never moves.
"""

import struct
from collections.abc import Sequence

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.live.limits import Limits

FORMAT = 1
HEADER = struct.Struct("<Hd6H")
"""Format; capture time in seconds; the frame's width and height; the crop's x, y, width and height."""

_MARGIN = 0.3  # of the face's size on each side: room to move before the page hears of it
_BLOCK_PX = 8


def max_message_bytes(limits: Limits) -> int:
    return HEADER.size + 3 * limits.frame_side_px**2


def split_messages(body: bytes, limits: Limits) -> list[bytes]:
    """Cut a run of messages by the crop in each header. `Canvas.paste` refuses any that is malformed."""
    messages: list[bytes] = []
    while body or not messages:
        if len(messages) == limits.frames_per_request:
            raise InputError(f"A request is past the limit of {limits.frames_per_request} frames.")
        *_, crop_width, crop_height = HEADER.unpack(body[: HEADER.size].ljust(HEADER.size, b"\0"))
        length = HEADER.size + 3 * crop_width * crop_height
        messages.append(body[:length])
        body = body[length:]
    return messages


class Canvas:
    """The latest pixels of one camera."""

    def __init__(self, limits: Limits) -> None:
        self._limits = limits
        self._rgb = np.zeros((0, 0, 3), np.uint8)
        self._time_s: float | None = None

    def paste(self, message: bytes) -> tuple[np.ndarray, float]:
        """Apply a header and its RGB bytes, by rows. The next message overwrites the frame returned."""
        if len(message) < HEADER.size or HEADER.unpack_from(message)[0] != FORMAT:
            raise InputError("The server does not know this message format. Reload the page.")
        _, time_s, width, height, x, y, crop_width, crop_height = HEADER.unpack_from(message)
        if max(width, height) > self._limits.frame_side_px:
            raise InputError(f"A frame's side is past the limit of {self._limits.frame_side_px} pixels.")
        if not (x < x + crop_width <= width and y < y + crop_height <= height):
            raise InputError("The crop does not lie within the frame.")
        if len(message) != HEADER.size + 3 * crop_width * crop_height:
            raise InputError("The message's length does not match its crop.")
        step_s = time_s if self._time_s is None else time_s - self._time_s
        if not 0 <= step_s <= 2 * self._limits.idle_s or time_s == self._time_s:
            raise InputError("Capture times must start near 0 and rise, with no long gap.")
        if self._time_s is None:
            self._rgb = np.zeros((height, width, 3), np.uint8)
        elif self._rgb.shape[:2] != (height, width):
            raise InputError("The frame's size changed. Start again.")

        pixels = np.frombuffer(message, np.uint8, offset=HEADER.size).reshape(crop_height, crop_width, 3)
        self._rgb[y : y + crop_height, x : x + crop_width] = pixels
        self._time_s = time_s
        return self._rgb, time_s

    def crop_around(self, box: Sequence[float] | None) -> list[int]:
        """The x, y, width and height to send next, given those of the face. With no face, everything."""
        size = np.array(self._rgb.shape[1::-1])
        if box is not None:
            corner, extent = np.reshape(box, (2, 2))
            low = (np.floor((corner - _MARGIN * extent) / _BLOCK_PX) * _BLOCK_PX).clip(0, size)
            high = (np.ceil((corner + (1 + _MARGIN) * extent) / _BLOCK_PX) * _BLOCK_PX).clip(0, size)
            if (high > low).all():
                return [int(value) for value in (*low, *(high - low))]
        return [0, 0, *size.tolist()]
