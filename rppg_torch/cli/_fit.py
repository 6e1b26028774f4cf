"""`rppg-torch fit`."""

from pathlib import Path
from typing import Annotated

from typer import Option

import rppg_torch
from rppg_torch.cli import _arguments as shared
from rppg_torch.cli._own_methods import method_named
from rppg_torch.cli._process import tuned_for_video
from rppg_torch.cli._summary import finish
from rppg_torch.cli._terminal import progress_bar


def fit(
    source: shared.Source,
    method: shared.Method = None,
    regions: shared.Regions = None,
    reader: shared.Reader = None,
    config: shared.ConfigFile = None,
    start: shared.Start = None,
    end: shared.End = None,
    window: shared.Window = None,
    hop: shared.Hop = None,
    band: shared.Band = None,
    fps: shared.Fps = None,
    timestamps: shared.Timestamps = None,
    roi: shared.Roi = None,
    mask: shared.Mask = None,
    landmarks: shared.Landmarks = None,
    face: shared.Face = None,
    track: shared.Track = None,
    maps: shared.Maps = None,
    regressors: shared.Regressors = None,
    faces: shared.Faces = 1,
    device: Annotated[str, Option(metavar="NAME", help="Where the method runs: cpu, cuda, ...")] = "cpu",
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Write result.json, rates.csv, pulse.csv and report.html.")
    ] = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
) -> None:
    """Measure the pulse and its rate. Exits with 3 when no rate can be trusted."""
    with tuned_for_video(), progress_bar("Reading") as progress:
        result = rppg_torch.fit(
            source,
            method=method_named(method),
            regions=regions,
            reader=reader,
            config=config,
            start=start,
            end=end,
            window=window,
            hop=hop,
            band=band,
            fps=fps,
            timestamps=timestamps,
            roi=roi,
            mask=mask,
            landmarks=landmarks,
            face=face,
            track=track,
            maps=maps,
            regressors=regressors,
            faces=faces,
            device=device,
            out=out,
            overwrite=overwrite,
            progress=progress,
        )
    finish(result, out, as_json=as_json)
