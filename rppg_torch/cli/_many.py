"""The commands for many recordings: `measure`, `evaluate` and `train`."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Exit, Option

import rppg_torch
from rppg_torch._outputs import Output, files_written_with
from rppg_torch.cli._flags import ESTIMATOR, RUN, SCALE, SUBJECT, Json, with_flags
from rppg_torch.cli._own_methods import NamedMethod, method_named, methods_named
from rppg_torch.cli._terminal import EXIT_SOME_FAILED, printable, progress_bar, warn
from rppg_torch.errors import UsageError

if TYPE_CHECKING:
    from rppg_torch.evaluation import Evaluation, Measurement, Training

Root = Annotated[Path, Argument(help="A dataset's folder, or a CSV manifest.", show_default=False)]

_MOST_WARNINGS = 10
_MOST_ROWS = 20


@with_flags(*ESTIMATOR, "fps", *SUBJECT, "maps", "trend", "overwrite", *RUN, *SCALE)
def measure(
    inputs: Annotated[
        list[Path], Argument(metavar="INPUT...", help="Recordings, folders of them, or CSV manifests.")
    ],
    out: Annotated[
        Path, Option(metavar="DIR", help="Write the tables, the overview and each recording's files.")
    ],
    pages: Annotated[
        bool, Option(help="Write a report for each recording. It holds pictures of the face.")
    ] = True,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Measure many recordings that have no reference. Exits with 1 if any could not be read."""
    flags |= {"only": _labels(flags["only"]), "method": method_named(flags["method"])}
    with progress_bar("Measuring") as progress:
        found = rppg_torch.measure(inputs, out=out, pages=pages, progress=progress, **flags)
    if _speaks_for_all(found.run):
        _finish(found.to_json() if as_json else _measured(found, out), found.warnings, found.failed)


@with_flags("regions", "reader", "hop", "band", *SUBJECT, "overwrite", *RUN, *SCALE)
def evaluate(
    root: Root,
    methods: Annotated[
        str | None,
        Option(
            help="Names, config files or your own code, as in joint,learnt.yaml,net.py:make.",
            show_default="joint",
        ),
    ] = None,
    out: Annotated[Path | None, Option(help="Folder for the summary, tables and report.")] = None,
    config: Annotated[Path | None, Option(help="YAML file of these settings. Flags override it.")] = None,
    protocol: Annotated[str | None, Option(help="beats or toolbox.", show_default="beats")] = None,
    window: Annotated[
        float | None, Option(help="Seconds.", show_default="10; under toolbox, the whole recording")
    ] = None,
    tolerance: Annotated[
        float | None, Option(help="For time within tolerance, in bpm.", show_default="5")
    ] = None,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Score methods on a dataset."""
    flags |= {"only": _labels(flags["only"]), "methods": methods_named(methods)}
    flags |= {"protocol": protocol, "window": window, "tolerance": tolerance}
    with progress_bar("Evaluating") as progress:
        found = rppg_torch.evaluate(root, out=out, config=config, progress=progress, **flags)
    if _speaks_for_all(found.run):
        _finish(found.to_json() if as_json else _evaluated(found, out), found.warnings, found.failed)


@with_flags("overwrite", *RUN)
def train(
    root: Root,
    out: Annotated[
        Path,
        Option(help="The file to write: YAML, for `fit --config`; or with --method, its weights as .npz."),
    ],
    config: Annotated[Path | None, Option(help="A config of the joint method to start from.")] = None,
    method: Annotated[
        str | None,
        Option(
            metavar="FILE.py:NAME", help="Your own VideoNetwork or model. Add @WEIGHTS.npz to fine-tune it."
        ),
    ] = None,
    loss: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="For a model, waveform or rate. For a network, pearson, mse, frequency, or a sum with +.",
            show_default="waveform; pearson",
        ),
    ] = None,
    held_out: Annotated[float, Option(help="The share of subjects to test on.")] = 0.3,
    steps: Annotated[
        int | None, Option(help="Optimiser steps.", show_default="40; for a network, 1000")
    ] = None,
    batch_size: Annotated[int | None, Option(help="Clips in a step.", show_default="4")] = None,
    learning_rate: Annotated[
        float | None, Option(help="At its highest.", show_default="0.1; for a network, 0.001")
    ] = None,
    seed: Annotated[int, Option(help="Fixes the split, the clips and a new network's weights.")] = 0,
    as_json: Json = False,
    **flags: Any,
) -> None:
    """Learn the joint model's hyperparameters from a dataset, or train your own video network."""
    from rppg_torch.training.checkpoint import check_same_start, checkpoint_of

    own = None if method in (None, "joint") else NamedMethod.parse(str(method))
    if own:
        written = [out.name, checkpoint_of(out).name]  # the Python call does not know these inputs
        Output("train", out.parent, written, inputs=[own.home, own.weights], overwrite=True)
        flags["method"] = own.load(seed)
        if not flags["overwrite"]:  # unlike a script's, its first weights are the same in every run
            check_same_start(out, flags["method"].state_dict())
    flags |= {"only": _labels(flags["only"]), "held_out": held_out, "seed": seed}
    flags |= {"loss": loss, "steps": steps, "batch_size": batch_size, "learning_rate": learning_rate}
    with progress_bar("Training") as progress:
        found = rppg_torch.train(root, out=out, config=config, progress=progress, **flags)
    _finish(found.to_json() if as_json else _trained(found, out, own), found.warnings, found.failed)


def _measured(found: "Measurement", out: Path) -> str:
    from rppg_torch.measuring.measurement import RESULTS, STATUSES, holds_faces

    rows = found.recordings[:_MOST_ROWS]
    width = max(len(row["recording"]) for row in rows)
    lines = [printable(f"{row['recording']:{width}}  {_verdict(row)}") for row in rows]
    if n_more := len(found.recordings) - len(rows):
        lines.append(f"{n_more} more are in {out / 'recordings.csv'}")
    counts = [f"{STATUSES[status]}: {count}." for status, count in reversed(found.counts.items()) if count]
    written = [f"Wrote {out / 'report.html'}"]
    if "events.csv" in files_written_with(out / "summary.json"):
        written.append(f"Each event has a row in {out / 'events.csv'}")
    if holds_faces(out):
        written.append(f"The pages in {out / RESULTS} hold pictures of faces. --no-pages leaves them out.")
    return "\n".join([*lines, "", " ".join(counts), *written])


def _verdict(row: dict[str, Any]) -> str:
    if row["rate_bpm"] is None:
        return "failed" if row["status"] == "failed" else f"no rate. {row['reason']}"
    return (
        f"{row['rate_bpm']:5.1f} bpm, {100 * row['coverage']:3.0f} % of windows trusted"
        + ", edited" * bool(row["n_edits"])
    )


def _evaluated(found: "Evaluation", out: Path | None) -> str:
    from rppg_torch.scoring.tables import plain_tables

    scored = [label for label, figures in found.methods.items() if figures["recordings"]]
    paragraphs = [plain_tables(found)] if scored else []
    for label in (label for label in found.methods if label not in scored):
        cause = next(one["reason"] for one in found.failed if one.get("method", label) == label)
        paragraphs.append(
            printable(f"{label} has no score, since every recording failed. The first: {cause}")
        )
    return "\n\n".join(paragraphs + ([f"Wrote {out / 'report.html'}"] if out else []))


def _trained(found: "Training", out: Path, own: NamedMethod | None) -> str:
    from rppg_torch.scoring.tables import interval_note, plain_table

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
    return "\n\n".join(filter(None, paragraphs))


def _speaks_for_all(run: Mapping[str, Any]) -> bool:
    """Whether this is the first of a launcher's processes, or the only one."""
    rank = os.environ.get("RANK") or os.environ.get("SLURM_PROCID") or "0"
    return rank == "0" or len(run["processes"]) == 1


def _finish(result: str, warnings: Sequence[str], failed: Sequence[Mapping[str, str]]) -> None:
    """Print the result, name every failure, and exit with 1 if there was any."""
    for warning in warnings[:_MOST_WARNINGS]:
        warn(warning)
    if len(warnings) > _MOST_WARNINGS:
        warn(f"{len(warnings) - _MOST_WARNINGS} more warnings are in the JSON result.")
    for failure in failed:
        method = f" ({failure['method']})" if "method" in failure else ""
        warn(f"{failure['recording']}{method}: {failure['reason']}", label="failed")
    print(result)
    if failed:
        raise Exit(EXIT_SOME_FAILED)


def _labels(pairs: Sequence[str] | None) -> dict[str, list[str]] | None:
    only: dict[str, list[str]] = {}
    for pair in pairs or ():
        label, equals, value = pair.partition("=")
        if not equals:
            raise UsageError(f"--only takes LABEL=VALUE, such as task=talking; got {pair!r}.")
        only.setdefault(label.strip(), []).append(value.strip())
    return only or None
