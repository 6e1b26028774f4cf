"""The routes."""

from pathlib import Path

from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from rppg_torch.live.access import Access, Guard
from rppg_torch.live.cameras import Cameras
from rppg_torch.live.limits import Limits
from rppg_torch.live.transports import Requests, Sockets
from rppg_torch.live.uploads import Uploads

_STATIC = Path(__file__).with_name("static")
_REPORT_STYLE = Path(__file__).parents[1] / "report" / "templates" / "style.css"


def create_app(*, method: str, access: Access, limits: Limits) -> FastAPI:
    uploads, cameras = Uploads(method, limits), Cameras(method, limits)
    requests = Requests(cameras)
    app = FastAPI(openapi_url=None, lifespan=uploads.lifespan)
    app.add_middleware(Guard, access=access)
    app.add_api_websocket_route("/frames", Sockets(cameras).serve)
    app.add_api_route("/cameras", requests.open, methods=["POST"])
    app.add_api_route("/cameras/{name}", requests.serve, methods=["POST"])
    app.add_api_route("/cameras/{name}", requests.close, methods=["DELETE"])
    app.add_api_route("/report", uploads.serve, methods=["POST"])
    app.add_api_route("/limits", lambda: {"upload_bytes": limits.upload_bytes})
    app.add_api_route("/report.css", lambda: FileResponse(_REPORT_STYLE))
    app.add_api_route("/", lambda: FileResponse(_STATIC / "index.html"))
    app.mount("/static", StaticFiles(directory=_STATIC))
    return app
