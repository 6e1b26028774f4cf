"""Who may reach the server: checks of Host, Origin and token that run before every route."""

import re
import secrets
from dataclasses import dataclass
from fnmatch import fnmatchcase
from http import HTTPStatus

from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")

_COOKIE = "__Host-rppg-token"
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::\d+)?")
_HEADERS = {
    # A report opened from the page inherits this policy, and needs inline styles and pictures.
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
    "base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
    "Referrer-Policy": "strict-origin",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-store",
}


@dataclass(frozen=True)
class Access:
    """The names that the server answers to, which may hold `*`, and the token that it asks for."""

    names: tuple[str, ...] = LOOPBACK_NAMES
    token: str | None = None

    def refusal(self, connection: HTTPConnection) -> str | None:
        """Why a request is refused, or `None`.

        Host stops a site that points its own name at this machine, and Origin one that calls it directly.
        """
        host = connection.headers.get("host", "").lower()
        parts = _HOST.fullmatch(host)
        if not parts or not any(fnmatchcase(parts[1] or parts[2], name.lower()) for name in self.names):
            return "The server does not answer to this name. Use the address that it printed."
        own = f"{'https' if connection.scope['scheme'] in ('https', 'wss') else 'http'}://{host}"
        if connection.headers.get("origin", own).lower() != own:
            return "Only the server's own page may call it."
        given = connection.query_params.get("token") or connection.cookies.get(_COOKIE, "")
        if self.token and not secrets.compare_digest(given.encode(), self.token.encode()):
            return "The token is missing or out of date. Scan the code that the server printed."
        return None


class Guard:
    """Middleware that applies an `Access`, and hands the token on to the page's own requests as a cookie."""

    def __init__(self, app: ASGIApp, access: Access) -> None:
        self._app = app
        self._access = access

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        async def send_with_headers(message: Message) -> None:
            if message["type"] == "http.response.start":
                headers = MutableHeaders(scope=message)
                headers.update(_HEADERS)
                if token := self._access.token:
                    headers["Set-Cookie"] = f"{_COOKIE}={token}; Path=/; Secure; HttpOnly; SameSite=Strict"
            await send(message)

        if scope["type"] == "lifespan" or not (refusal := self._access.refusal(HTTPConnection(scope))):
            await self._app(scope, receive, send_with_headers)
        elif scope["type"] == "websocket":
            await WebSocketClose()(scope, receive, send)
        else:
            await PlainTextResponse(refusal, HTTPStatus.FORBIDDEN)(scope, receive, send)
