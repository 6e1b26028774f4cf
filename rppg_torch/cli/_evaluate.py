"""`rppg-torch evaluate`."""

import os
from pathlib import Path
from typing import Annotated

import typer

from rppg_torch.cli._arguments import Json
from rppg_torch.cli._dataset_options import (
    Accelerator,
    Cache,
    Dataset,
    Only,
    Root,
    Workers,
    finish,
    parse_only,
)
from rppg_torch.cli._terminal import progress_bar


def evaluate(
    root: Root,
    methods: Annotated[
        str | None,
        typer.Option(help="Names or config files, as in joint,pos,learnt.yaml.", show_default="joint"),
    ] = None,
    out: Annotated[Path | None, typer.Option(help="Folder for the summary, tables and report.")] = None,
    config: Annotated[
        Path | None, typer.Option(help="YAML file of these settings. Options replace them.")
    ] = None,
    dataset: Dataset = None,
    only: Only = None,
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
    cache: Cache = None,
    workers: Workers = None,
    batch_size: Annotated[int | None, typer.Option(help="Recordings in a batch.", show_default="8")] = None,
    accelerator: Accelerator = None,
    devices: Annotated[int | None, typer.Option(help="Processes on each node.", show_default="1")] = None,
    nodes: Annotated[
        int | None, typer.Option(help="Machines, under srun or torchrun.", show_default="1")
    ] = None,
    as_json: Json = False,
) -> None:
    """Score methods on a dataset."""
    from rppg_torch import evaluation
    from rppg_torch.evaluation.tables import caption, plain_table

    with progress_bar("Evaluating") as progress:
        found = evaluation.evaluate(
            root,
            methods=methods,
            out=out,
            config=config,
            dataset=dataset,
            only=parse_only(only),
            protocol=protocol,
            regions=regions,
            reader=reader,
            window=window,
            hop=hop,
            band=band,
            tolerance=tolerance,
            cache=cache,
            workers=workers,
            batch_size=batch_size,
            accelerator=accelerator,
            devices=devices,
            nodes=nodes,
            progress=progress,
        )
    rank = os.environ.get("RANK") or os.environ.get("SLURM_PROCID") or "0"
    if rank != "0" and len(found.run["processes"]) > 1:
        return  # the first of a launcher's processes speaks for all
    text = f"{caption(found)}\n\n{plain_table(found.methods)}" + (
        f"\n\nWrote {out / 'report.html'}" if out else ""
    )
    finish(found.to_json() if as_json else text, found.warnings, found.failed)
