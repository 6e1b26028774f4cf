import json
import subprocess
import sys

import pytest


def strict(text):
    return json.loads(text, parse_constant=pytest.fail)


@pytest.mark.parametrize(("words", "missing"), [(["fit"], "INPUT"), (["train", "dataset"], "--out")])
def test_a_missing_argument_is_named(cli, words, missing):
    run = cli(*words)
    assert run.code == 2 and "Missing" in run.err and missing in run.err


def test_fit_prints_a_summary_and_writes_nothing(cli, clip, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run = cli("fit", clip)
    assert (run.code, run.err) == (0, "")
    assert float(run.out.split()[2]) == pytest.approx(72, abs=1)
    assert not list(tmp_path.iterdir())


def test_the_json_has_the_documented_shape(cli, clip):
    result = strict(cli("fit", clip, "--json").out)
    assert (result["format"], result["method"], result["warnings"], result["reason"]) == (
        1,
        "joint",
        [],
        None,
    )
    assert result["duration_s"] == pytest.approx(14)
    [face] = result["faces"]
    assert {"rate_bpm", "reason", "windows", "pulse", "beats_s", "variability", "breathing_per_min"} <= set(
        face
    )
    assert {"sdnn_ms", "rmssd_ms", "lf_hf"} <= set(face["variability"])
    keys = "start_s end_s rate_bpm candidate_bpm low_bpm high_bpm confidence reason irregular"
    assert " ".join(face["windows"][0]) == keys
    assert len(face["pulse"]["time_s"]) == len(face["pulse"]["value"]) == 210


def test_extract_then_fit_equals_fit(cli, clip, tmp_path):
    assert cli("extract", clip, "--out", tmp_path / "traces.npz").code == 0
    assert strict(cli("fit", tmp_path / "traces.npz", "--json").out) == strict(cli("fit", clip, "--json").out)


def test_a_clip_that_is_too_short_exits_with_3_and_still_prints(cli, clip, tmp_path):
    run = cli("fit", clip, "--end", 2, "--json", "--out", tmp_path)
    assert run.code == 3
    assert "too short" in strict(run.out)["faces"][0]["reason"]
    assert "too short" in (tmp_path / "report.html").read_text()


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["--method", "chrome"], "Did you mean 'chrom'"),
        (["--reader", "ftt"], "Did you mean 'fft'"),
        (["--window", "0"], "window"),
        (["--hop", "nan"], "hop"),
        (["--band", "40", "600"], "--band"),
        (["--device", "abacus"], "abacus"),
        (["--config", "missing.yaml"], "missing.yaml"),
        (["--faces", "many"], "--faces"),
        (["--windwo", "5"], "--window"),
    ],
)
def test_bad_usage_is_one_line(cli, clip, arguments, message):
    run = cli("fit", clip, *arguments)
    assert (run.code, run.out, run.err.count("\n")) == (2, "", 1)
    assert message in run.err


def test_an_output_that_cannot_be_written_is_refused(cli, clip):
    assert "Cannot write" in cli("fit", clip, "--out", clip / "folder").err
    assert ".npz" in cli("extract", clip, "--out", clip).err


def test_methods_lists_every_name(cli):
    listed = cli("methods").out
    assert all(name in listed for name in ("joint", "face-average", "skin-bayes", "peaks-ar", "Ruben 2015"))


def test_the_demo_finds_its_own_truth(cli, tmp_path):
    run = cli("demo", "--out", tmp_path)
    rows = {line[:13].strip(): line[13:].split() for line in run.out.splitlines()}
    assert run.code == 0
    assert float(rows["Pulse rate"][0]) == pytest.approx(float(rows["Truth"][0]), abs=1)
    assert (tmp_path / "report.html").stat().st_size > 50_000


def imported_by(*arguments):
    command = [sys.executable, "-X", "importtime", "-m", "rppg_torch", *map(str, arguments)]
    run = subprocess.run(command, capture_output=True, text=True, check=True)
    return {line.split("|")[-1].strip().split(".")[0] for line in run.stderr.splitlines()}


@pytest.mark.parametrize("arguments", [["--help"], ["fit", "--help"], ["--version"]])
def test_help_does_not_import_torch(arguments):
    modules = imported_by(*arguments)
    assert "typer" in modules
    assert not {"torch", "numpy"} & modules


def test_fit_imports_only_what_it_uses(clip):
    modules = imported_by("fit", clip)
    assert "torch" in modules
    assert not {"lightning", "matplotlib", "skimage", "scipy", "yaml", "jinja2"} & modules
