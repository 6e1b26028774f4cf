"""Turn a dropped video into its report, and leave nothing on disk."""

import asyncio
import re
from collections.abc import AsyncIterator
from concurrent.futures import ThreadPoolExecutor
from contextlib import asynccontextmanager
from dataclasses import dataclass
from http import HTTPStatus
from pathlib import Path
from tempfile import TemporaryDirectory

from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import HTMLResponse
from starlette.requests import ClientDisconnect

from rppg_torch.errors import RppgError, is_out_of_memory
from rppg_torch.live.access import Limits
from rppg_torch.pipeline import fit
from rppg_torch.report import render_report

_MAX_NAME = 200
_CANCELLING_S = 1.0  # that a video waits for its turn, since the one before may just have been cancelled
_ONE_FRAME_S = 1.0
_HEAD_BYTES = 16
# JPEG, PNG, GIF, BMP, TIFF, WebP, and HEIF or AVIF.
_PICTURE = re.compile(
    rb"\xff\xd8\xff|\x89PNG|GIF8|BM|II\*\0|MM\0\*|RIFF.{4}WEBP|.{4}ftyp(hei[cx]|mif1|avif)", re.DOTALL
)


class _Cancelled(BaseException):
    """Stops a fit whose page has gone. No reader of video takes it for a damaged file."""


@dataclass
class _Reading:
    """How far the fit of one video has come. Its thread writes this, and requests read it."""

    done_s: float = 0.0
    total_s: float | None = None
    is_cancelled: bool = False

    def __call__(self, done_s: float, total_s: float | None) -> None:
        if self.is_cancelled:
            raise _Cancelled
        self.done_s, self.total_s = done_s, total_s


class Uploads:
    """Takes one video at a time, as the body of a request. To close that request cancels it."""

    def __init__(self, method: str, limits: Limits) -> None:
        self._method = method
        self._limits = limits
        self._folder: TemporaryDirectory[str] | None = None
        self._turn, self._reading = asyncio.Lock(), _Reading()
        # With one thread, the next fit waits for a cancelled one to notice, and they cannot pile up.
        self._fitter = ThreadPoolExecutor(1)

    async def serve(self, request: Request, name: str = "video") -> HTMLResponse:
        self._check_size(int(request.headers.get("content-length", 0)))
        try:
            await asyncio.wait_for(self._turn.acquire(), _CANCELLING_S)
        except TimeoutError:
            message = "Another video is being read. Try again soon."
            raise HTTPException(HTTPStatus.TOO_MANY_REQUESTS, message) from None
        self._reading = _Reading()
        try:
            self._folder = TemporaryDirectory(prefix="rppg-torch-", ignore_cleanup_errors=True)
            # The sender's name never reaches the disk. FFmpeg knows the container by its content.
            path = Path(self._folder.name, "video.mp4")
            await self._receive(request, path)
            return HTMLResponse(await self._unless_cancelled(request, path, name[:_MAX_NAME]))
        except asyncio.CancelledError:
            raise HTTPException(HTTPStatus.SERVICE_UNAVAILABLE, "The server was stopped.") from None
        finally:
            self._delete()
            self._turn.release()

    async def progress(self) -> dict[str, float | None]:
        """The seconds of the video that have been read, and their total if it is known."""
        return {"done_s": self._reading.done_s, "total_s": self._reading.total_s}

    async def _unless_cancelled(self, request: Request, path: Path, name: str) -> str:
        page = asyncio.wrap_future(self._fitter.submit(self._report, path, name, self._reading))
        gone = asyncio.ensure_future(request.receive())  # after the body, only a disconnection can come
        try:
            await asyncio.wait((page, gone), return_when=asyncio.FIRST_COMPLETED)
            if not page.done():
                raise HTTPException(HTTPStatus.REQUEST_TIMEOUT, "The video was cancelled.")
            return page.result()
        finally:
            gone.cancel()
            page.cancel()

    @asynccontextmanager
    async def lifespan(self, _: FastAPI) -> AsyncIterator[None]:
        """Delete the video when the server stops: after a signal, the request may never get to."""
        yield
        self._delete()

    def _delete(self) -> None:
        self._reading.is_cancelled = True
        folder, self._folder = self._folder, None
        if folder:
            folder.cleanup()

    async def _receive(self, request: Request, path: Path) -> None:
        chunks = request.stream()
        try:
            with path.open("wb") as file:
                while chunk := await asyncio.wait_for(anext(chunks, b""), self._limits.idle_s):
                    self._check_size(file.tell() + len(chunk))
                    file.write(chunk)
        except (TimeoutError, ClientDisconnect):
            raise HTTPException(HTTPStatus.REQUEST_TIMEOUT, "The upload stopped. Try again.") from None
        except OSError as error:
            message = f"The server cannot hold the video: {error.strerror}."
            raise HTTPException(HTTPStatus.INSUFFICIENT_STORAGE, message) from None

    def _check_size(self, n_bytes: int) -> None:
        if n_bytes > self._limits.upload_bytes:
            limit_mib = self._limits.upload_bytes / 2**20
            message = f"The video is past the limit of {limit_mib:g} MiB. Use `rppg-torch fit` on it."
            raise HTTPException(HTTPStatus.REQUEST_ENTITY_TOO_LARGE, message)

    def _report(self, path: Path, name: str, reading: _Reading) -> str:
        try:
            result = fit(path, method=self._method, progress=reading)
        except RppgError as error:
            _refuse_a_picture(path, name)
            raise HTTPException(HTTPStatus.BAD_REQUEST, str(error).replace(str(path), name)) from None
        except Exception as error:
            if not is_out_of_memory(error):
                raise
            raise HTTPException(
                HTTPStatus.INSUFFICIENT_STORAGE, "The server ran out of memory. Try a shorter video."
            ) from None
        if result.duration_s <= _ONE_FRAME_S:  # an animation or Motion JPEG starts as a picture does
            _refuse_a_picture(path, name)
        result.warnings[:] = [warning.replace(str(path), name) for warning in result.warnings]
        return render_report(result, title=name)


def _refuse_a_picture(path: Path, name: str) -> None:
    with path.open("rb") as file:
        head = file.read(_HEAD_BYTES)
    if _PICTURE.match(head):
        raise HTTPException(
            HTTPStatus.BAD_REQUEST,
            f"{name} is a photograph, not a video. A pulse needs at least 5 s of video.",
        )
