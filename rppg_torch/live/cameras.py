"""The WebSocket of each camera: frames in, readings out."""

import asyncio
import math
import time
from contextlib import suppress
from typing import Any

import numpy as np
from fastapi import WebSocket, WebSocketDisconnect, status

from rppg_torch._files import to_json
from rppg_torch.errors import InputError, RppgError
from rppg_torch.live.canvas import Canvas
from rppg_torch.live.limits import Limits
from rppg_torch.stream import Reading, Stream

_READING_EVERY_S = 0.09
_SCALARS = ("time_s", "rate_bpm", "candidate_bpm", "low_bpm", "high_bpm", "confidence", "reason")
_DIGITS = {"waveform_time_s": 3, "waveform": 6, "polygons": 1, "region_weights": 5}


class Cameras:
    """Answers every frame, so that the page knows how many are on their way and can drop the rest."""

    def __init__(self, method: str, limits: Limits) -> None:
        self._method = method
        self._limits = limits
        self._n_open = 0

    async def serve(self, socket: WebSocket) -> None:
        await socket.accept()
        self._n_open += 1
        try:
            if self._n_open > self._limits.cameras:
                raise InputError(f"The server is at its limit of {self._limits.cameras} cameras. Try later.")
            await self._answer(socket)
        except WebSocketDisconnect:
            pass
        except RppgError as error:
            with suppress(WebSocketDisconnect):
                await socket.send_text(to_json({"error": str(error)}))
                await socket.close(status.WS_1008_POLICY_VIOLATION)
        finally:
            self._n_open -= 1

    async def _answer(self, socket: WebSocket) -> None:
        camera = await asyncio.to_thread(_Camera, self._method, self._limits)
        allowance = _Allowance(self._limits.messages_per_s)
        while True:
            try:
                message = await asyncio.wait_for(socket.receive(), self._limits.idle_s)
            except TimeoutError:
                raise InputError("The camera sent nothing for a while. Keep this page in view.") from None
            if message["type"] == "websocket.disconnect":
                return
            allowance.spend()
            await socket.send_text(await asyncio.to_thread(camera.answer, message.get("bytes") or b""))


class _Camera:
    def __init__(self, method: str, limits: Limits) -> None:
        self._canvas = Canvas(limits)
        self._stream = Stream(method)
        self._reported_s = -math.inf

    def answer(self, message: bytes) -> str:
        """JSON with the crop to send next and, about ten times a second, the reading."""
        rgb, time_s = self._canvas.paste(message)
        reading = self._stream.push(rgb, time_s)
        answer: dict[str, Any] = {"crop": self._canvas.crop_around(reading.box)}
        if time_s - self._reported_s >= _READING_EVERY_S:
            answer["reading"], self._reported_s = _plain(reading), time_s
        return to_json(answer)


class _Allowance:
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


def _plain(reading: Reading) -> dict[str, Any]:
    plain = {name: getattr(reading, name) for name in _SCALARS}
    for name, digits in _DIGITS.items():
        values = getattr(reading, name)
        plain[name] = [] if values is None else np.asarray(values, dtype=float).round(digits).tolist()
    return plain
