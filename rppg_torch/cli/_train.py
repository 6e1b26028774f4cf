"""`rppg-torch train`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rppg_torch.cli._arguments import Json
from rppg_torch.cli._runs import Root, finish, with_run_options
from rppg_torch.cli._terminal import progress_bar


@with_run_options(but=("batch_size", "devices", "nodes"))
def train(
    root: Root,
    out: Annotated[
        Path, typer.Option(help="The YAML file to write, for `fit --config`.", show_default=False)
    ],
    config: Annotated[Path | None, typer.Option(help="A config of the joint method to start from.")] = None,
    loss: Annotated[
        str,
        typer.Option(
            metavar="NAME",
            help="waveform: follow the reference's beats. rate: make its heart rate likely.",
        ),
    ] = "waveform",
    held_out: Annotated[float, typer.Option(help="The share of subjects to test on.")] = 0.3,
    steps: Annotated[int, typer.Option(help="Optimiser steps, of four clips each.")] = 40,
    learning_rate: Annotated[float, typer.Option(help="On the hyperparameters' logarithms.")] = 0.1,
    seed: Annotated[int, typer.Option(help="Fixes the split and the clips.")] = 0,
    as_json: Json = False,
    **run: Any,
) -> None:
    """Learn the joint model's hyperparameters from a dataset, through the solver."""
    from rppg_torch import evaluation
    from rppg_torch.evaluation.tables import plain_table

    with progress_bar("Training") as progress:
        found = evaluation.train(
            root,
            out=out,
            config=config,
            loss=loss,
            held_out=held_out,
            steps=steps,
            learning_rate=learning_rate,
            seed=seed,
            progress=progress,
            **run,
        )
    n_held_out = len(found.held_out_subjects)
    lines = [
        *(
            f"{name:22}{pair['before']:8g} -> {pair['after']:g}"
            for name, pair in found.hyperparameters.items()
        ),
        f"\nOn the {n_held_out} of {n_held_out + len(found.training_subjects)} subjects held out:\n",
        plain_table({"before": found.before, "after": found.after}),
        f"\nWrote {out}",
    ]
    finish(found.to_json() if as_json else "\n".join(lines), found.warnings, found.failed)
