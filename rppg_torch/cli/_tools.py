"""The commands that read no recording: `simulate`, `methods` and `live`."""

from importlib.util import find_spec
from pathlib import Path
from typing import Annotated, Any

from typer import Option

from rppg_torch._options import build
from rppg_torch._outputs import Output
from rppg_torch.cli._flags import with_flags
from rppg_torch.cli._one import tuned_for_video
from rppg_torch.cli._terminal import progress_bar
from rppg_torch.errors import UsageError

_LIVE_EXTRA = ("fastapi", "uvicorn", "websockets", "cryptography", "segno", "ifaddr")


@with_flags("overwrite")
def simulate(
    out: Annotated[
        Path, Option(help="A .mp4, .mov, .mkv, .avi or .webm file for a clip; a folder for a dataset.")
    ],
    rate: Annotated[float, Option(help="Pulse rate in beats a minute.")] = 72.0,
    duration: Annotated[float, Option(help="Seconds.")] = 20.0,
    fps: Annotated[float, Option(help="Frames a second.")] = 30.0,
    seed: Annotated[int, Option(help="The same seed gives the same video.")] = 0,
    portrait: Annotated[
        list[Path] | None, Option(help="A picture of a face. Repeat it to give a dataset several.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=VALUE",
            help="Any setting of a Scene, such as melanin=0.8, motion=0.05, talking=1, light=0.25, "
            "pulse_amplitude=0, bit_rate_kbps=200 or light_colour=1,0.8,0.5. Repeat it for more.",
        ),
    ] = None,
    subjects: Annotated[int | None, Option(help="People in a dataset.", show_default="4")] = None,
    conditions: Annotated[
        str | None,
        Option(
            help="A dataset's conditions, from still,moving,talking,dim,flicker,compressed.",
            show_default="still",
        ),
    ] = None,
    **flags: Any,
) -> None:
    """Write a clip, or a dataset, with a known pulse."""
    from rppg_torch.simulate import Scene, write_dataset
    from rppg_torch.simulate.clip import encode

    portraits = portrait or []
    options: dict[str, Any] = {"rate_bpm": rate, "duration_s": duration, "fps": fps, "seed": seed}
    options |= {"portrait": portraits[0]} if portraits else {}
    options |= dict(map(_setting, settings or []))
    scene = build(Scene, options, "scene")
    if out.suffix and not out.is_dir():
        if subjects is not None or conditions is not None or len(portraits) > 1:
            raise UsageError(f"A dataset needs a folder, and {out} names a file. Drop its suffix.")
        beside = out.with_suffix(".truth.json")
        output = Output("simulate", out.parent, [out.name, beside.name], inputs=[scene.portrait], **flags)
        with output.writing() as draft:
            known = encode(draft / out.name, scene)
            known.save(draft / beside.name)
        pulse = "no pulse" if known.rate_bpm is None else f"{known.rate_bpm:.1f} bpm"
        print(f"Wrote {out} ({scene.duration_s:g} s, {pulse}) and {beside}")
        return

    chosen: dict[str, Any] = {"melanin": [scene.melanin]} if "melanin" in options else {}
    chosen |= {} if subjects is None else {"subjects": subjects}
    chosen |= {} if conditions is None else {"conditions": [name.strip() for name in conditions.split(",")]}
    with progress_bar("Simulating") as progress:
        manifest = write_dataset(out, scene, portraits=portraits, progress=progress, **chosen, **flags)
    print(f"Wrote {manifest} and its recordings")


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise UsageError(f"--set takes NAME=VALUE, such as melanin=0.8; got {text!r}.")
    return name.replace("-", "_"), value.split(",") if "," in value and name != "portrait" else value


def methods() -> None:
    """List the methods, front ends and rate readers, each with its source."""
    from rich.console import Console
    from rich.table import Table

    from rppg_torch.face import FRONT_ENDS
    from rppg_torch.methods import METHODS
    from rppg_torch.vitals.readers import READERS

    sections: dict[tuple[str, ...], list[tuple[str, ...]]] = {
        ("--method", "Front end", "Reader", "Source"): [
            (name, method.regions, method.reader, method.source) for name, method in METHODS.items()
        ],
        ("--regions", "Source"): [(name, front_end.source) for name, front_end in FRONT_ENDS.items()],
        ("--reader", "Source"): [(name, reader.source) for name, reader in READERS.items()],
    }
    console = Console(markup=False)
    for header, rows in sections.items():
        table = Table(*header, box=None, pad_edge=False)
        for column in table.columns[:-1]:
            column.no_wrap = True
        for row in rows:
            table.add_row(*row)
        console.print(table, "")


def live(
    host: Annotated[
        str, Option(help="Where to listen. 0.0.0.0 lets a phone in, over HTTPS and with a token.")
    ] = "127.0.0.1",
    port: Annotated[int, Option(min=0, max=65535, help="0 takes any free port.")] = 8000,
    method: Annotated[str, Option(help="Any method. kalman is the light one.")] = "joint",
    certificate: Annotated[
        Path | None, Option(help="A PEM certificate for HTTPS, instead of a self-signed one.")
    ] = None,
    key: Annotated[Path | None, Option(help="The certificate's private key.")] = None,
) -> None:
    """Serve a page that shows the pulse from a webcam or a phone as it happens."""
    if missing := [name for name in _LIVE_EXTRA if not find_spec(name)]:
        raise UsageError(f'The live page needs {", ".join(missing)}. Run: pip install "rppg-torch[live]"')
    from rppg_torch.live import serve

    with tuned_for_video():
        serve(host=host, port=port, method=method, certificate=certificate, key=key)
