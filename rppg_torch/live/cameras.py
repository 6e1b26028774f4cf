"""The cameras that are open, however their frames travel: frames in, readings out."""

import asyncio
import math
import time
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from typing import Any

import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.live.canvas import Canvas
from rppg_torch.live.limits import Limits
from rppg_torch.stream import Reading, Stream

SILENT = "The camera sent nothing for a while. Keep this page in view."

_READING_EVERY_S = 0.09
_SCALARS = ("time_s", "rate_bpm", "candidate_bpm", "low_bpm", "high_bpm", "confidence", "reason", "irregular")
_DIGITS = {"waveform_time_s": 3, "waveform": 6, "polygons": 1, "region_weights": 5}


class Cameras:
    """Hands out the server's few places for a camera."""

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
    """Answers every frame, so that the page knows how many are on their way and can drop the rest."""

    def __init__(self, method: str, limits: Limits) -> None:
        self._canvas = Canvas(limits)
        self._stream = Stream(method)
        self._allowance = _Allowance(limits.messages_per_s)
        self._reported_s = -math.inf

    async def answer(self, message: bytes) -> dict[str, Any]:
        """The crop to send next and, about ten times a second, the reading."""
        self._allowance.spend()
        return await asyncio.to_thread(self._answer, message)

    def _answer(self, message: bytes) -> dict[str, Any]:
        rgb, time_s = self._canvas.paste(message)
        reading = self._stream.push(rgb, time_s)
        answer: dict[str, Any] = {"crop": self._canvas.crop_around(reading.box)}
        if time_s - self._reported_s >= _READING_EVERY_S:
            answer["reading"], self._reported_s = _plain(reading), time_s
        return answer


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
