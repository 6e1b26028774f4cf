"""`rppg-torch demo`."""

from pathlib import Path
from typing import Annotated

import typer

from rppg_torch.cli._process import tuned_for_video
from rppg_torch.cli._summary import finish, print_row
from rppg_torch.cli._terminal import progress_bar


def demo(
    out: Annotated[Path, typer.Option(metavar="DIR", help="Where to write the clip and its report.")] = Path(
        "rppg-demo"
    ),
) -> None:
    """Simulate a clip with a known pulse, measure it, and write the report."""
    from rppg_torch import pipeline, simulate

    scene = simulate.Scene(
        duration_s=40, width=480, height=360, rate_bpm=68, end_rate_bpm=80, motion=0.01, codec="h264"
    )
    with progress_bar("Simulating"):
        truth = simulate.write_clip(out / "clip.mp4", scene)
    with tuned_for_video(), progress_bar("Measuring") as progress:
        result = pipeline.fit(out / "clip.mp4", out=out, progress=progress)
    print_row("Clip", f"{out / 'clip.mp4'}, simulated")
    print_row("Truth", f"{truth.rate_bpm:.1f} bpm, breathing {truth.breathing_per_min:.1f} a minute")
    finish(result, out)
