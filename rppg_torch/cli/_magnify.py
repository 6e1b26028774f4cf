"""`rppg-torch magnify`."""

from pathlib import Path
from typing import Annotated

import typer

from rppg_torch.cli._arguments import End, Fps, Overwrite, Start, Timestamps
from rppg_torch.cli._terminal import progress_bar, warn


def magnify(
    source: Annotated[Path, typer.Argument(metavar="INPUT", help="A video or a folder of frames.")],
    out: Annotated[Path, typer.Option(help="A .mp4, .mov, .mkv, .avi or .webm file.")],
    gain: Annotated[float, typer.Option(help="How many times the change of colour is added back.")] = 100.0,
    band: Annotated[
        tuple[float, float],
        typer.Option(metavar="LOW HIGH", help="The rates to amplify, in bpm. A narrow band is less noisy."),
    ] = (40.0, 220.0),
    levels: Annotated[
        int | None,
        typer.Option(help="How often the picture is halved to blur it.", show_default="by its size"),
    ] = None,
    start: Start = None,
    end: End = None,
    fps: Fps = None,
    timestamps: Timestamps = None,
    overwrite: Overwrite = False,
) -> None:
    """Make the pulse of a still subject visible, by Eulerian colour magnification."""
    from rppg_torch.magnify import magnify as write_magnified

    with progress_bar("Magnifying") as progress:
        warnings = write_magnified(
            source,
            out,
            gain=gain,
            band=band,
            levels=levels,
            start=start,
            end=end,
            fps=fps,
            timestamps=timestamps,
            overwrite=overwrite,
            progress=progress,
        )
    for warning in warnings:
        warn(warning)
    print(f"Wrote {out}")
