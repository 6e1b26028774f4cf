"""Listen on an address, with the protection that the address calls for, and say how to get there."""

import ipaddress
import secrets
import socket
import ssl
from contextlib import suppress
from dataclasses import dataclass
from pathlib import Path
from tempfile import TemporaryDirectory

import ifaddr
import segno
import uvicorn
from fastapi import FastAPI
from fastapi.responses import FileResponse
from fastapi.staticfiles import StaticFiles

from rppg_torch._files import PathLike
from rppg_torch.errors import InputError, UsageError
from rppg_torch.live.access import LOOPBACK_NAMES, Access, Guard, Limits, make_certificate, read_certificate
from rppg_torch.live.cameras import Cameras, RequestTransport, SocketTransport, max_message_bytes
from rppg_torch.live.uploads import Uploads
from rppg_torch.stream import Stream

_STATIC = Path(__file__).with_name("static")
_REPORT_STYLE = Path(__file__).parents[1] / "report" / "templates" / "style.css"
_MAX_CONNECTIONS = 64
_SHUTDOWN_S = 1


def serve(
    *,
    host: str = "127.0.0.1",
    port: int = 8000,
    method: str = "joint",
    certificate: PathLike | None = None,
    key: PathLike | None = None,
) -> None:
    """Print the page's address, and serve it until interrupted.

    Args:
        host: Where to listen. Anywhere but on loopback, the server uses HTTPS and asks for a random token.
        port: 0 takes any free port.
        method: Any method's name. `kalman` is the light one.
        certificate: A PEM file for HTTPS. Without one, the server makes its own when it needs one.
        key: The certificate's private key, unless that file holds it too.
    """
    Stream(method)  # a wrong name should fail here, not at the first camera
    with _listen(host, port) as listener:
        address, port = listener.getsockname()[:2]
        site = prepare(host, address, method=method, certificate=certificate, key=key, limits=Limits())
        site.announce(port)
        with suppress(KeyboardInterrupt):
            uvicorn.Server(site.config).run([listener])


@dataclass(frozen=True)
class Site:
    """A server that is ready to run.

    Attributes:
        config: For uvicorn.
        hosts: The names and addresses that lead to it.
        token: What every request must carry, if anything.
        fingerprint: The SHA-256 of its certificate, if the server made that itself.
    """

    config: uvicorn.Config
    hosts: list[str]
    token: str | None
    fingerprint: str | None

    def urls(self, port: int) -> list[str]:
        scheme = "https" if self.config.is_ssl else "http"
        query = f"?token={self.token}" if self.token else ""
        return [f"{scheme}://{f'[{host}]' if ':' in host else host}:{port}/{query}" for host in self.hosts]

    def announce(self, port: int) -> None:
        first, *others = self.urls(port)
        if self.token:
            with suppress(UnicodeEncodeError):  # a terminal with no block characters still gets the address
                segno.make(first, micro=False).terminal(compact=True)
        print("\n  or ".join([f"Open {first}", *others]))
        if self.fingerprint:
            print(f"The browser will warn of a self-signed certificate. Its SHA-256 is\n{self.fingerprint}")
        print("Press Ctrl+C to stop.", flush=True)


def prepare(
    host: str,
    address: str,
    *,
    method: str,
    certificate: PathLike | None,
    key: PathLike | None,
    limits: Limits,
) -> Site:
    """Set up a server for `host`, which resolved to `address`. Nothing listens yet."""
    if key and not certificate:
        raise UsageError("A key needs its certificate: give --certificate too.")
    bound = ipaddress.ip_address(address)
    hosts = _own_addresses(bound.version) if bound.is_unspecified else [host]
    names = [*hosts, address, *LOOPBACK_NAMES]
    token = fingerprint = None
    with TemporaryDirectory(prefix="rppg-torch-") as folder:
        if not bound.is_loopback:
            token = secrets.token_urlsafe(16)
            names += [socket.gethostname(), f"{socket.gethostname().partition('.')[0]}.local"]
        if certificate:
            certified, _ = read_certificate(Path(certificate))
            names += certified
            if bound.is_unspecified:
                hosts = [name for name in certified if "*" not in name and name != "localhost"] + hosts
        elif token:
            certificate = Path(folder, "certificate.pem")
            make_certificate(certificate, names)
            _, fingerprint = read_certificate(certificate)
        config = uvicorn.Config(
            _create_app(method=method, access=Access(tuple(names), token), limits=limits),
            ssl_certfile=certificate,
            ssl_keyfile=key,
            ws_max_size=max_message_bytes(limits),
            ws_per_message_deflate=False,
            limit_concurrency=_MAX_CONNECTIONS,
            timeout_graceful_shutdown=_SHUTDOWN_S,
            proxy_headers=False,
            log_config=None,
        )
        try:
            config.load()  # reads the key, which can then leave the disk
        except (ssl.SSLError, OSError) as error:
            raise InputError(
                f"Cannot use {certificate}: give its private key with --key. ({error})"
            ) from None
    return Site(config, hosts, token, fingerprint)


def _create_app(*, method: str, access: Access, limits: Limits) -> FastAPI:
    """The routes."""
    uploads, cameras = Uploads(method, limits), Cameras(method, limits)
    requests = RequestTransport(cameras)
    app = FastAPI(openapi_url=None, lifespan=uploads.lifespan)
    app.add_middleware(Guard, access=access)
    app.add_api_websocket_route("/frames", SocketTransport(cameras).serve)
    app.add_api_route("/cameras", requests.open, methods=["POST"])
    app.add_api_route("/cameras/{name}", requests.serve, methods=["POST"])
    app.add_api_route("/cameras/{name}", requests.close, methods=["DELETE"])
    app.add_api_route("/report", uploads.serve, methods=["POST"])
    app.add_api_route("/progress", uploads.progress)
    app.add_api_route("/limits", lambda: {"upload_bytes": limits.upload_bytes})
    app.add_api_route("/report.css", lambda: FileResponse(_REPORT_STYLE))
    app.add_api_route("/", lambda: FileResponse(_STATIC / "index.html"))
    app.mount("/static", StaticFiles(directory=_STATIC))
    return app


def _listen(host: str, port: int) -> socket.socket:
    try:
        return socket.create_server((host, port), family=socket.AF_INET6 if ":" in host else socket.AF_INET)
    except (OSError, OverflowError, TypeError, UnicodeError) as error:
        raise UsageError(f"Cannot listen on {host}, port {port}: {error}. Change --host or --port.") from None


def _own_addresses(version: int) -> list[str]:
    """This machine's addresses that another could reach; failing any, loopback."""
    ips = [ip.ip for adapter in ifaddr.get_adapters() for ip in adapter.ips]
    found = (ip if isinstance(ip, str) else ip[0] for ip in ips)  # IPv6 comes as a tuple
    addresses = [address for address in map(ipaddress.ip_address, found) if address.version == version]
    reachable = [str(address) for address in addresses if not (address.is_loopback or address.is_link_local)]
    return reachable or ["localhost"]
