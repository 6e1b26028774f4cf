"""Imports point down the layers."""

import ast
from pathlib import Path

import pytest

import rppg_torch

PACKAGE = Path(rppg_torch.__file__).parent
LAYERS = [
    "_version errors",
    "_crops _figures _files _options _pandas",
    "signals",
    "_store",
    "_outputs traces",
    "dsp",
    "inputs",
    "config face",
    "model",
    "methods",
    "vitals",
    "result",
    "estimator extraction report",
    "subjects",
    "pipeline stream",
    "magnify simulate datasets",
    "running live pulses",
    "measuring scoring",
    "training",
    "evaluation",
    "cli",
    "__init__ __main__",
]
RANK = {name: rank for rank, layer in enumerate(LAYERS) for name in layer.split()}


def imports_of(part):
    """The full names of all that a top-level module or subpackage imports, even within functions."""
    for path in [*PACKAGE.glob(f"{part}.py"), *PACKAGE.glob(f"{part}/**/*.py")]:
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from (alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert not node.level, f"{path} has a relative import"
                yield from (f"{node.module}.{alias.name}" for alias in node.names)


def parts_used_by(part):
    return {name.split(".")[1] for name in imports_of(part) if name.startswith("rppg_torch.")} - {part}


def test_every_part_has_a_layer():
    assert {path.relative_to(PACKAGE).parts[0].removesuffix(".py") for path in PACKAGE.rglob("*.py")} == set(
        RANK
    )


@pytest.mark.parametrize("part", RANK)
def test_imports_point_down(part):
    assert not {used for used in parts_used_by(part) if RANK.get(used, len(LAYERS)) >= RANK[part]}


def test_lightning_appears_only_where_runs_are_made():
    users = {part for part in RANK if any(name.startswith("lightning") for name in imports_of(part))}
    assert users == {"running", "training"}


def test_the_simulator_shares_no_code_with_the_estimator():
    assert not parts_used_by("simulate") & {"dsp", "model", "methods", "vitals", "estimator", "pipeline"}
