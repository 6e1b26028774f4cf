"""The manual's examples run, and its links lead somewhere."""

import re
import runpy
import shutil
import sys
from pathlib import Path

import pytest
import torch
import yaml

from rppg_torch import Config, fit
from rppg_torch.methods import VideoNetwork

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted(ROOT.glob("docs/*.md"))]
STUDY = (
    ROOT / "docs/studies.md"
)  # tests/evaluation/test_study.py runs its command too, and checks the numbers


def blocks(page, language):
    return re.findall(rf"^```{language}\n(.*?)^```", page.read_text(), re.MULTILINE | re.DOTALL)


@pytest.fixture
def in_samples(manual_inputs, tmp_path, monkeypatch):
    monkeypatch.chdir(shutil.copytree(manual_inputs, tmp_path / "samples"))


@pytest.mark.usefixtures("in_samples")
@pytest.mark.parametrize(
    "page", [page for page in PAGES if blocks(page, "python") and page != STUDY], ids=lambda page: page.stem
)
def test_the_python_examples_run(page, capsys):
    names = {"__name__": "__main__"}
    for block in blocks(page, "python"):
        exec(compile(block, page.name, "exec"), names)
    assert capsys.readouterr().out.strip()


@pytest.mark.usefixtures("in_samples")
def test_the_fit_commands_run(cli):
    lines = [line for page in PAGES for block in blocks(page, "sh") for line in block.splitlines()]
    commands = [
        line.split("#")[0].split()[1:] for line in lines if line.startswith("rppg-torch fit clip.mp4")
    ]
    Config().save("learnt.yaml")
    assert len(commands) > 2
    assert [cli(*command).code for command in commands] == [0] * len(commands)


@pytest.mark.parametrize("frame_depth", [10, 20])
def test_the_recipe_for_tscan_gives_the_pulse_at_the_default_frames(manual_inputs, frame_depth):
    class Shifting(torch.nn.Module):
        """It regroups its frames as TS-CAN's temporal shift does, and reads the change of green."""

        def forward(self, x):
            groups = x.view(len(x) // frame_depth, frame_depth, 6, 24, 24)
            red, green = groups[:, :, :2, 8:16, 8:16].mean((-2, -1)).unbind(-1)
            return (red - green).view(len(x), 1)

    [recipe] = [block for block in blocks(ROOT / "docs/networks.md", "python") if "wrap_tscan" in block]
    exec(recipe, names := {"torch": torch, "VideoNetwork": VideoNetwork})
    network = names["wrap_tscan"](Shifting(), frame_depth, size=24)
    assert network.frames % frame_depth
    crops = 100 + torch.rand(2, 3, network.frames, 24, 24)
    torch.testing.assert_close(network.pulse_of(crops)[1:], network.pulse_of(crops[1:]))
    if frame_depth == 10:
        assert fit(manual_inputs / "clip.mp4", method=network).rate_bpm == pytest.approx(72, abs=3)


def test_the_second_tutorials_loop_is_short():
    assert len(blocks(ROOT / "docs/learning.md", "python")[0].splitlines()) < 30


def test_the_config_example_is_valid():
    [block] = blocks(ROOT / "docs/formats.md", "yaml")
    assert Config.from_dict(yaml.safe_load(block)).regions == "grid"


@pytest.mark.usefixtures("in_samples")
@pytest.mark.parametrize(
    ("command", "shown"),
    [
        ("fit_segment.py clip.mp4 --start 2", "likelihood"),
        ("fit_segment.py clip.mp4 --model ruben --solver gradient", "markov"),
        ("custom_cost_term.py clip.mp4", "bpm"),
        ("evaluate_dataset.py dataset", "green/red"),
    ],
)
def test_the_example_scripts_run(command, shown, monkeypatch, capsys):
    monkeypatch.setattr(sys, "argv", command.split())
    runpy.run_path(str(ROOT / "scripts" / sys.argv[0]), run_name="__main__")
    assert shown in capsys.readouterr().out


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.stem)
def test_links_lead_somewhere(page):
    prose = re.sub(r"```.*?```", "", page.read_text(), flags=re.DOTALL)
    for path, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose):
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor:
            headings = re.findall(r"^#+ (.*)", target.read_text(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", text).lower().replace(" ", "-") for text in headings]


def test_the_readme_gives_each_sets_figures_as_the_page_of_accuracy_does():
    def rows(page, heading):
        table = re.search(rf"^\| {heading}.*?\n\n", (ROOT / page).read_text(), re.MULTILINE | re.DOTALL)[0]
        return [[cell.strip() for cell in line.split("|")[1:-1]] for line in table.strip().splitlines()[2:]]

    *shown, left_out, runners = (row[1:] for row in rows("README.md", r"\[Recordings"))
    scores = [[row[2].split()[0], *row[3:6]] for row in rows("docs/accuracy.md", r"Set \| Windows")]
    assert [[mae.split()[0], *shares] for mae, *shares in (*shown, runners)] == scores
    mae, within_5 = left_out[:2]
    assert re.search(rf"gives {within_5} \S+ and an MAE of {mae}", (ROOT / "docs/accuracy.md").read_text())
