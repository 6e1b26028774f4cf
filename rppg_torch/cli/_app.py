"""The table of commands, and the one place where errors become exit codes."""

import sys
from importlib import import_module
from importlib.util import find_spec

import typer

from rppg_torch.cli._terminal import EXIT_BAD_INPUT, warn
from rppg_torch.errors import RppgError

app = typer.Typer(no_args_is_help=True, add_completion=False, pretty_exceptions_enable=False)
app.callback()(lambda: None)
for name in ("demo", "fit", "extract", "methods", "evaluate", "train", "simulate", "magnify", "live"):
    if find_spec(f"rppg_torch.cli._{name}"):
        app.command()(getattr(import_module(f"rppg_torch.cli._{name}"), name))


def main(arguments: list[str] | None = None) -> None:
    try:
        app(arguments, prog_name="rppg-torch")
    except RppgError as error:
        warn(str(error), label="error")
        sys.exit(EXIT_BAD_INPUT)
