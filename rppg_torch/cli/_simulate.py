"""`rppg-torch simulate`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rppg_torch._options import build
from rppg_torch._outputs import Output
from rppg_torch.cli._arguments import Overwrite
from rppg_torch.cli._terminal import progress_bar
from rppg_torch.errors import UsageError


def simulate(
    out: Annotated[
        Path, typer.Option(help="A .mp4, .mov, .mkv, .avi or .webm file for a clip; a folder for a dataset.")
    ],
    rate: Annotated[float, typer.Option(help="Pulse rate in beats a minute.")] = 72.0,
    duration: Annotated[float, typer.Option(help="Seconds.")] = 20.0,
    fps: Annotated[float, typer.Option(help="Frames a second.")] = 30.0,
    seed: Annotated[int, typer.Option(help="The same seed gives the same video.")] = 0,
    portrait: Annotated[
        list[Path] | None, typer.Option(help="A picture of a face. Repeat it to give a dataset several.")
    ] = None,
    settings: Annotated[
        list[str] | None,
        typer.Option(
            "--set",
            metavar="NAME=VALUE",
            help="Any setting of a Scene, such as melanin=0.8, motion=0.05, talking=1, light=0.25, "
            "pulse_amplitude=0, bit_rate_kbps=200 or light_colour=1,0.8,0.5. Repeat it for more.",
        ),
    ] = None,
    subjects: Annotated[int | None, typer.Option(help="People in a dataset.", show_default="4")] = None,
    conditions: Annotated[
        str | None,
        typer.Option(
            help="A dataset's conditions, from still,moving,talking,dim,flicker,compressed.",
            show_default="still",
        ),
    ] = None,
    overwrite: Overwrite = False,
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
        output = Output(
            "simulate", out.parent, [out.name, beside.name], inputs=[scene.portrait], overwrite=overwrite
        )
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
        manifest = write_dataset(
            out, scene, portraits=portraits, overwrite=overwrite, progress=progress, **chosen
        )
    print(f"Wrote {manifest} and its recordings")


def _setting(text: str) -> tuple[str, Any]:
    name, equals, value = (part.strip() for part in text.partition("="))
    if not equals:
        raise UsageError(f"--set takes NAME=VALUE, such as melanin=0.8; got {text!r}.")
    return name.replace("-", "_"), value.split(",") if "," in value and name != "portrait" else value
