"""The tutorial runs, and shows what it says. `jupyter execute --inplace` renews its stored outputs."""

import json
import re
import warnings
from pathlib import Path

import matplotlib.pyplot as plt
import pytest

from rppg_torch.model import ConvergenceWarning

NOTEBOOK = Path(__file__).parents[2] / "docs" / "tutorial.ipynb"


def sources(kind):
    cells = json.loads(NOTEBOOK.read_bytes())["cells"]
    return ["".join(cell["source"]) for cell in cells if cell["cell_type"] == kind]


def test_the_tutorial_draws_learns_and_measures(monkeypatch):
    drawn, names = [], {}

    def show():
        plt.gcf().canvas.draw()
        drawn.append(all(axes.has_data() for axes in plt.gcf().axes))
        plt.close()

    plt.switch_backend("agg")
    monkeypatch.setattr(plt, "show", show)
    with plt.rc_context(), warnings.catch_warnings(action="error", category=ConvergenceWarning):
        for index, source in enumerate(sources("code")):
            exec(compile(source, f"cell {index}", "exec"), names)
    assert drawn == [True] * 4
    assert names["losses"][-1] < 0.8 * names["losses"][0]
    assert list(names["windows"].rate_bpm) == pytest.approx(list(names["windows"].true_bpm), abs=2)


def test_the_tutorial_is_small_and_its_links_lead_somewhere():
    assert NOTEBOOK.stat().st_size < 200_000
    links = re.findall(r"\]\(([^)#]+)", "".join(sources("markdown")))
    assert links and all((NOTEBOOK.parent / link).exists() for link in links)
