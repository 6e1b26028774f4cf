"""`offset_s` of `auto`, and the advice on a reference that is out of step."""

import re

import numpy as np
import pytest

from rppg_torch import InputError, evaluate
from rppg_torch.datasets import Reference
from rppg_torch.datasets.synchronisation import better_offsets_s, find_offset_s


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
SLOW_S = EVEN_S + 0.2 * np.sin(2 * np.pi * EVEN_S / 12)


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


def test_chance_agreement_is_not_advised_and_a_true_offset_is():
    for seed in range(20):
        beats_s = heart(seed)
        seen_s = (beats_s + np.random.default_rng(seed).normal(0.25, 0.04, len(beats_s)))[20:70]
        smoothed_s = np.convolve(seen_s, np.ones(9) / 9, "valid")  # as a faint pulse is followed
        assert better_offsets_s(Reference(beats_s), seen_s) == []
        assert better_offsets_s(Reference(beats_s), smoothed_s) == []
        assert better_offsets_s(Reference(beats_s - 6), seen_s)[0] == pytest.approx(6, abs=0.6)
    assert better_offsets_s(Reference(EVEN_S + 7), EVEN_S) == []


def test_both_are_named_of_two_offsets_that_fit_alike():
    found_s = better_offsets_s(Reference(SLOW_S + 6), SLOW_S)
    assert len(found_s) == 2 and np.cos(2 * np.pi * np.array(found_s) / 12) == pytest.approx(-1, abs=0.02)


def test_a_real_recording_that_is_in_step_gets_no_advice(data, tmp_path):
    """Its pulse is faint and its heart uneven, so that no offset fits well."""
    folder = data / "pure/05-02_talking"
    (tmp_path / "manifest.csv").write_text(f"traces,ppg\n{folder}/colour.csv,{folder}/ppg.csv\n")
    found = evaluate(tmp_path, workers=0)
    assert found.methods["joint"]["mae_bpm"] > 0.5 and "much better" not in " ".join(found.warnings)
