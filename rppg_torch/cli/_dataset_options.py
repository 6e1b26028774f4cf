"""The options and the last words that `evaluate` and `train` share."""

from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Annotated

import typer

from rppg_torch.cli._terminal import EXIT_SOME_FAILED, warn
from rppg_torch.errors import UsageError

Root = Annotated[Path, typer.Argument(help="A dataset's folder, or a CSV manifest.", show_default=False)]
Dataset = Annotated[str | None, typer.Option(help="The dataset's layout.", show_default="detected")]
Only = Annotated[
    list[str] | None,
    typer.Option(metavar="LABEL=VALUE", help="Keep only recordings with this label. Repeat it for more."),
]
Cache = Annotated[Path | None, typer.Option(help="Folder for traces.", show_default="~/.cache/rppg-torch")]
Workers = Annotated[int | None, typer.Option(help="Extracting processes.", show_default="by the cores")]
Accelerator = Annotated[str | None, typer.Option(help="auto, cpu, gpu, cuda or mps.", show_default="auto")]

_MOST_WARNINGS = 10


def parse_only(pairs: Sequence[str] | None) -> dict[str, list[str]] | None:
    only: dict[str, list[str]] = {}
    for pair in pairs or ():
        label, equals, value = pair.partition("=")
        if not equals:
            raise UsageError(f"--only takes LABEL=VALUE, such as task=talking; got {pair!r}.")
        only.setdefault(label.strip(), []).append(value.strip())
    return only or None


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
