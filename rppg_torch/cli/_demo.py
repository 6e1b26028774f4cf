"""`rppg-torch demo`."""

from pathlib import Path
from typing import Annotated

import typer

from rppg_torch._outputs import FILES, Output
from rppg_torch.cli._arguments import Overwrite
from rppg_torch.cli._process import tuned_for_video
from rppg_torch.cli._summary import finish, print_row
from rppg_torch.cli._terminal import progress_bar

_DEFAULT = Path("rppg-demo")


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where to write the clip and its report.")
    ] = _DEFAULT,
    overwrite: Overwrite = False,
) -> None:
    """Simulate a clip with a known pulse, measure it, and write the report."""
    from rppg_torch import pipeline, simulate
    from rppg_torch.simulate.clip import encode

    scene = simulate.Scene(
        duration_s=40, width=480, height=360, rate_bpm=68, end_rate_bpm=80, motion=0.01, codec="h264"
    )
    Output("fit", out, FILES["fit"], overwrite=overwrite)  # so that it refuses before the clip is written
    with (
        progress_bar("Simulating"),
        Output("demo", out, ["clip.mp4"], overwrite=overwrite).writing() as draft,
    ):
        truth = encode(draft / "clip.mp4", scene)
    with tuned_for_video(), progress_bar("Measuring") as progress:
        result = pipeline.fit(out / "clip.mp4", out=out, overwrite=overwrite, progress=progress)
    print_row("Clip", f"{out / 'clip.mp4'}, simulated")
    print_row("Truth", f"{truth.rate_bpm:.1f} bpm, breathing {truth.breathing_per_min:.1f} a minute")
    finish(result, out)
