"""`rppg-torch train`."""

from pathlib import Path
from typing import Annotated, Any

import typer

from rppg_torch._outputs import Output
from rppg_torch.cli._arguments import Json, Overwrite
from rppg_torch.cli._own_methods import OwnMethod
from rppg_torch.cli._runs import Root, finish, with_run_options
from rppg_torch.cli._terminal import progress_bar


@with_run_options(but=("batch_size", "devices", "nodes"))
def train(
    root: Root,
    out: Annotated[
        Path,
        typer.Option(
            help="The file to write: YAML, for `fit --config`; or with --method, its weights as .npz.",
            show_default=False,
        ),
    ],
    config: Annotated[Path | None, typer.Option(help="A config of the joint method to start from.")] = None,
    method: Annotated[
        str | None,
        typer.Option(
            metavar="FILE.py:NAME", help="Your own VideoNetwork or model. Add @WEIGHTS.npz to fine-tune it."
        ),
    ] = None,
    loss: Annotated[
        str | None,
        typer.Option(
            metavar="NAME",
            help="For a model, waveform or rate. For a network, pearson, mse, frequency, or a sum with +.",
            show_default="waveform; pearson",
        ),
    ] = None,
    held_out: Annotated[float, typer.Option(help="The share of subjects to test on.")] = 0.3,
    steps: Annotated[
        int | None, typer.Option(help="Optimiser steps.", show_default="40; for a network, 1000")
    ] = None,
    batch_size: Annotated[int | None, typer.Option(help="Clips in a step.", show_default="4")] = None,
    learning_rate: Annotated[
        float | None, typer.Option(help="At its highest.", show_default="0.1; for a network, 0.001")
    ] = None,
    seed: Annotated[int, typer.Option(help="Fixes the split, the clips and a new network's weights.")] = 0,
    overwrite: Overwrite = False,
    as_json: Json = False,
    **run: Any,
) -> None:
    """Learn the joint model's hyperparameters from a dataset, or train your own video network."""
    from rppg_torch import evaluation
    from rppg_torch.scoring.tables import interval_note, plain_table
    from rppg_torch.training.progress import check_same_start

    own = None if method in (None, "joint") else OwnMethod.named(str(method))
    if own:  # the Python call does not know these inputs
        Output.file("train", out, inputs=[own.home, own.weights], overwrite=True)
    given = own.load(seed) if own else None
    if given is not None and not overwrite:  # unlike a script's, its first weights are the same in every run
        check_same_start(out, given.state_dict())

    with progress_bar("Training") as progress:
        found = evaluation.train(
            root,
            out=out,
            overwrite=overwrite,
            config=config,
            method=given,
            loss=loss,
            batch_size=batch_size,
            held_out=held_out,
            steps=steps,
            learning_rate=learning_rate,
            seed=seed,
            progress=progress,
            **run,
        )
    n_held_out = len(found.held_out_subjects)
    changes = [f"{name:22}{x['before']:8g} -> {x['after']:g}" for name, x in found.hyperparameters.items()]
    scores = {"before": found.before, "after": found.after}
    paragraphs = [
        "\n".join(changes),
        f"On the {n_held_out} of {n_held_out + len(found.training_subjects)} subjects held out. "
        + interval_note(scores),
        plain_table(scores),
        f"Wrote {out}" + (f". Name the trained method as {own.home}:{own.name}@{out}" if own else ""),
    ]
    text = "\n\n".join(filter(None, paragraphs))
    finish(found.to_json() if as_json else text, found.warnings, found.failed)
