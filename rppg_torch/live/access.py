"""What protects the server: limits of size, checks of Host, Origin and token, and certificates for HTTPS."""

import ipaddress
import re
import secrets
from collections.abc import Sequence
from dataclasses import dataclass
from datetime import UTC, datetime, timedelta
from fnmatch import fnmatchcase
from http import HTTPStatus
from pathlib import Path

from cryptography import x509
from cryptography.hazmat.primitives import hashes, serialization
from cryptography.hazmat.primitives.asymmetric import ec
from starlette.datastructures import MutableHeaders
from starlette.requests import HTTPConnection
from starlette.responses import PlainTextResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send
from starlette.websockets import WebSocketClose

from rppg_torch.errors import InputError
from rppg_torch.report.page import script_hashes


@dataclass(frozen=True, kw_only=True)
class Limits:
    """What the server accepts. Each limit is well above what the page sends.

    Attributes:
        frame_side_px: The longer side of a frame.
        messages_per_s: Frames from one camera. Up to a second's worth may come at once.
        frames_per_request: Frames in one request, where they do not come by WebSocket.
        cameras: Cameras at one time.
        upload_bytes: The size of a dropped video.
        idle_s: How long a camera or an upload may send nothing.
    """

    frame_side_px: int = 640
    messages_per_s: float = 120.0
    frames_per_request: int = 16
    cameras: int = 4
    upload_bytes: int = 2 * 2**30
    idle_s: float = 30.0


# Who may reach the server. These checks run before every route.

LOOPBACK_NAMES = ("localhost", "127.0.0.1", "::1")

_COOKIE = "__Host-rppg-token"
_HOST = re.compile(r"(?:\[([0-9a-f:.]+)\]|([a-z0-9._-]+))(?::\d+)?")
_HEADERS = {
    # A report opened from the page inherits this policy, and needs its inline styles, pictures and scripts.
    "Content-Security-Policy": "default-src 'self'; img-src 'self' data:; style-src 'self' 'unsafe-inline'; "
    f"script-src 'self' {script_hashes()}; base-uri 'none'; form-action 'none'; frame-ancestors 'none'",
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


# Certificates. Without HTTPS, a phone will not open its camera.

_CERTIFICATE_LIFE = timedelta(days=30)


def make_certificate(path: Path, names: Sequence[str]) -> None:
    """Write a new key and a self-signed certificate for host names and addresses, as one PEM file."""
    key = ec.generate_private_key(ec.SECP256R1())
    subject = x509.Name([x509.NameAttribute(x509.NameOID.COMMON_NAME, "rppg-torch live")])
    now = datetime.now(UTC)
    certificate = (
        x509.CertificateBuilder(subject, subject, key.public_key(), x509.random_serial_number())
        .not_valid_before(now - timedelta(days=1))
        .not_valid_after(now + _CERTIFICATE_LIFE)
        .add_extension(x509.SubjectAlternativeName(map(_general_name, names)), critical=False)
        .add_extension(x509.ExtendedKeyUsage([x509.ExtendedKeyUsageOID.SERVER_AUTH]), critical=False)
        .sign(key, hashes.SHA256())
    )
    pem = serialization.Encoding.PEM
    secret = key.private_bytes(pem, serialization.PrivateFormat.PKCS8, serialization.NoEncryption())
    path.touch(mode=0o600)
    path.write_bytes(certificate.public_bytes(pem) + secret)


def read_certificate(path: Path) -> tuple[list[str], str]:
    """The host names that a PEM certificate is for, and its SHA-256 fingerprint."""
    try:
        certificate = x509.load_pem_x509_certificate(path.read_bytes())
    except OSError as error:
        raise InputError(f"Cannot read the certificate {path}: {error.strerror}.") from None
    except ValueError:
        raise InputError(f"{path} is not a certificate in PEM form.") from None
    names = [
        name
        for extension in certificate.extensions
        if isinstance(extension.value, x509.SubjectAlternativeName)
        for name in extension.value.get_values_for_type(x509.DNSName)
    ]
    return names, certificate.fingerprint(hashes.SHA256()).hex(":").upper()


def _general_name(name: str) -> x509.GeneralName:
    try:
        return x509.IPAddress(ipaddress.ip_address(name))
    except ValueError:
        return x509.DNSName(name.encode("idna").decode())
