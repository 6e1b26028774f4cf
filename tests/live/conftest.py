import socket
import tempfile
import threading
from contextlib import ExitStack

import pytest
import uvicorn

from rppg_torch.live.access import Limits
from rppg_torch.live.server import prepare
from rppg_torch.simulate import Scene, write_clip


class Running:
    """A real server on loopback. It is set up as if for `address`, whatever that is."""

    def __init__(self, address, method, certificate, limits):
        self.site = prepare(address, address, method=method, certificate=certificate, key=None, limits=limits)
        self._listener = socket.create_server(("127.0.0.1", 0))
        self.port = self._listener.getsockname()[1]
        secure = "s" if self.site.config.is_ssl else ""
        self.url = f"http{secure}://127.0.0.1:{self.port}"
        self.frames_url = f"ws{secure}://127.0.0.1:{self.port}/frames"
        self._server = uvicorn.Server(self.site.config)
        self._thread = threading.Thread(target=self._server.run, args=([self._listener],))
        self._thread.start()

    def stop(self):
        self._server.should_exit = True
        self._thread.join()
        self._listener.close()


@pytest.fixture
def start_server():
    with ExitStack() as stack:

        def start(*, address="127.0.0.1", method="joint", certificate=None, **limits):
            server = Running(address, method, certificate, Limits(**limits))
            stack.callback(server.stop)
            return server

        yield start


@pytest.fixture
def scratch(tmp_path, monkeypatch):
    """The folder in which the server keeps its temporary files."""
    folder = tmp_path / "scratch"
    folder.mkdir()
    monkeypatch.setattr(tempfile, "tempdir", str(folder))
    return folder


@pytest.fixture(scope="session")
def video_at_90(tmp_path_factory):
    path = tmp_path_factory.mktemp("live") / "my clip.mkv"
    write_clip(path, Scene(rate_bpm=90, duration_s=12, fps=15, variability_ms=0, breathing_depth=0))
    return path
