"""`rppg-torch extract`."""

from pathlib import Path
from typing import Annotated

import typer

from rppg_torch.cli import _arguments as shared
from rppg_torch.cli._process import tuned_for_video
from rppg_torch.cli._summary import print_row
from rppg_torch.cli._terminal import EXIT_NO_RATE, progress_bar, warn
from rppg_torch.errors import UsageError


def extract(
    source: shared.Source,
    out: Annotated[Path, typer.Option(metavar="FILE.npz", help="Where to write the traces.")],
    regions: shared.Regions = None,
    config: shared.ConfigFile = None,
    start: shared.Start = None,
    end: shared.End = None,
    fps: shared.Fps = None,
    timestamps: shared.Timestamps = None,
    roi: shared.Roi = None,
    mask: shared.Mask = None,
    landmarks: shared.Landmarks = None,
    face: shared.Face = None,
    track: shared.Track = None,
    maps: shared.Maps = None,
    faces: shared.Faces = 1,
    overwrite: shared.Overwrite = False,
) -> None:
    """Run only the video stage, and save its traces so that fits can be repeated cheaply."""
    from rppg_torch._outputs import Output
    from rppg_torch.config import Config
    from rppg_torch.estimator import Estimator
    from rppg_torch.extraction import extract_faces
    from rppg_torch.traces import save_traces
    from rppg_torch.vitals import reasons

    if out.suffix.lower() != ".npz" or out.resolve() == source.resolve():
        raise UsageError(f"--out must name a .npz file other than the input; got {out}.")
    inputs = [source, config, timestamps, roi, mask, landmarks]
    output = Output.file("extract", out, inputs=inputs, overwrite=overwrite)
    estimator = Estimator(Config.of(config).updated(regions=regions))
    with tuned_for_video(), progress_bar("Reading") as progress:
        found = extract_faces(
            source,
            regions=estimator.regions,
            options=estimator.config.regions_options,
            faces=faces,
            roi=roi,
            mask=mask,
            landmarks=landmarks,
            face=face,
            track=track,
            maps=maps,
            fps=fps,
            timestamps=timestamps,
            start=start,
            end=end,
            progress=progress,
        )
    for warning in found.warnings:
        warn(warning)
    if not found.faces:
        print_row("No traces", reasons.NO_FACE)
        raise typer.Exit(EXIT_NO_RATE)
    with output.writing() as draft:
        save_traces(draft / out.name, found.faces)
    for number, traces in enumerate(found.faces, 1):
        print_row(
            f"Face {number}",
            f"{len(traces.colour)} regions, {traces.duration_s:.1f} s at {traces.fps:.4g} fps",
        )
    print_row("Traces", str(out))
