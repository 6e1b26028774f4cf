"""A program written against any release keeps working."""

import inspect
import runpy
from functools import reduce
from importlib import import_module
from pathlib import Path

import pytest
import typer

from rppg_torch.cli._app import app

HERE = Path(__file__).parent


def listed(claim):
    """The lines of `interface.txt` that make one kind of claim: what each is about, and its words."""
    lines = (line.split() for path in HERE.glob("*/interface.txt") for line in path.read_text().splitlines())
    found = [(subject, words) for subject, kind, *words in lines if kind == claim]
    assert found
    return found


def resolve(path):
    module, names = path.split(":")
    return reduce(
        lambda owner, name: owner[name] if isinstance(owner, dict) else getattr(owner, name),
        names.split("."),
        import_module(f"rppg_torch{module}"),
    )


def accepts(function, words):
    """Whether the longest and the shortest call that once worked still do, by position and by name."""
    names = [word.rstrip("=") for word in words if word != "*"]
    positional = names[: words.index("*")] if "*" in words else names
    signature = inspect.signature(function)
    try:
        signature.bind(**dict.fromkeys(names))
        signature.bind(**{name: None for name in names if name in words})
        bound = signature.bind_partial(*positional)
    except TypeError:
        return False
    return list(bound.arguments) == positional


def test_every_name_imports_from_where_it_did():
    for path, _ in listed("exists"):
        resolve(path)


def test_every_call_takes_the_arguments_that_it_did():
    assert [path for path, words in listed("takes") if not accepts(resolve(path), words)] == []


def test_every_table_keeps_its_names():
    assert [(path, key) for path, keys in listed("keys") for key in keys if key not in resolve(path)] == []


def test_every_command_keeps_its_flags():
    commands = typer.main.get_command(app).commands
    for name, flags in listed("flags"):
        assert set(flags) <= {flag for option in commands[name].params for flag in option.opts}


@pytest.mark.usefixtures("samples")
def test_a_program_of_that_time_runs(release):
    program = {"0.1.0": "program.py", "0.2.2": "program_0_2_2.py"}[release]
    runpy.run_path(str(HERE / program), run_name="__main__")
