"""The names that the manual of 0.3.0 shows keep working.

Each line of `interface.txt` makes one claim: that a name `exists`, `has` fields, has `keys`, has `flags` or
`takes` arguments. There `name` is required, `name=` is not, and `*` precedes those that must be named.
"""

import inspect
from functools import reduce
from importlib import import_module
from pathlib import Path

import typer

from rppg_torch.cli import app


def listed(claim):
    """The lines of `interface.txt` that make one kind of claim: what each is about, and its words."""
    lines = map(str.split, Path(__file__).with_name("interface.txt").read_text().splitlines())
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
        assert set(flags) <= {
            flag for option in commands[name].params for flag in option.opts + option.secondary_opts
        }


def test_every_record_keeps_its_fields():
    for path, names in listed("has"):
        record = resolve(path)
        fields = {name for base in record.__mro__ for name in inspect.get_annotations(base)}
        assert set(names) <= fields | set(dir(record)), path
