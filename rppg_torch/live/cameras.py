"""From the page's frames to readings: the messages, the cameras that are open, and the two transports.

Lossy images blur the pulse, and whole raw frames are too large for a wireless link. So the page sends only
the pixels around the face, raw. They are pasted into a canvas, where the tracker sees them in place.
"""

import asyncio
import math
import secrets
import struct
import time
from collections.abc import AsyncIterator, Sequence
from contextlib import AsyncExitStack, asynccontextmanager, suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

import numpy as np
from fastapi import Request, Response, WebSocket, WebSocketDisconnect, status
from starlette.requests import ClientDisconnect

from rppg_torch._files import to_json
from rppg_torch.errors import InputError, RppgError
from rppg_torch.live.access import Limits
from rppg_torch.stream import Reading, Stream

FORMAT = 1
HEADER = struct.Struct("<Hd6H")
"""Format; capture time in seconds; the frame's width and height; the crop's x, y, width and height."""

_MARGIN = 0.3  # of the face's size, on each side: room to move before the page gets the next crop
_BLOCK_PX = 8  # a crop's edges are multiples of this


def max_message_bytes(limits: Limits) -> int:
    """The length of a message that holds the largest frame whole."""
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


_SILENT = "The camera sent nothing for a while. Keep this page in view."

_READING_EVERY_S = 0.09
# The fields of a `Reading` that the page gets: as they are, and as arrays rounded to so many decimals.
_SCALARS = ("time_s", "rate_bpm", "candidate_bpm", "low_bpm", "high_bpm", "confidence", "reason", "irregular")
_DIGITS = {"waveform_time_s": 3, "waveform": 6, "polygons": 1, "region_weights": 5}


class Cameras:
    """Opens cameras, up to the server's limit."""

    def __init__(self, method: str, limits: Limits) -> None:
        self.limits = limits
        self._method = method
        self._n_open = 0

    @asynccontextmanager
    async def open(self) -> AsyncIterator["Camera"]:
        self._n_open += 1
        try:
            if self._n_open > self.limits.cameras:
                raise InputError(f"The server is at its limit of {self.limits.cameras} cameras. Try later.")
            yield await asyncio.to_thread(Camera, self._method, self.limits)
        finally:
            self._n_open -= 1


class Camera:
    """One page's stream. Every frame is answered, so the page can skip frames while the server is behind."""

    def __init__(self, method: str, limits: Limits) -> None:
        self._canvas = Canvas(limits)
        self._stream = Stream(method)
        self._rate_limit = _RateLimit(limits.messages_per_s)
        self._reported_s = -math.inf

    async def answer(self, message: bytes) -> dict[str, Any]:
        """The crop to send next and, about ten times a second, the reading."""
        self._rate_limit.spend()
        return await asyncio.to_thread(self._answer, message)

    def _answer(self, message: bytes) -> dict[str, Any]:
        rgb, time_s = self._canvas.paste(message)
        reading = self._stream.push(rgb, time_s)
        answer: dict[str, Any] = {"crop": self._canvas.crop_around(reading.box)}
        if time_s - self._reported_s >= _READING_EVERY_S:
            answer["reading"], self._reported_s = _as_json(reading), time_s
        return answer


class _RateLimit:
    """A token bucket that holds one second's messages."""

    def __init__(self, per_s: float) -> None:
        self._per_s = self._left = per_s
        self._then_s = time.monotonic()

    def spend(self) -> None:
        now_s = time.monotonic()
        self._left = min(self._per_s, self._left + (now_s - self._then_s) * self._per_s) - 1
        self._then_s = now_s
        if self._left < 0:
            raise InputError(f"Frames came faster than the limit of {self._per_s:g} a second.")


def _as_json(reading: Reading) -> dict[str, Any]:
    plain = {name: getattr(reading, name) for name in _SCALARS}
    for name, digits in _DIGITS.items():
        values = getattr(reading, name)
        plain[name] = [] if values is None else np.asarray(values, dtype=float).round(digits).tolist()
    return plain


class SocketTransport:
    """Frames by WebSocket. A camera is a connection, and each frame is a message."""

    def __init__(self, cameras: Cameras) -> None:
        self._cameras = cameras

    async def serve(self, socket: WebSocket) -> None:
        await socket.accept()
        with suppress(WebSocketDisconnect):
            try:
                async with self._cameras.open() as camera:
                    while (message := await self._receive(socket)) is not None:
                        await socket.send_text(to_json(await camera.answer(message)))
            except RppgError as error:
                await socket.send_text(to_json({"error": str(error)}))
                await socket.close(status.WS_1008_POLICY_VIOLATION)

    async def _receive(self, socket: WebSocket) -> bytes | None:
        try:
            message = await asyncio.wait_for(socket.receive(), self._cameras.limits.idle_s)
        except TimeoutError:
            raise InputError(_SILENT) from None
        return None if message["type"] == "websocket.disconnect" else message.get("bytes") or b""


@dataclass(frozen=True)
class _IdleCamera:
    """A camera between two requests. Closing `slot` frees it, and `expiry` does that if no request comes."""

    camera: Camera
    slot: AsyncExitStack
    expiry: asyncio.Task[None]


class RequestTransport:
    """Frames by HTTP, where a WebSocket is refused. A request holds the frames since the last one."""

    def __init__(self, cameras: Cameras) -> None:
        self._cameras = cameras
        self._limits = cameras.limits
        self._waiting: dict[str, _IdleCamera] = {}

    async def open(self) -> Response:
        """Open a camera, and answer with the random name by which its requests are known."""
        name, slot = secrets.token_urlsafe(), AsyncExitStack()
        try:
            self._wait(name, await slot.enter_async_context(self._cameras.open()), slot)
        except RppgError as error:
            return _json_response({"error": str(error)}, HTTPStatus.TOO_MANY_REQUESTS)
        return _json_response({"camera": name})

    async def serve(self, name: str, request: Request) -> Response:
        """Answer one request. A camera is not listed while it works, so it takes one request at a time."""
        if (waiting := self._waiting.pop(name, None)) is None:
            return _json_response({"error": _SILENT}, HTTPStatus.NOT_FOUND)
        waiting.expiry.cancel()
        async with waiting.slot as slot:
            try:
                messages = split_messages(await self._receive(request), self._limits)
                answers = [await waiting.camera.answer(message) for message in messages]
            except RppgError as error:
                return _json_response({"error": str(error)}, HTTPStatus.BAD_REQUEST)
            self._wait(name, waiting.camera, slot.pop_all())
        return _json_response({"answers": answers})

    async def close(self, name: str) -> None:
        if waiting := self._waiting.pop(name, None):
            waiting.expiry.cancel()
            await waiting.slot.aclose()

    def _wait(self, name: str, camera: Camera, slot: AsyncExitStack) -> None:
        self._waiting[name] = _IdleCamera(camera, slot, asyncio.create_task(self._expire(name)))

    async def _expire(self, name: str) -> None:
        await asyncio.sleep(self._limits.idle_s)
        await self._waiting.pop(name).slot.aclose()

    async def _receive(self, request: Request) -> bytes:
        body, most = bytearray(), self._limits.frames_per_request * max_message_bytes(self._limits)
        try:
            async with asyncio.timeout(self._limits.idle_s):
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > most:
                        raise InputError(f"A request is past the limit of {most:,} bytes.")
        except (TimeoutError, ClientDisconnect):
            raise InputError(_SILENT) from None
        return bytes(body)


def _json_response(content: dict[str, Any], code: HTTPStatus = HTTPStatus.OK) -> Response:
    return Response(to_json(content), code, media_type="application/json")
