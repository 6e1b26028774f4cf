"""Every example in the manual of 0.3.0 still runs."""

import json
import re
import shlex
import shutil
from pathlib import Path

import matplotlib.pyplot as plt
import pytest
import typer

from rppg_torch.cli import app

ROOT = Path(__file__).parents[2]
EXAMPLES = sorted(Path(__file__).with_name("0.3.0").glob("examples/*.md"))


def blocks(page, language):
    if page.suffix == ".ipynb":
        cells = json.loads(page.read_bytes())["cells"]
        return ["".join(cell["source"]).strip() for cell in cells if cell["cell_type"] == "code"]
    found = re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)
    return [block.strip() for block in found]


def is_in_todays_manual(page):
    """Whether one of today's pages starts with the same code, which `tests/project` then runs."""
    old = blocks(page, "python")
    pages = [ROOT / "README.md", *ROOT.glob("docs/*.md"), *ROOT.glob("docs/*.ipynb")]
    return any(blocks(today, "python")[: len(old)] == old for today in pages)


@pytest.mark.parametrize(
    "page", [page for page in EXAMPLES if not is_in_todays_manual(page)], ids=lambda page: page.stem
)
def test_the_python_examples_run(page, manual_inputs, cli, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(manual_inputs, tmp_path / "inputs"))
    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", plt.close)
    names = {"__name__": "__main__"}
    with plt.rc_context():
        for language, code in re.findall(r"^```(\w+)\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL):
            if language == "python":
                exec(compile(code, page.name, "exec"), names)
            elif page.stem == "studies":  # its next example reads what the command writes
                assert cli(*shlex.split(code)[1:]).code == 0


def test_the_commands_are_understood():
    """They name the reader's own files and datasets, so they are parsed and not run."""
    lines = [line for page in EXAMPLES for block in blocks(page, "sh") for line in block.splitlines()]
    calls = [shlex.split(line, comments=True)[1:] for line in lines if line.startswith("rppg-torch")]
    commands = typer.main.get_command(app).commands
    assert len(calls) == 26
    for name, *arguments in calls:
        commands[name].make_context(name, arguments)
