"""The API reference is the public surface."""

import doctest
import inspect
import re
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from rppg_torch import dsp
from rppg_torch.vitals import readers

ROOT = Path(__file__).parents[2]


def read_reference():
    """Each name that it lists, with its listed members, by module."""
    listed = {}
    for page in ROOT.glob("docs/reference/*.rst"):
        entries = re.findall(
            r"^\.\. (\w+):: ([\w.]+).*(?:\n +:members: (.*))?", page.read_text(), re.MULTILINE
        )
        for kind, name, members in entries:
            if kind == "module":
                names = listed[name] = {}
            else:
                names[name] = re.findall(r"\w+", members)
    return listed


LISTED = read_reference()


def is_listed(module, name):
    """Under this module, or as the same object under another."""
    value = getattr(import_module(module), name)
    if inspect.ismodule(value):
        return value.__name__ in LISTED
    return any(getattr(import_module(other), name) is value for other in LISTED if name in LISTED[other])


@pytest.mark.parametrize("module", sorted(LISTED))
def test_it_lists_what_a_module_exports_and_nothing_else(module):
    exported = import_module(module).__all__
    assert set(LISTED[module]) <= set(exported)
    assert [name for name in exported if not is_listed(module, name)] == []


def test_it_keeps_the_names_of_the_release():
    for line in (ROOT / "tests/released/interface.txt").read_text().splitlines():
        if found := re.match(r"([\w.]*):(\w+)", line):
            assert is_listed(f"rppg_torch{found[1]}", found[2]), line


def test_every_function_class_and_member_has_a_docstring():
    def is_documented(value):
        text = inspect.getdoc(value) or ""
        return text and not text.startswith(f"{getattr(value, '__name__', '')}(")  # as dataclasses make up

    bare = []
    for module, names in LISTED.items():
        for name, members in names.items():
            value = getattr(import_module(module), name)
            bare += [name] * (callable(value) and hasattr(value, "__code__") and not is_documented(value))
            bare += [name] * (inspect.isclass(value) and not is_documented(value))
            bare += [f"{name}.{one}" for one in members if not is_documented(getattr(value, one))]
    assert bare == []


PARTS = {name: getattr(dsp, name) for name in dsp.__all__} | {
    "readers.create": readers.create,
    "Reader.forward": readers.Reader.forward,
}


@pytest.mark.parametrize("name", PARTS)
def test_each_part_has_an_example_that_is_right(name):
    names = {"np": np, "dsp": dsp, "readers": readers}
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PARTS[name]), names, name, None, None)
    failed, attempted = doctest.DocTestRunner(verbose=False).run(example)
    assert attempted and not failed
