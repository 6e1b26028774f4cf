import json
from pathlib import Path

import numpy as np
import pytest
import torch

from rppg_torch import Config, InputError, UsageError, evaluate, train
from rppg_torch.datasets import Recording, Reference
from rppg_torch.evaluation.training.learner import incoherence
from rppg_torch.evaluation.training.run import split_by_subject


def test_training_mends_a_bad_start_and_writes_a_config_that_fit_takes(cli, write_tables, tmp_path):
    root = write_tables(tmp_path / "data", (60, 72, 84, 96, 110, 66), noise=0.4)
    (root / "0.txt").unlink()
    (root / "5.txt").unlink()
    Config(method_options={"coherence_s": 0.2}).save(tmp_path / "start.yaml")
    options = ["--config", tmp_path / "start.yaml", "--steps", 4, "--learning-rate", 0.5, "--json"]
    run = cli("train", root, "--out", tmp_path / "learnt.yaml", *options)
    found = json.loads(run.out)
    assert run.code == 1 and sorted(failure["recording"] for failure in found["failed"]) == ["r0", "r5"]
    assert run.err.count("\n") == 2
    assert found["hyperparameters"]["coherence_s"]["after"] > 2 * 0.2  # the pulse is steady
    assert found["after"]["waveform_snr_db"] > found["before"]["waveform_snr_db"] + 1

    again = evaluate(root, methods=[tmp_path / "learnt.yaml"], only={"subject": found["held_out_subjects"]})
    assert again.methods["learnt"]["mae_bpm"] == pytest.approx(found["after"]["mae_bpm"])
    fitted = json.loads(
        cli("fit", root / "1.txt", "--fps", 30, "--config", tmp_path / "learnt.yaml", "--json").out
    )
    assert fitted["settings"]["method_options"] == found["config"]["method_options"]


def test_what_was_skipped_is_named_on_both_sides_of_the_split(write_tables, tmp_path):
    root = write_tables(tmp_path / "data", (60, 72, 84))
    for index in range(3):
        with (root / f"{index}.txt").open("a") as file:
            file.write("0 0 0\n")
    warnings = train(root, steps=1).warnings
    assert sorted(line[:2] for line in warnings if "all-zero" in line) == ["r0", "r1", "r2"]


@pytest.mark.parametrize(("share", "n_held_out"), [(0.01, 1), (0.3, 3), (0.99, 9)])
def test_no_subject_is_on_both_sides(share, n_held_out):
    recordings = [Recording(str(index), f"s{index % 10}", Path(), Path()) for index in range(35)]
    learning, testing = split_by_subject(recordings, share, seed=1)
    held_out = {recording.subject for recording in testing}
    assert len(held_out) == n_held_out and len(learning) + len(testing) == 35
    assert held_out.isdisjoint(recording.subject for recording in learning)


@pytest.mark.parametrize(
    "reference", [Reference(np.arange(-1, 22, 0.8)), Reference.from_rates(np.zeros(1), np.array([75.0]))]
)
def test_the_loss_is_the_share_of_power_off_the_beat(reference):
    time_s = np.arange(600) / 30
    beat, other = (torch.tensor(np.sin(2 * np.pi * hz * time_s + 1)) for hz in (1.25, 1.75))
    assert incoherence(9 * beat, time_s, 30, reference) == pytest.approx(0, abs=0.01)
    assert incoherence(beat + other, time_s, 30, reference) == pytest.approx(0.5, abs=0.01)


def test_what_cannot_be_trained_says_why(tables, tmp_path):
    with pytest.raises(InputError, match="two subjects"):
        train(tables, only={"subject": "s0"})
    with pytest.raises(UsageError, match="Only the joint method"):
        train(tables, config=Config(method="pos"))
    (tmp_path / "manifest.csv").write_text("video,rate_bpm\na.mp4,60\nb.mp4,60")
    with pytest.raises(InputError, match=r"No training recording.*does not exist"):
        train(tmp_path, steps=1)
