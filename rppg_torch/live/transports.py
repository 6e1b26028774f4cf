"""The two ways for a camera's frames to travel: a WebSocket, or requests where that is refused."""

import asyncio
import secrets
from contextlib import AsyncExitStack, suppress
from dataclasses import dataclass
from http import HTTPStatus
from typing import Any

from fastapi import Request, Response, WebSocket, WebSocketDisconnect, status
from starlette.requests import ClientDisconnect

from rppg_torch._files import to_json
from rppg_torch.errors import InputError, RppgError
from rppg_torch.live.cameras import SILENT, Camera, Cameras
from rppg_torch.live.canvas import max_message_bytes, split_messages


class Sockets:
    """A camera is a connection, and each frame is a message."""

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
            raise InputError(SILENT) from None
        return None if message["type"] == "websocket.disconnect" else message.get("bytes") or b""


@dataclass(frozen=True)
class _Waiting:
    """A camera between two requests. Closing `place` frees it, which `expiry` does if none comes."""

    camera: Camera
    place: AsyncExitStack
    expiry: asyncio.Task[None]


class Requests:
    """A camera is a random name, and each request holds the frames taken since the last one."""

    def __init__(self, cameras: Cameras) -> None:
        self._cameras = cameras
        self._limits = cameras.limits
        self._waiting: dict[str, _Waiting] = {}

    async def open(self) -> Response:
        name, place = secrets.token_urlsafe(), AsyncExitStack()
        try:
            self._wait(name, await place.enter_async_context(self._cameras.open()), place)
        except RppgError as error:
            return _json({"error": str(error)}, HTTPStatus.TOO_MANY_REQUESTS)
        return _json({"camera": name})

    async def serve(self, name: str, request: Request) -> Response:
        """A camera is out of the table while it works, so it takes one request at a time."""
        if (waiting := self._waiting.pop(name, None)) is None:
            return _json({"error": SILENT}, HTTPStatus.NOT_FOUND)
        waiting.expiry.cancel()
        async with waiting.place as place:
            try:
                messages = split_messages(await self._receive(request), self._limits)
                answers = [await waiting.camera.answer(message) for message in messages]
            except RppgError as error:
                return _json({"error": str(error)}, HTTPStatus.BAD_REQUEST)
            self._wait(name, waiting.camera, place.pop_all())
        return _json({"answers": answers})

    async def close(self, name: str) -> None:
        if waiting := self._waiting.pop(name, None):
            waiting.expiry.cancel()
            await waiting.place.aclose()

    def _wait(self, name: str, camera: Camera, place: AsyncExitStack) -> None:
        self._waiting[name] = _Waiting(camera, place, asyncio.create_task(self._expire(name)))

    async def _expire(self, name: str) -> None:
        await asyncio.sleep(self._limits.idle_s)
        await self._waiting.pop(name).place.aclose()

    async def _receive(self, request: Request) -> bytes:
        body, most = bytearray(), self._limits.frames_per_request * max_message_bytes(self._limits)
        try:
            async with asyncio.timeout(self._limits.idle_s):
                async for chunk in request.stream():
                    body += chunk
                    if len(body) > most:
                        raise InputError(f"A request is past the limit of {most:,} bytes.")
        except (TimeoutError, ClientDisconnect):
            raise InputError(SILENT) from None
        return bytes(body)


def _json(content: dict[str, Any], code: HTTPStatus = HTTPStatus.OK) -> Response:
    return Response(to_json(content), code, media_type="application/json")
