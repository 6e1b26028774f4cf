"""Exit codes, rows, warnings and progress, which every command shares."""

import sys
from collections.abc import Callable, Iterator
from contextlib import contextmanager

import typer

EXIT_SOME_FAILED = 1
EXIT_BAD_INPUT = 2
EXIT_NO_RATE = 3


def printable(text: str) -> str:
    """One line, with no control character from a user's file."""
    return "".join(character if character.isprintable() else " " for character in text)


def print_row(label: str, text: str) -> None:
    typer.echo(f"{typer.style(f'{label:<13}', bold=True)}{text}")


def warn(message: str, *, label: str = "warning") -> None:
    print(f"{label}: {printable(message)}", file=sys.stderr)


@contextmanager
def progress_bar(description: str) -> Iterator[Callable[[float, float | None], None] | None]:
    """Yield a `progress(done, total)` that draws a bar, or `None` unless standard error is a terminal."""
    if not sys.stderr.isatty():
        yield None
        return
    from rich.console import Console
    from rich.progress import Progress

    with Progress(console=Console(stderr=True), transient=True) as bar:
        task = bar.add_task(description, total=None)
        yield lambda done, total: bar.update(task, completed=done, total=total)
