import json
import runpy
import sys
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch

from rppg_torch import Config, InputError, UsageError, evaluate, methods, train
from rppg_torch.datasets import Recording
from rppg_torch.model import RateTerm, Term
from rppg_torch.traces import Traces
from rppg_torch.training import load_weights
from rppg_torch.training.run import split_by_subject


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


class Stutter(Term):
    """Harmful: it silences every other second."""

    def value(self, state):
        is_odd = torch.arange(state.pulse.shape[-1]) // state.fps % 2
        return (state.pulse * is_odd).square().sum(-1)


def stuttering(kind):
    method = kind()
    method.model.cost["stutter"] = Stutter(10.0).learn()
    return method


@pytest.mark.parametrize("kind", [methods.Joint, methods.Ruben])
def test_a_users_term_is_trained_in_a_copy_and_stored_as_arrays(write_tables, tmp_path, kind):
    root, method = write_tables(tmp_path / "data", (60, 72, 66), noise=0.3), stuttering(kind)
    found = train(root, method=method, out=tmp_path / "learnt.npz", steps=2, learning_rate=1.0)
    assert method.model.cost["stutter"].weight.item() == pytest.approx(10)
    assert found.method.model.cost["stutter"].weight < 5
    assert all(pair["before"] == pair["after"] for pair in found.hyperparameters.values())
    assert "method" not in json.loads(found.to_json())

    method.load_state_dict(load_weights(tmp_path / "learnt.npz"))
    again = evaluate(root, methods={"again": method}, only={"subject": found.held_out_subjects})
    snr_db = [one["waveform_snr_db"] for one in (found.before, found.after, again.methods["again"])]
    assert snr_db[0] < snr_db[1] == pytest.approx(snr_db[2])


def test_weights_are_never_unpickled(tmp_path):
    np.savez(tmp_path / "objects.npz", format=1, **{"weights.a": np.array([{}])})
    np.savez(tmp_path / "newer.npz", format=2, **{"weights.a": np.ones(1)})
    torch.save({"a": torch.ones(1)}, tmp_path / "torch.npz")
    causes = {
        "objects": "not written by",
        "torch": "not written by",
        "newer": "format 2",
        "none": "Cannot read",
    }
    for name, cause in causes.items():
        with pytest.raises(InputError, match=cause):
            load_weights(tmp_path / f"{name}.npz")


def test_training_heeds_the_front_ends_precision(skin, tmp_path):
    def first_loss(precision):
        traces = replace(Traces.from_colour(skin(duration_s=6)[0].float(), fps=30), precision=precision)
        traces.save(tmp_path / "a.npz")
        (tmp_path / "manifest.csv").write_text("recording,traces,rate_bpm\na,a.npz,72\nb,a.npz,72")
        return train(tmp_path, steps=1, batch_size=1).losses[0]

    uneven = torch.rand(4, 180, generator=torch.Generator().manual_seed(0))
    assert first_loss(uneven) != pytest.approx(first_loss(None), rel=1e-3)


def test_a_models_training_resumes_too_unless_its_references_have_changed(
    write_tables, tmp_path, monkeypatch
):
    def stop(done, total):
        raise KeyboardInterrupt

    monkeypatch.setattr("rppg_torch.training.loop._CHECKPOINT_S", 0)
    root, options = write_tables(tmp_path / "data", (60, 72, 66), noise=0.3), {"steps": 2, "batch_size": 1}
    whole, out = train(root, **options), tmp_path / "learnt.yaml"
    with pytest.raises(KeyboardInterrupt):
        train(root, out=out, progress=stop, **options)
    other = write_tables(tmp_path / "other", (61, 73, 67), noise=0.3)
    with pytest.raises(UsageError, match="differs in its traces or references"):
        train(other, out=out, **options)
    resumed = train(root, out=out, **options)
    assert "Resumed after step 1" in resumed.warnings[0] and not out.with_suffix(".checkpoint.npz").exists()
    assert (resumed.losses, Config.load(out)) == (whole.losses, whole.config)


def test_the_example_learns_a_neural_prior(write_tables, tmp_path, monkeypatch, capsys):
    root = write_tables(tmp_path / "data", (60, 72, 66), noise=0.3)
    monkeypatch.setattr(sys, "argv", ["learn_prior.py", str(root), "--steps", "1"])
    runpy.run_path(str(Path(__file__).parents[2] / "scripts" / sys.argv[0]), run_name="__main__")
    rows = [line.split() for line in capsys.readouterr().out.splitlines() if line.startswith(("s0", "s1"))]
    assert [row[1] for row in rows] == ["no", "untrained", "trained"] and len({row[0] for row in rows}) == 1
    assert rows[1][2:] != rows[2][2:] and all(float(row[-3]) < 2 for row in rows)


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


def test_what_cannot_be_trained_says_why(tables, tmp_path):
    with pytest.raises(InputError, match="two subjects"):
        train(tables, only={"subject": "s0"})
    with pytest.raises(UsageError, match="Only the joint method"):
        train(tables, config=Config(method="pos"))
    for cause, arguments in {
        "nothing to learn": {"method": methods.Joint()},
        "must be a methods.Joint": {"method": methods.Joint().model},
        "not both": {"method": stuttering(methods.Joint), "config": Config()},
        "cannot hold a method's weights": {"method": stuttering(methods.Joint), "out": tmp_path / "a.yaml"},
    }.items():
        with pytest.raises(UsageError, match=cause):
            train(tables, **arguments)
    (tmp_path / "manifest.csv").write_text("video,rate_bpm\na.mp4,60\nb.mp4,60")
    with pytest.raises(InputError, match=r"No training recording.*does not exist"):
        train(tmp_path, steps=1)


def test_the_rate_loss_learns_the_heart_into_a_config(cli, write_tables, tmp_path):
    root = write_tables(tmp_path / "data", (60, 72, 84, 96), noise=0.6)
    Config(method_options={"heart": {"wander": 0.3, "surges": 0.0}}).save(tmp_path / "start.yaml")
    options = ["--config", tmp_path / "start.yaml", "--steps", 5, "--learning-rate", 0.5, "--json"]
    found = json.loads(cli("train", root, "--loss", "rate", "--out", tmp_path / "learnt.yaml", *options).out)
    assert np.mean(found["losses"][-4:]) < np.mean(found["losses"][:4]) - 0.3
    heart = Config.load(tmp_path / "learnt.yaml").method_options["heart"]
    assert heart["wander"] == found["hyperparameters"]["heart.wander"]["after"] < 0.15  # the pulse is steady
    assert heart["surges"] == 0
    again = evaluate(root, methods=[tmp_path / "learnt.yaml"], only={"subject": found["held_out_subjects"]})
    assert again.methods["learnt"]["mae_bpm"] == pytest.approx(found["after"]["mae_bpm"])


class Misled(RateTerm):
    def __init__(self):
        super().__init__(3.0)
        self.log_centre = torch.nn.Parameter(torch.tensor(150.0).log())

    def value_at(self, rate_bpm, time_s):
        return ((rate_bpm.log() - self.log_centre) / 0.2).square()


def test_the_rate_loss_brings_a_wrong_prior_back(write_tables, tmp_path):
    method = methods.Joint()
    method.model.cost["prior"] = Misled()
    found = train(
        write_tables(tmp_path / "data", (70, 72, 74)),
        method=method,
        loss="rate",
        steps=12,
        learning_rate=0.13,
    )
    assert found.before["mae_bpm"] > 30 and found.after["mae_bpm"] < 1


class Mixed(methods.Joint):
    """It mixes the channels before the model, and holds a parameter that it never uses."""

    def __init__(self):
        super().__init__()
        self.mix, self.idle = torch.nn.Parameter(torch.eye(3)), torch.nn.Parameter(torch.ones(1))

    def estimate(self, signals):
        return super().estimate(replace(signals, colour=self.mix @ signals.colour))


@pytest.mark.parametrize("loss", ["rate", "waveform"])
def test_a_subclass_trains_its_own_parameters_and_those_that_cannot_be_are_named(
    write_tables, tmp_path, loss
):
    root, method = write_tables(tmp_path / "data", (60, 72, 66), noise=0.3), Mixed()
    found = train(root, method=method, loss=loss, steps=1, learning_rate=0.01)
    assert (found.method.mix - torch.eye(3)).abs().max().item() == pytest.approx(0.01, rel=0.05)
    assert "The loss does not depend on idle, which stayed untrained." in found.warnings
    method.mix.requires_grad_(False)
    with pytest.raises(UsageError, match="none of the parameters to learn: idle"):
        train(root, method=method, loss=loss, steps=1)


def test_a_loss_that_cannot_be_used_says_why(tables):
    with pytest.raises(UsageError, match="Did you mean 'rate'"):
        train(tables, loss="rates")
    with pytest.raises(UsageError, match=r"needs the posterior of a methods\.Joint"):
        train(tables, method=stuttering(methods.Ruben), loss="rate")
