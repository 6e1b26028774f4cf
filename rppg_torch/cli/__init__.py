"""The `rppg-torch` command, and the one place where errors become exit codes.

Each command imports its work only when it runs, so `--help` is quick.
"""

import sys
from typing import Annotated

import typer

from rppg_torch._version import __version__
from rppg_torch.cli._flags import JoiningRoi
from rppg_torch.cli._many import evaluate, measure, train
from rppg_torch.cli._one import demo, extract, fit, magnify
from rppg_torch.cli._terminal import EXIT_BAD_INPUT, warn
from rppg_torch.cli._tools import live, methods, simulate
from rppg_torch.errors import OUT_OF_MEMORY, RppgError, is_out_of_memory

__all__ = ["main"]

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
for command in (demo, fit, measure, extract, methods, evaluate, train, simulate, magnify, live):
    app.command(cls=JoiningRoi)(command)


@app.callback(invoke_without_command=True)
def _root(version: Annotated[bool, typer.Option("--version", help="Print the version.")] = False) -> None:
    """Measure a person's pulse from ordinary video. A research tool, not a medical device."""
    if version:
        print(f"rppg-torch {__version__}")
        raise typer.Exit


def main(arguments: list[str] | None = None) -> None:
    """Run a command, and exit with its code."""
    arguments = sys.argv[1:] if arguments is None else arguments
    try:
        code = app(arguments or ["--help"], prog_name="rppg-torch", standalone_mode=False)
    except RppgError as error:
        warn(str(error), label="error")
        code = EXIT_BAD_INPUT
    except Exception as error:
        # Typer's usage errors come from Click in some versions and from a private copy in others.
        if hasattr(error, "format_message"):
            message = error.format_message()
            stop = "" if message.endswith((".", "?", "?)")) else "."
            if "extra argument" in message:
                stop += " `measure` takes several videos, and measures each by itself."
            warn(f"{message}{stop} See --help.", label="error")
        elif is_out_of_memory(error):
            warn(OUT_OF_MEMORY, label="error")
        else:
            raise
        code = EXIT_BAD_INPUT
    sys.exit(code or 0)
