import csv
import json
import logging
import os
import signal

import numpy as np
import pytest
import torch
from lightning.pytorch.accelerators import MPSAccelerator
from scipy import signal as scipy_signal
from torch import nn

import rppg_torch
from rppg_torch import Config, UsageError, evaluate
from rppg_torch.dsp import fill_gaps
from rppg_torch.model import inference
from rppg_torch.running.job import Job
from rppg_torch.signals import Estimate

FILES = {"summary.json", "windows.csv", "recordings.csv", "table.md", "table.tex", "report.html"}


def rows_of(path):
    with path.open(newline="", encoding="utf-8") as file:
        return list(csv.DictReader(file))


class Green(nn.Module):
    def forward(self, colour, fps):
        return -colour[..., 1, :].mean(-2)


def test_the_command_scores_what_fit_gives_and_writes_every_file(cli, tables, tmp_path):
    run = cli("evaluate", tables, "--methods", "joint,pos", "--out", tmp_path / "out", "--json")
    assert (run.code, run.err) == (0, "")
    summary = json.loads(run.out)
    assert summary == json.loads((tmp_path / "out/summary.json").read_text())
    assert {path.name for path in (tmp_path / "out").iterdir()} == {*FILES, ".summary.json.record"}
    assert (summary["format"], summary["failed"]) == (1, [])
    for figures in summary["methods"].values():
        assert (figures["recordings"], figures["subjects"], figures["windows"]) == (5, 3, 5 + 6 + 7 + 8 + 9)
        assert figures["mae_bpm"] < 1 and "Too few subjects" in figures["intervals_reason"]
        assert figures["waveform_snr_db"] > 3 and figures["macc"] > 0.8
    assert summary["groups"]["pace"]["slow"]["pos"]["recordings"] == 2

    windows = [row for row in rows_of(tmp_path / "out/windows.csv") if row["method"] == "joint"]
    errors = [abs(float(row["candidate_bpm"]) - float(row["reference_bpm"])) for row in windows]
    assert summary["methods"]["joint"]["mae_bpm"] == pytest.approx(np.mean(errors))
    alone = rppg_torch.fit(tables / "2.txt", fps=30).faces[0].windows
    third = [row for row in windows if row["recording"] == "r2"]
    assert [float(row["candidate_bpm"]) for row in third] == pytest.approx(
        [w.candidate_bpm for w in alone], abs=0.01
    )
    assert [float(row["reference_bpm"]) for row in third] == pytest.approx([78] * 7, abs=0.3)
    for name in FILES:
        text = (tmp_path / "out" / name).read_text()
        assert summary["settings"]["id"] in text and rppg_torch.__version__ in text
    assert (tmp_path / "out/report.html").read_text().count('alt="Bland-Altman') == 2


def test_a_result_does_not_depend_on_its_batch_or_its_worker(tables):
    together = evaluate(tables, methods="joint,pos", batch_size=5, workers=0)
    alone = evaluate(tables, methods="joint,pos", batch_size=1, workers=2)
    for label in ("joint", "pos"):
        for name in ("mae_bpm", "waveform_snr_db", "coverage"):
            assert together.methods[label][name] == pytest.approx(alone.methods[label][name], abs=0.005)


def test_faults_are_named_and_the_rest_are_scored(cli, write_tables, tmp_path):
    root = write_tables(tmp_path / "data")
    (root / "0.txt").write_bytes(bytes(range(256)))
    np.savetxt(root / "1_ppg.txt", np.loadtxt(root / "1_ppg.txt")[:150])
    np.savetxt(root / "2.txt", np.loadtxt(root / "2.txt")[:, 1])
    run = cli("evaluate", root, "--methods", "green,pos", "--out", tmp_path / "out")
    summary = json.loads((tmp_path / "out/summary.json").read_text())
    assert run.code == 1
    assert [(one["recording"], one.get("method")) for one in summary["failed"]] == [
        ("r0", None),
        ("r1", None),
        ("r2", "pos"),
    ]
    for failure, cause in zip(summary["failed"], ("not a text file", "covers none", "colour"), strict=True):
        assert cause in failure["reason"] and failure["reason"] in run.err
    green, pos = summary["methods"].values()
    assert green["mae_bpm"] < 1 and green["windows"] == pos["windows"] == 7 + 8 + 9
    assert pos["mae_bpm"] == pytest.approx(50 * 7 / 24, abs=0.5)  # its failure does not flatter it
    assert len(rows_of(tmp_path / "out/recordings.csv")) == 10
    assert ", 2 failed;" in run.out and "pos (failed on 1)" in run.out


@pytest.mark.parametrize("protocol", ["beats", "toolbox"])
def test_odd_recordings_do_not_end_the_run(tables, tmp_path, protocol):
    (tmp_path / "one.txt").write_text("9,8,7")
    (tmp_path / "flat.txt").write_text("9,8,7\n" * 200)
    rows = "one,one.txt,30,60\nslow,flat.txt,1,60\nflat,flat.txt,30,60"
    (tmp_path / "manifest.csv").write_text(f"recording,traces,fps,rate_bpm\n{rows}")
    found = evaluate(tmp_path, methods="pos", protocol=protocol, out=tmp_path / "out")
    assert [failure["recording"] for failure in found.failed] == ["one", "slow"]
    assert (found.methods["pos"]["mae_bpm"], found.methods["pos"]["coverage"]) == (50, 0)


def test_undefined_statistics_are_null(cli, tables, tmp_path):
    (tmp_path / "manifest.csv").write_text(f"traces,fps,rate_bpm\n{tables / '0.txt'},30,55")
    found = json.loads(cli("evaluate", tmp_path, "--methods", "pos", "--json").out)["methods"]["pos"]
    assert found["mae_bpm"] < 1
    assert (
        found["pearson_r"] is found["macc"] is found["missed_beats"] is found["intervals"]["mae_bpm"] is None
    )

    (tmp_path / "manifest.csv").write_text("video,rate_bpm\nabsent.mp4,55")
    run = cli("evaluate", tmp_path, "--methods", "pos", "--json", "--out", tmp_path / "out")
    assert (run.code, json.loads(run.out)["methods"]["pos"]["mae_bpm"]) == (1, None)


@pytest.mark.parametrize("window_s", [None, 7, 6])
def test_the_toolbox_protocol_agrees_with_scipy(tables, tmp_path, window_s):
    def toolbox_bpm(x):
        second = np.diff(np.eye(len(x)), 2, axis=0)
        x = x - np.linalg.solve(np.eye(len(x)) + 100**2 * second.T @ second, x)
        x = scipy_signal.filtfilt(*scipy_signal.butter(1, [0.6, 3.3], "band", fs=30), x)
        hz, power = scipy_signal.periodogram(x, 30, nfft=2 ** int(np.ceil(np.log2(len(x)))), detrend=False)
        return 60 * hz[np.argmax(power * (hz >= 0.6) * (hz <= 3.3))]

    evaluate(
        tables, methods="pos", protocol="toolbox", window=window_s, only={"recording": "r0"}, out=tmp_path
    )
    pulse = rppg_torch.fit(tables / "0.txt", fps=30, method="pos").faces[0].pulse.value
    signals = {"candidate_bpm": pulse, "reference_bpm": np.loadtxt(tables / "0_ppg.txt")[:, 1]}
    for name, values in signals.items():
        expected = [
            toolbox_bpm(piece) for piece in np.split(values, range(0, 420, 30 * (window_s or 14))[1:])
        ]
        assert [float(row[name]) for row in rows_of(tmp_path / "windows.csv")] == pytest.approx(expected)


def test_modules_configs_and_a_settings_file(tables, tmp_path):
    Config(method="pos", reader="phase").save(tmp_path / "tuned.yaml")
    (tmp_path / "run.yaml").write_text(
        "methods: [green, tuned.yaml]\nwindow_s: 8\nhop_s: 4\nonly: {pace: slow}"
    )
    found = evaluate(tables, config=tmp_path / "run.yaml", hop=2)
    assert found.settings["methods"]["tuned"]["reader"] == "phase"
    assert [figures["windows"] for figures in found.methods.values()] == [4 + 4] * 2
    assert list(evaluate(tables, config="evaluate", only={"recording": "r0"}).methods) == [
        "joint",
        "pos",
        "pos-phase",
    ]

    found = evaluate(tables, methods=[Green(), Config(method="chrom")])
    assert found.methods["Green"]["mae_bpm"] < 1 and not found.failed
    assert found.settings["methods"]["Green"]["method"] == "Green"


def test_the_bundled_toolbox_baselines_run_by_name(tables):
    found = evaluate(tables, config="evaluate-toolbox", only={"recording": "r2"})
    assert found.settings["methods"]["pbv-toolbox"]["method_options"] == {"signature": "estimated"}
    assert len(found.methods) == 7 and all(figures["mae_bpm"] < 4 for figures in found.methods.values())


def test_users_text_stays_text(tables, tmp_path):
    text = "=<b>a_b|$x$ & 5%"
    rows = "".join(f"{text}{i},{tables / f'{i}.txt'},30,60,{text}{i}\n" for i in range(2))
    (tmp_path / "manifest.csv").write_text("recording,traces,fps,rate_bpm,site\n" + rows)
    evaluate(tmp_path, methods={text: "pos"}, out=tmp_path)
    assert "<b>a_b" not in (tmp_path / "report.html").read_text()
    assert r"| =\<b\>a\_b\|\$x\$ \& 5% |" in (tmp_path / "table.md").read_text()
    assert r"a\_b\textbar{}\$x\$ \& 5\% &" in (tmp_path / "table.tex").read_text()
    assert rows_of(tmp_path / "recordings.csv")[0]["label_site"] == f"'{text}0"


def test_an_interrupted_run_resumes_and_notices_a_changed_reference(write_tables, tmp_path, monkeypatch):
    root, estimate, done = write_tables(tmp_path / "data"), Job.estimate, []

    def interrupt_the_fourth(job, label, batch, *more):
        done.extend(item.index for item in batch)
        if len(done) == 4:
            raise KeyboardInterrupt
        return estimate(job, label, batch, *more)

    monkeypatch.setattr(Job, "estimate", interrupt_the_fourth)
    options = {"methods": "pos", "out": tmp_path / "out", "batch_size": 1, "workers": 0}
    inherited = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job ignores it
    with pytest.raises(KeyboardInterrupt):
        evaluate(root, **options)
    assert signal.signal(signal.SIGINT, inherited) is not signal.SIG_IGN
    np.savetxt(root / "1_ppg.txt", np.loadtxt(root / "1_ppg.txt") * [1.01, 1])
    resumed = evaluate(root, **options)
    assert (done[4:], resumed.run["resumed"]) == ([1, 3, 4], 2)
    assert resumed.methods == evaluate(root, **options).methods


def test_a_method_that_always_fails_gets_its_cause_and_no_score(cli, tables, tmp_path, monkeypatch):
    def lacking(self, signals):
        raise NotImplementedError("no cummax on this device")

    monkeypatch.setattr(rppg_torch.methods.METHODS["pos"], "estimate", lacking)
    alone = cli("evaluate", tables, "--methods", "pos", "--out", tmp_path)
    assert alone.code == 1 and "no cummax on this device" in alone.out and "MAE" not in alone.out
    assert "MAE" not in (tmp_path / "report.html").read_text()

    found = evaluate(tables, methods="pos,green", out=tmp_path)
    assert found.methods["pos"]["mae_bpm"] is found.groups["pace"]["slow"]["pos"]["mae_bpm"] is None
    assert found.methods["green"]["mae_bpm"] < 1 and len(found.failed) == 5
    assert {row["mae_bpm"] for row in rows_of(tmp_path / "recordings.csv") if row["method"] == "pos"} == {""}


def test_a_method_that_fails_on_one_recording_is_scored_on_the_rest_of_its_batch(tables):
    class Picky(torch.nn.Module):
        def forward(self, colour, fps, valid):
            if (valid[:, 0].sum(-1) == 15 * fps).any():
                raise RuntimeError("not this one")
            return -colour[..., 1, :].mean(-2)

    found = evaluate(tables, methods={"picky": Picky()}, workers=0)
    assert [one["recording"] for one in found.failed] == ["r1"]


def test_auto_never_means_mps(tables, monkeypatch):
    monkeypatch.setattr(torch.backends.mps, "is_available", lambda: True)
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr(torch.cuda, "device_count", lambda: 0)
    assert evaluate(tables, methods="green").methods["green"]["mae_bpm"] < 1


def test_a_module_is_left_as_it_was_given(tables, device):
    class Mix(rppg_torch.methods.Method):
        def __init__(self):
            super().__init__()
            self.weight = nn.Parameter(torch.tensor([0.0, -1.0, 0.0]))
            self.dropout, self.frozen = nn.Dropout(1.0), nn.Identity().eval()

        def estimate(self, signals):
            colour = fill_gaps(signals.colour, signals.valid[:, :, None]).mean(1)
            return Estimate(self.dropout(self.weight @ (colour - colour[..., :1])))

    module = Mix().to(device)
    module.weight.sum().backward()
    assert evaluate(tables, methods=module).methods["Mix"]["mae_bpm"] < 1
    assert module.weight.grad.tolist() == [1, 1, 1] and module.weight.device.type == device.type
    assert [part.training for part in module.modules()] == [True, True, False]


def test_an_evaluation_as_pandas_frames(tables, tmp_path):
    pytest.importorskip("pandas")
    rows = "".join(f"{name},{tables / '0.txt'},30,55,007\n" for name in ("NA", "=1"))
    (tmp_path / "manifest.csv").write_text("recording,traces,fps,rate_bpm,site\n" + rows)
    found = evaluate(tmp_path, methods="pos,green", out=tmp_path / "out")
    methods = found.to_pandas().set_index("method")
    assert methods.mae_bpm["green"] == found.methods["green"]["mae_bpm"]
    assert methods.mae_bpm_high.isna().all()  # of two subjects; test_comparisons.py has more
    assert methods.macc.dtype == float and methods.macc.isna().all()
    assert found.to_pandas("groups").label_value.tolist() == ["007", "007"]
    recordings, windows = found.to_pandas("recordings"), found.to_pandas("windows")
    assert (recordings.recording.unique().tolist(), recordings.label_site[0]) == (["NA", "=1"], "007")
    errors = (windows.candidate_bpm - windows.reference_bpm).abs().groupby(windows.method).mean()
    assert errors.to_dict() == pytest.approx(methods.mae_bpm.to_dict())
    with pytest.raises(UsageError, match="as `out`"):
        evaluate(tmp_path, methods="pos").to_pandas("windows")


def test_global_state_is_left_alone(tables):
    def state():
        return dict(os.environ), torch.get_rng_state().tolist(), signal.getsignal(signal.SIGTERM)

    before, level, seen = state(), logging.getLogger("lightning.pytorch").level, []
    evaluate(tables, methods="green", progress=lambda *pair: seen.append(pair))
    assert state() == before and logging.getLogger("lightning.pytorch").level == level
    assert seen[-1] == (5, 5)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--methods", "poss"], "Did you mean 'pos'"),
        (["--methods", "pos,pos"], "Two methods"),
        (["--protocol", "tollbox"], "Did you mean 'toolbox'"),
        (["--protocol", "toolbox", "--hop", "1"], "back-to-back"),
        (["--only", "pace=slwo"], "Did you mean 'slow'"),
        (["--only", "pace"], "LABEL=VALUE"),
        (["--window", "0"], "window"),
        (["--devices", "0"], "devices must be"),
        (["--nodes", "2"], "srun or torchrun"),
        (["--accelerator", "cuda", "--devices", "64"], "GPUs"),
        (["--dataset", "pure"], "no recording"),
    ],
)
def test_bad_usage_is_one_line(cli, tables, arguments, message):
    run = cli("evaluate", tables, *arguments)
    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
    assert message in run.err


def test_a_misspelt_setting_or_an_unwritable_folder(tables, tmp_path):
    (tmp_path / "run.yaml").write_text("protocl: beats")
    with pytest.raises(UsageError, match="Did you mean 'protocol'"):
        evaluate(tables, config=tmp_path / "run.yaml")
    with pytest.raises(UsageError, match="Cannot write"):
        evaluate(tables, out=tmp_path / "run.yaml")


@pytest.mark.parametrize(("options", "n_inferences"), [(None, 1), ({"coherence_s": 0.5}, 2)])
def test_a_baseline_is_judged_by_the_inference_of_the_default_joint_alone(
    tables, tmp_path, monkeypatch, options, n_inferences
):
    alone, calls, infer = evaluate(tables, methods="pos").methods["pos"], [], inference._infer
    monkeypatch.setattr(inference, "_infer", lambda *arguments: calls.append(1) or infer(*arguments))
    first = rppg_torch.methods.Joint(**options) if options else "joint"
    beside = evaluate(tables, methods=[first, "pos"], cache=tmp_path / "cache", batch_size=5).methods["pos"]
    scores = {name: value for name, value in alone.items() if isinstance(value, float)}
    assert {name: beside[name] for name in scores} == pytest.approx(scores, rel=1e-5, nan_ok=True)
    assert len(calls) == n_inferences
    assert len(list(tmp_path.glob("cache/*/traces/*.npz"))) == 5
