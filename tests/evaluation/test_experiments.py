from dataclasses import replace

import pytest
from experiments import EXPERIMENTS, main
from papers.experiment import Clip, Condition

from rppg_torch import simulate

SCENE = simulate.Scene(duration_s=12, fps=15, motion=0, breathing_depth=0)


@pytest.fixture(scope="module")
def clip():
    return Clip.simulated(SCENE)


def test_snr_is_proportional_to_pixels(clip):
    r_squared, fourfold_gain, _ = EXPERIMENTS["pooling"].measure(clip)
    assert r_squared > 0.98
    assert fourfold_gain == pytest.approx(4, rel=0.25)


def test_distanceppg_gains_on_a_talking_face():
    talking = Clip.simulated(replace(SCENE, talking=1, motion=0.02, noise=0.45))
    average, _, weighted, gain = EXPERIMENTS["combining"].measure(talking)
    assert gain == weighted - average > 4


def test_on_a_clean_clip_every_system_is_right(clip):
    assert max(EXPERIMENTS["kalman"].measure(clip)) < 2
    assert EXPERIMENTS["compensation"].measure(clip) == [100] * 6


def test_the_tracked_box_stays_on_the_detected_one():
    precision, recall, _ = EXPERIMENTS["tracking"].measure(
        Clip.simulated(replace(SCENE, duration_s=1, motion=0.1))
    )
    assert 0.85 < min(precision, recall) <= max(precision, recall) < 1


def test_a_table_marks_what_is_simulated_and_names_what_it_skipped(tmp_path, monkeypatch, capsys):
    short = replace(SCENE, duration_s=6)
    one_row = replace(EXPERIMENTS["kalman"], conditions=[Condition("brief", [short], "theirs")])
    monkeypatch.setitem(EXPERIMENTS, "kalman", one_row)
    simulate.write_dataset(tmp_path, short, subjects=2)
    next(tmp_path.glob("subject02/*.mp4")).write_bytes(b"not a video")
    main(["--only", "kalman", "--dataset", str(tmp_path)])
    table, skipped = (text.strip().splitlines() for text in capsys.readouterr())
    simulated, real = (line.strip("| ").split(" | ") for line in table[-2:])
    assert (simulated[:2], simulated[-1], real[:2]) == (["Simulated: brief", "1"], "theirs", ["Dataset", "1"])
    assert max(map(float, real[2:4])) < 5
    assert len(skipped) == 1
    assert "subject02" in skipped[0]


def test_a_misspelt_experiment_is_refused(capsys):
    with pytest.raises(SystemExit, match="2"):
        main(["--only", "kalmann"])
    assert "invalid choice: 'kalmann'" in capsys.readouterr().err
