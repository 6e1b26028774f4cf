"""`rppg-torch demo`."""

from pathlib import Path
from typing import Annotated

import typer

from rppg_torch._files import write_text
from rppg_torch._outputs import check_out_folder
from rppg_torch.cli._process import tuned_for_video
from rppg_torch.cli._summary import finish, print_row
from rppg_torch.cli._terminal import progress_bar
from rppg_torch.errors import UsageError

_MARK = ".demo"
_DEFAULT = Path("rppg-demo")


def demo(
    out: Annotated[
        Path, typer.Option(metavar="DIR", help="Where to write the clip and its report.")
    ] = _DEFAULT,
) -> None:
    """Simulate a clip with a known pulse, measure it, and write the report."""
    from rppg_torch import pipeline, simulate

    scene = simulate.Scene(
        duration_s=40, width=480, height=360, rate_bpm=68, end_rate_bpm=80, motion=0.01, codec="h264"
    )
    check_out_folder(out, "fit", ())
    if (out / "clip.mp4").exists() and not ((out / _MARK).exists() or out == _DEFAULT):
        raise UsageError(f"{out / 'clip.mp4'} is not a demo's, and would be replaced. Choose another --out.")
    with progress_bar("Simulating"):
        write_text(out / _MARK, "The clip here is simulated, and `rppg-torch demo` may replace it.\n")
        truth = simulate.write_clip(out / "clip.mp4", scene)
    with tuned_for_video(), progress_bar("Measuring") as progress:
        result = pipeline.fit(out / "clip.mp4", out=out, progress=progress)
    print_row("Clip", f"{out / 'clip.mp4'}, simulated")
    print_row("Truth", f"{truth.rate_bpm:.1f} bpm, breathing {truth.breathing_per_min:.1f} a minute")
    finish(result, out)
