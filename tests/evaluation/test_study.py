"""The manual's worked example, from videos and events to a table by condition, and its pages."""

import contextlib
import io
import re
import shutil
from pathlib import Path

import numpy as np
import pandas
import pytest
from playwright.sync_api import expect, sync_playwright

from rppg_torch import Traces, __version__, measure
from rppg_torch.cli import main

MANUAL = (Path(__file__).parents[2] / "docs/studies.md").read_text()


@pytest.fixture(scope="module")
def study(tmp_path_factory):
    """The folder in which the example ran, and what it printed."""
    folder, printed = tmp_path_factory.mktemp("study"), io.StringIO()
    with pytest.MonkeyPatch.context() as patch, contextlib.redirect_stdout(printed):
        patch.chdir(folder)
        patch.setenv("XDG_CACHE_HOME", str(folder))
        for language, block in re.findall(r"^```(\w+)\n(.*?)^```", MANUAL, re.MULTILINE | re.DOTALL):
            if language == "python":
                exec(block, {})
                continue
            with pytest.raises(SystemExit, match=r"^0$"):
                main(block.split()[1:])
    return folder, printed.getvalue()


def test_the_example_gives_the_table_by_condition(study):
    folder, printed = study
    table = {name: numbers for name, *numbers in map(str.split, printed.splitlines()[-2:])}
    assert [float(table[name][0]) for name in ("rest", "task")] == pytest.approx([66, 78], abs=1)
    assert all(float(rmssd_ms) > 0 for _, rmssd_ms in table.values()) and "pictures of faces" in printed
    for name in ("recordings", "events", "windows", "beats"):
        rows = pandas.read_csv(folder / f"measured/{name}.csv")
        assert set(zip(rows.subject, rows.label_group, strict=True)) == {
            ("p01", "control"),
            ("p02", "patient"),
        }


def test_the_overview_leads_to_each_recordings_page_and_back(study, chromium):
    expect.set_options(timeout=60_000)  # a busy machine takes seconds to draw the timeline
    with sync_playwright() as playwright:
        page = playwright.chromium.launch(executable_path=chromium, args=["--disable-gpu"]).new_page()
        page.goto((study[0] / "measured/report.html").as_uri())
        expect(page.locator(".notice")).to_contain_text("hold pictures of faces")
        for words in (f"rppg-torch {__version__}", "MTCNN", "4 in all", "Circulation 93(5)"):
            expect(page.locator(".methods")).to_contain_text(words)
        for selector, paint in {".tile.lead": "backgroundColor", ".trusted": "stroke"}.items():
            colour = page.eval_on_selector(selector, f"one => getComputedStyle(one).{paint}")
            red, green, _ = map(int, re.findall(r"\d+", colour))
            assert green > red

        expect(page.get_by_role("row", name="task group: patient")).to_contain_text(re.compile(r"7[78]\.\d"))
        expect(page.locator("[data-measure=rate_bpm] .annotation")).to_have_text(["control", "patient"])
        page.get_by_text("By subject").click()
        expect(page.get_by_role("row", name="p01 control rest")).to_contain_text(re.compile(r"6[56]\.\d"))

        page.get_by_role("link", name="p02.mp4").click()
        expect(page.locator("h1")).to_have_text("p02.mp4")
        assert {"Events", "Timeline", "Regions"} <= set(page.locator("h3").all_inner_texts())
        expect(page.get_by_role("row", name="2. task")).to_contain_text(re.compile(r"7[78]\.\d"))
        expect(page.locator("main")).not_to_contain_text("keeps no picture")
        expect(page.locator("[data-row=events] .bartext")).to_have_text(["1. rest", "2. task"])
        expect(page.locator(".thumbnails img").first).to_be_visible()
        assert len(page.content()) < 1e6  # it shares the study's copy of Plotly
        page.wait_for_function(
            "() => [...document.images].filter((image) => image.src).every((image) => image.naturalWidth)"
        )
        page.get_by_role("link", name="All recordings").click()
        expect(page.locator("h1")).to_have_text("Heart rate of 2 recordings")


def test_faces_stay_in_the_results_and_out_of_the_cache(study, tmp_path):
    folder, name = study[0], "results/p01.mp4/report.html"
    entries = [Traces.load(path) for path in folder.glob("rppg-torch/*/traces/*.npz")]
    assert [(one.picture, one.strip) for one in entries] == [(None, None)] * 2
    options = {"cache": folder / "rppg-torch", "only": {"subject": "p01"}, "workers": 0}

    out = shutil.copytree(folder / "measured", tmp_path / "again")
    assert measure(folder / "study", out=out, **options).run["cached"] == 1
    assert "keeps no picture" not in (out / name).read_text()
    assert len(list(out.glob("results/.faces/*"))) == 1 and not (out / "results/p02.mp4").exists()

    found = measure(folder / "study", out=out, pages=False, **options)
    assert [path.name for path in out.glob("results/**/*.*") if path.is_file()] == ["result.json"]
    assert found.recordings[0]["report"] is None
    assert not re.search("pictures of faces|<a href=", (out / "report.html").read_text())

    measure(folder / "study", out=out, **options)
    assert all(words in (out / name).read_text() for words in (">Tracking<", ">Regions<", "keeps no picture"))
    assert np.isclose(found.recordings[0]["rate_bpm"], 72, atol=1)
