"""`rppg-torch measure`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

import rppg_torch
from rppg_torch._outputs import files_written_with
from rppg_torch.cli import _arguments as shared
from rppg_torch.cli._own_methods import method_named
from rppg_torch.cli._runs import finish, speaks_for_all, with_run_options
from rppg_torch.cli._terminal import printable, progress_bar

if TYPE_CHECKING:
    from rppg_torch.evaluation import Measurement

_MOST_ROWS = 20


@with_run_options()
def measure(
    inputs: Annotated[
        list[Path], Argument(metavar="INPUT...", help="Recordings, folders of them, or CSV manifests.")
    ],
    out: Annotated[
        Path,
        Option(
            metavar="DIR",
            help="Write the tables, the overview and each recording's files.",
            show_default=False,
        ),
    ],
    method: shared.Method = None,
    regions: shared.Regions = None,
    reader: shared.Reader = None,
    config: shared.ConfigFile = None,
    window: shared.Window = None,
    hop: shared.Hop = None,
    band: shared.Band = None,
    fps: shared.Fps = None,
    roi: shared.Roi = None,
    mask: shared.Mask = None,
    landmarks: shared.Landmarks = None,
    face: shared.Face = None,
    track: shared.Track = None,
    maps: shared.Maps = None,
    pages: Annotated[
        bool, Option(help="Write a report for each recording. It holds pictures of the face.")
    ] = True,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
    **run: Any,
) -> None:
    """Measure many recordings that have no reference. Exits with 1 if any could not be read."""
    with progress_bar("Measuring") as progress:
        found = rppg_torch.measure(
            inputs,
            out=out,
            overwrite=overwrite,
            method=method_named(method),
            regions=regions,
            reader=reader,
            config=config,
            window=window,
            hop=hop,
            band=band,
            fps=fps,
            roi=roi,
            mask=mask,
            landmarks=landmarks,
            face=face,
            track=track,
            maps=maps,
            pages=pages,
            progress=progress,
            **run,
        )
    if speaks_for_all(found.run):
        finish(found.to_json() if as_json else _text(found, out), found.warnings, found.failed)


def _text(found: "Measurement", out: Path) -> str:
    from rppg_torch.measuring.measurement import STATUSES
    from rppg_torch.measuring.results import RESULTS, Results

    rows = found.recordings[:_MOST_ROWS]
    width = max(len(row["recording"]) for row in rows)
    lines = [printable(f"{row['recording']:{width}}  {_verdict(row)}") for row in rows]
    if n_more := len(found.recordings) - len(rows):
        lines.append(f"{n_more} more are in {out / 'recordings.csv'}")
    counts = [f"{STATUSES[status]}: {count}." for status, count in reversed(found.counts.items()) if count]
    written = [f"Wrote {out / 'report.html'}"]
    if "events.csv" in files_written_with(out / "summary.json"):
        written.append(f"Each event has a row in {out / 'events.csv'}")
    if Results(out).holds_faces():
        written.append(f"The pages in {out / RESULTS} hold pictures of faces. --no-pages leaves them out.")
    return "\n".join([*lines, "", " ".join(counts), *written])


def _verdict(row: dict[str, Any]) -> str:
    if row["rate_bpm"] is None:
        return "failed" if row["status"] == "failed" else f"no rate. {row['reason']}"
    return f"{row['rate_bpm']:5.1f} bpm, {100 * row['coverage']:3.0f} % of windows trusted"
