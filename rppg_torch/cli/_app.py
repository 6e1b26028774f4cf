"""The table of commands, and the one place where errors become exit codes."""

import re
import sys
from importlib import import_module
from itertools import takewhile
from typing import Annotated, Any

import typer
from typer.core import TyperCommand

from rppg_torch._version import __version__
from rppg_torch.cli._terminal import EXIT_BAD_INPUT, warn
from rppg_torch.errors import OUT_OF_MEMORY, RppgError, UsageError, is_out_of_memory

_COMMANDS = (
    "demo",
    "fit",
    "measure",
    "extract",
    "methods",
    "evaluate",
    "train",
    "simulate",
    "magnify",
    "live",
)

_NUMBER = re.compile(r"[-+]?[0-9.]+(e[-+]?[0-9]+)?")


class _Command(TyperCommand):
    """`--roi` takes one word or four numbers, which the parser cannot do. So four are joined into one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = [
            part for word in args for part in (word.split("=", 1) if word.startswith("--roi=") else [word])
        ]
        for flag in reversed([place for place, word in enumerate(words) if word == "--roi"]):
            numbers = list(takewhile(_NUMBER.fullmatch, words[flag + 1 : flag + 5]))
            if 0 < len(numbers) < 4:
                raise UsageError(f"--roi takes four numbers, X Y W H, or a file; got {' '.join(numbers)}.")
            words[flag + 1 : flag + 1 + len(numbers)] = [" ".join(numbers)] if numbers else []
        return super().parse_args(ctx, words)


app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)
for name in _COMMANDS:
    app.command(cls=_Command)(getattr(import_module(f"rppg_torch.cli._{name}"), name))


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
            warn(f"{message}{stop} See --help.", label="error")
        elif is_out_of_memory(error):
            warn(OUT_OF_MEMORY, label="error")
        else:
            raise
        code = EXIT_BAD_INPUT
    sys.exit(code or 0)
