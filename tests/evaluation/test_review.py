"""What an evaluation says about a reference that is faulty or out of step."""

import re
from pathlib import Path

import numpy as np
import pytest

from rppg_torch import evaluate
from rppg_torch.datasets import Recording, Reference

FPS = 30
TIME_S = np.arange(60 * FPS) / FPS
TURNS = np.cumsum(1.3 + 0.12 * np.sin(0.23 * TIME_S) + 0.08 * np.sin(1.3 * TIME_S)) / FPS
PULSE = np.cos(2 * np.pi * TURNS)
NOISE = np.random.default_rng(0).normal(0, 0.3, len(TIME_S))


@pytest.fixture(scope="module")
def folder(tmp_path_factory):
    folder = tmp_path_factory.mktemp("review")
    colour = [150, 110, 90] * (1 - 0.004 * np.outer(PULSE, [0.33, 0.77, 0.53]))
    np.savetxt(folder / "face.txt", np.c_[TIME_S, colour], "%.4f")
    references = {
        "good": (TIME_S, PULSE),
        "late": (TIME_S + 6, PULSE),
        "loose<b>": (TIME_S, np.where(TIME_S > 40, NOISE, PULSE)),
        "off": (TIME_S, NOISE),
    }
    rows = ["recording,traces,ppg"]
    for index, (name, columns) in enumerate(references.items()):
        np.savetxt(folder / f"{index}.txt", np.c_[columns], "%.4f")
        rows.append(f"{name},face.txt,{index}.txt")
    (folder / "manifest.csv").write_text("\n".join(rows))
    return folder


def test_faults_and_offsets_are_told_and_drawn(folder, tmp_path):
    found = evaluate(folder, methods="pos", out=tmp_path, workers=0)
    said = {
        name: " ".join(w for w in found.warnings if w.startswith(name)) for name in ("good", "late", "loose")
    }
    assert not said["good"]
    assert float(re.search(r"much better with (\S+) s", said["late"])[1]) == pytest.approx(-6, abs=0.3)
    assert "not scored. It shows no pulse" in said["loose"] and "much better" not in said["loose"]
    assert [(one["recording"], "no pulse" in one["reason"]) for one in found.failed] == [("off", True)]
    page = (tmp_path / "report.html").read_text()
    drawn = re.findall(r'alt="The reference of (\S+) with its beats', page)
    assert (drawn[0], set(drawn)) == ("late", {"late", "good", "loose&lt;b&gt;"})


def test_the_beats_of_ones_own_class_are_judged_too(folder):
    class Careless(Recording):
        def reference(self, traces):
            return Reference(np.delete(np.interp(np.arange(1, TURNS[-1]), TURNS, TIME_S), 30))

    found = evaluate([Careless("a", "s", folder / "face.txt", Path())], methods="pos", workers=0)
    assert "a beat left out" in found.warnings[0]
    assert found.methods["pos"]["mae_bpm"] < 1.5
