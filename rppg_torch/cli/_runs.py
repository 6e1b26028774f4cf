"""The options and the last words that `evaluate`, `measure` and `train` share."""

import inspect
import os
from collections.abc import Callable, Mapping, Sequence
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

import typer

from rppg_torch.cli._terminal import EXIT_SOME_FAILED, warn
from rppg_torch.errors import UsageError

Command = Callable[..., None]
Root = Annotated[Path, typer.Argument(help="A dataset's folder, or a CSV manifest.", show_default=False)]

_MOST_WARNINGS = 10


def _option(kind: Any, text: str, default: str | bool = False, metavar: str | None = None) -> Any:
    option = typer.Option(help=text, show_default=default, metavar=metavar, rich_help_panel="Run")
    return Annotated[kind | None, option]


_OPTIONS = {
    "dataset": _option(str, "The dataset's layout.", "detected"),
    "only": _option(
        list[str], "Keep only recordings with this label. Repeat it for more.", metavar="LABEL=VALUE"
    ),
    "cache": _option(Path, "Folder for traces.", "~/.cache/rppg-torch"),
    "workers": _option(int, "Extracting processes.", "by the cores"),
    "batch_size": _option(int, "Recordings in a batch.", "8"),
    "accelerator": _option(str, "auto (CUDA or the CPU), cpu, gpu, cuda or mps.", "auto"),
    "devices": _option(int, "Processes on each node.", "1"),
    "nodes": _option(int, "Machines, under srun or torchrun.", "1"),
}


def with_run_options(*, but: Sequence[str] = ()) -> Callable[[Command], Command]:
    """Give a command a flag for each of the `RunOptions`, which it receives as `**run`."""

    def decorate(command: Command) -> Command:
        @wraps(command)
        def parsed(*, only: list[str] | None, **arguments: Any) -> None:
            command(only=_parse_only(only), **arguments)

        *own, _ = inspect.signature(command).parameters.values()
        shared = [
            inspect.Parameter(name, inspect.Parameter.KEYWORD_ONLY, default=None, annotation=annotation)
            for name, annotation in _OPTIONS.items()
            if name not in but
        ]
        vars(parsed)["__signature__"] = inspect.Signature([*own, *shared])
        parsed.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
        return parsed

    return decorate


def speaks_for_all(run: Mapping[str, Any]) -> bool:
    """Whether this is the first of a launcher's processes, or the only one."""
    rank = os.environ.get("RANK") or os.environ.get("SLURM_PROCID") or "0"
    return rank == "0" or len(run["processes"]) == 1


def finish(result: str, warnings: Sequence[str], failed: Sequence[Mapping[str, str]]) -> None:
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
        raise typer.Exit(EXIT_SOME_FAILED)


def _parse_only(pairs: Sequence[str] | None) -> dict[str, list[str]] | None:
    only: dict[str, list[str]] = {}
    for pair in pairs or ():
        label, equals, value = pair.partition("=")
        if not equals:
            raise UsageError(f"--only takes LABEL=VALUE, such as task=talking; got {pair!r}.")
        only.setdefault(label.strip(), []).append(value.strip())
    return only or None
