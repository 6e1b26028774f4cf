"""Turn a dropped video into its report, and leave nothing on disk."""

import asyncio
from collections.abc import AsyncIterator
from contextlib import asynccontextmanager
from http import HTTPStatus
from pathlib import Path
from tempfile import TemporaryDirectory

from fastapi import FastAPI, HTTPException, Request
from fastapi.responses import HTMLResponse
from starlette.requests import ClientDisconnect

from rppg_torch.errors import RppgError
from rppg_torch.live.limits import Limits
from rppg_torch.pipeline import fit
from rppg_torch.report import render_report

_MAX_NAME = 200


class Uploads:
    """Takes one video at a time, as the body of a request."""

    def __init__(self, method: str, limits: Limits) -> None:
        self._method = method
        self._limits = limits
        self._folder: TemporaryDirectory[str] | None = None

    async def serve(self, request: Request, name: str = "video") -> HTMLResponse:
        self._check_size(int(request.headers.get("content-length", 0)))
        if self._folder:
            raise HTTPException(HTTPStatus.TOO_MANY_REQUESTS, "Another video is being read. Try again soon.")
        self._folder = TemporaryDirectory(prefix="rppg-torch-")
        try:
            # The sender's name never reaches the disk. FFmpeg knows the container by its content.
            path = Path(self._folder.name, "video.mp4")
            await self._receive(request, path)
            return HTMLResponse(await asyncio.to_thread(self._report, path, name[:_MAX_NAME]))
        except asyncio.CancelledError:
            raise HTTPException(HTTPStatus.SERVICE_UNAVAILABLE, "The server was stopped.") from None
        finally:
            self._delete()

    @asynccontextmanager
    async def lifespan(self, _: FastAPI) -> AsyncIterator[None]:
        """Delete the video when the server stops: after a signal, the request may never get to."""
        yield
        self._delete()

    def _delete(self) -> None:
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

    def _report(self, path: Path, name: str) -> str:
        try:
            result = fit(path, method=self._method)
        except RppgError as error:
            raise HTTPException(HTTPStatus.BAD_REQUEST, str(error).replace(str(path), name)) from None
        result.warnings[:] = [warning.replace(str(path), name) for warning in result.warnings]
        return render_report(result, title=name)
