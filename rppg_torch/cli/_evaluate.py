"""`rppg-torch evaluate`."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from rppg_torch.cli import _arguments as shared
from rppg_torch.cli._own_methods import methods_named
from rppg_torch.cli._runs import Root, finish, speaks_for_all, with_run_options
from rppg_torch.cli._terminal import printable, progress_bar

if TYPE_CHECKING:
    from rppg_torch.evaluation import Evaluation


@with_run_options()
def evaluate(
    root: Root,
    methods: Annotated[
        str | None,
        typer.Option(
            help="Names, config files or your own code, as in joint,learnt.yaml,net.py:make.",
            show_default="joint",
        ),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Folder for the summary, tables and report.")] = None,
    config: Annotated[
        Path | None, typer.Option(help="YAML file of these settings. Options replace them.")
    ] = None,
    protocol: Annotated[str | None, typer.Option(help="beats or toolbox.", show_default="beats")] = None,
    regions: Annotated[str | None, typer.Option(help="One front end for every method.")] = None,
    reader: Annotated[str | None, typer.Option(help="One rate reader for every method.")] = None,
    window: Annotated[
        float | None, typer.Option(help="Seconds.", show_default="10; under toolbox, the whole recording")
    ] = None,
    hop: Annotated[float | None, typer.Option(help="Seconds between windows.", show_default="1")] = None,
    band: Annotated[tuple[float, float] | None, typer.Option(help="Lowest and highest rate in bpm.")] = None,
    tolerance: Annotated[
        float | None, typer.Option(help="For time within tolerance, in bpm.", show_default="5")
    ] = None,
    roi: shared.Roi = None,
    mask: shared.Mask = None,
    landmarks: shared.Landmarks = None,
    face: shared.Face = None,
    track: shared.Track = None,
    overwrite: shared.Overwrite = False,
    as_json: shared.Json = False,
    **run: Any,
) -> None:
    """Score methods on a dataset."""
    from rppg_torch import evaluation

    with progress_bar("Evaluating") as progress:
        found = evaluation.evaluate(
            root,
            methods=methods_named(methods),
            out=out,
            overwrite=overwrite,
            config=config,
            protocol=protocol,
            regions=regions,
            reader=reader,
            window=window,
            hop=hop,
            band=band,
            tolerance=tolerance,
            roi=roi,
            mask=mask,
            landmarks=landmarks,
            face=face,
            track=track,
            progress=progress,
            **run,
        )
    if speaks_for_all(found.run):
        finish(found.to_json() if as_json else _text(found, out), found.warnings, found.failed)


def _text(found: "Evaluation", out: Path | None) -> str:
    from rppg_torch.scoring.tables import plain_tables

    scored = [label for label, figures in found.methods.items() if figures["recordings"]]
    paragraphs = [plain_tables(found)] if scored else []
    for label in (label for label in found.methods if label not in scored):
        cause = next(one["reason"] for one in found.failed if one.get("method", label) == label)
        paragraphs.append(
            printable(f"{label} has no score, since every recording failed. The first: {cause}")
        )
    return "\n\n".join(paragraphs + ([f"Wrote {out / 'report.html'}"] if out else []))
