"""`offset_s` of `auto`."""

import re

import numpy as np
import pytest

from rppg_torch import InputError, evaluate
from rppg_torch.datasets import Reference
from rppg_torch.datasets.synchronisation import find_offset_s


def heart(seed, spread_s=0.04):
    """The beats of 90 s."""
    return np.cumsum(np.random.default_rng(seed).normal(0.8, spread_s, 112))


def test_an_offset_is_found_recorded_and_gives_the_same_scores_as_its_number(tmp_path):
    time_s, beats_s = np.arange(1200) / 30, heart(0) - 20
    pulse = np.cos(2 * np.pi * np.interp(time_s, beats_s, np.arange(len(beats_s))))
    colour = [150, 110, 90] * (1 - 0.004 * np.outer(pulse, [0.33, 0.77, 0.53]))
    np.savetxt(tmp_path / "face.txt", np.c_[time_s, np.random.default_rng(0).normal(colour, 0.02)], "%.4f")
    # The last of these starts after the video ends, so its times are at first counted from its own start.
    references = {"early": beats_s - 12.5, "late": beats_s + 7, "far": beats_s + 70, "other": heart(1)}
    for name, times_s in references.items():
        np.savetxt(tmp_path / f"{name}.csv", times_s, "%.3f", header="beat_s", comments="")

    def scored(offsets):
        rows = [f"{name},face.txt,{name}.csv,{offset}" for name, offset in offsets.items()]
        (tmp_path / "manifest.csv").write_text("\n".join(["recording,traces,beats,offset_s", *rows]))
        return evaluate(tmp_path, methods="pos", out=tmp_path / "out", workers=0)

    found = scored(dict.fromkeys(references, "Auto"))
    offsets_s = found.run["offsets_s"]
    assert offsets_s == pytest.approx({"early": 12.5, "late": -7, "far": -70}, abs=0.3)
    assert found.to_pandas("recordings").offset_s.tolist()[:3] == list(offsets_s.values())
    assert [one["recording"] for one in found.failed] == ["other"] and "in doubt" in found.failed[0]["reason"]
    assert f"late: Found an `offset_s` of {offsets_s['late']:g}, and used it." in found.warnings
    assert re.search(
        "offset was found.*Algorithmic principles", (tmp_path / "out/report.html").read_text(), re.S
    )
    assert found.methods["pos"]["mae_bpm"] < 1 and scored(offsets_s).methods == found.methods


EVEN_S = np.arange(0, 60, 0.8)
BREATHING_S = EVEN_S + 0.08 * np.sin(2 * np.pi * EVEN_S / 4)


@pytest.mark.parametrize(
    ("reference_s", "camera_s", "message"),
    [
        (EVEN_S + 7, EVEN_S, "almost alike"),
        (BREATHING_S + 9, BREATHING_S, "almost alike"),
        (heart(0) * 0.8, heart(0), "at no offset"),
        (heart(0), heart(0)[:20], "video has under 20 s"),
        (heart(0), np.empty(0), "video has under 20 s"),
        (heart(0)[:20], heart(0), "reference has under 20 s"),
    ],
    ids=["steady", "periodic", "faster", "short video", "no pulse", "short reference"],
)
def test_an_offset_in_doubt_is_refused(reference_s, camera_s, message):
    with pytest.raises(InputError, match=message):
        find_offset_s(Reference(reference_s), camera_s)
