"""`rppg-torch live`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated

import typer

from rppg_torch.cli._process import tuned_for_video
from rppg_torch.errors import UsageError

_EXTRA = ("fastapi", "uvicorn", "websockets", "cryptography", "segno", "ifaddr")


def live(
    host: Annotated[
        str, typer.Option(help="Where to listen. 0.0.0.0 lets a phone in, over HTTPS and with a token.")
    ] = "127.0.0.1",
    port: Annotated[int, typer.Option(min=0, max=65535, help="0 takes any free port.")] = 8000,
    method: Annotated[str, typer.Option(help="Any method. kalman is the light one.")] = "joint",
    certificate: Annotated[
        Path | None, typer.Option(help="A PEM certificate for HTTPS, instead of a self-signed one.")
    ] = None,
    key: Annotated[Path | None, typer.Option(help="The certificate's private key.")] = None,
) -> None:
    """Serve a page that shows the pulse from a webcam or a phone as it happens."""
    if missing := [name for name in _EXTRA if not find_spec(name)]:
        raise UsageError(f'The live page needs {", ".join(missing)}. Run: pip install "rppg-torch[live]"')
    from rppg_torch.live import serve

    with tuned_for_video():
        serve(host=host, port=port, method=method, certificate=certificate, key=key)
