"""Nothing is overwritten, mixed or swapped."""

import csv
import shutil
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch

import rppg_torch
from rppg_torch import Result, UsageError, _files, measure
from rppg_torch._outputs import check_out_folder, locked
from rppg_torch.result import FaceResult, Pulse
from rppg_torch.running.job import Job

RELEASED = Path(__file__).parents[1] / "released/0.2.2"
FOLDERS = {"fit": "fit", "measure": "measurement", "evaluate": "evaluation"}
QUICK = {"method": "green", "pages": False, "workers": 0}


def contents(folder):
    return {path.relative_to(folder): path.read_bytes() for path in folder.rglob("*") if path.is_file()}


@pytest.fixture
def here(write_tables, tmp_path, monkeypatch):
    monkeypatch.chdir(write_tables(tmp_path / "data", (60, 90, 120)))
    return tmp_path / "data"


@pytest.mark.parametrize(
    ("copied", "name", "command", "message"),
    [
        ("0.txt", "pulse.csv", "fit pulse.csv --fps 30 --out ../link", "replace the input"),
        ("0_ppg.txt", "rates.csv", "fit 0.txt --regressors rates.csv --out .", "replace the input"),
        ("0_ppg.txt", "pulse.csv", "fit 0.txt --fps 30 --out .", "not written by `fit`"),
        ("manifest.csv", "recordings.csv", "evaluate recordings.csv --out .", "replace the input"),
        ("0_ppg.txt", "beats.csv", "measure . --out .", "not written by `measure`"),
        ("0.txt", "results/r0/result.json", "measure . --out .", "not written by `measure`"),
        ("0.txt", "a.txt", "train . --out manifest.csv", "replace the input"),
        ("0.txt", "a.txt", "train . --only pace=fast --out 0_ppg.txt", "replace the input"),
        ("0.txt", "mask.npz", "extract 0.txt --mask mask.npz --out mask.npz", "replace the input"),
        ("0.txt", "a.mp4", "simulate --portrait a.mp4 --out a.mp4", "replace the input"),
        ("0.txt", "clip.mp4", "demo --out .", "not a demo's"),
    ],
)
def test_no_command_replaces_an_input_or_a_users_file(cli, here, copied, name, command, message):
    (here.parent / "link").symlink_to(here)
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(copied, name)
    before, run = contents(here), cli(*command.split())
    assert (run.code, run.err.count("\n"), contents(here) == before) == (2, 1, True) and message in run.err


@pytest.mark.parametrize("command", FOLDERS)
def test_a_command_takes_only_its_own_folder_even_of_an_earlier_release(command):
    for owner, folder in FOLDERS.items():
        if owner == command:
            check_out_folder(RELEASED / folder, command, ())
        else:
            with pytest.raises(UsageError, match=f"holds the results of `{owner}`"):
                check_out_folder(RELEASED / folder, command, ())


def test_a_folder_takes_one_run_at_a_time_and_a_kill_frees_it(here):
    hold = "from rppg_torch._outputs import locked\nwith locked('out'): print(flush=True); input()"
    with subprocess.Popen(
        [sys.executable, "-c", hold], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        with pytest.raises(UsageError, match="Another run is writing"):
            measure(here, out="out", **QUICK)
        other.kill()
    with locked("out"), pytest.raises(UsageError, match="Another run is writing"):
        rppg_torch.evaluate(here, methods="green", out="out")
    assert contents(here / "out") == {}


def test_a_killed_rerun_leaves_no_old_summary_and_the_old_run_whole(here, monkeypatch):
    out, estimate = here / "out", Job.estimate
    measure(here, out=out, **QUICK | {"method": "pos"})
    first = contents(out)
    Result("pos", 0, [FaceResult(None, "", [], Pulse(np.zeros(0), np.zeros(0)))]).save(out / "results/mine")

    def interrupt_the_third(job, label, batch, **options):
        if any(item.index == 2 for item in batch):
            raise KeyboardInterrupt
        return estimate(job, label, batch, **options)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "estimate", interrupt_the_third)
        measure(here, out=out, batch_size=1, **QUICK)
    assert not any(path.is_file() for path in out.iterdir())
    assert {Result.load(path).method for path in out.glob("results/r*") if any(path.iterdir())} == {"green"}
    assert contents(out / ".unfinished/earlier") == first
    with pytest.raises(UsageError, match="results of `measure`"):
        rppg_torch.evaluate(here, methods="green", out=out)

    (out / "results/r1/result.json").write_bytes(bytes(4096))
    assert measure(here, out=out, **QUICK).run["resumed"] == 1
    assert [Result.load(path).method for path in sorted(out.glob("results/*"))] == ["pos", *["green"] * 3]


@pytest.mark.parametrize("damage", ["zeros", "another's"])
def test_a_damaged_cache_swaps_no_recordings(here, damage):
    measure(here, cache="cache", **QUICK)
    small = [path for path in Path("cache").rglob("*") if path.is_file() and path.stat().st_size < 200]
    content = bytes(32) if damage == "zeros" else small[0].read_bytes()
    for path in small:
        path.write_bytes(content)
    found = measure(here, cache="cache", **QUICK)
    assert [row["rate_bpm"] for row in found.recordings] == pytest.approx([60, 90, 120], abs=2)
    assert found.run["cached"] == 3


def test_a_rename_over_a_file_that_is_held_open_waits_or_keeps_the_others_entry(here, monkeypatch):
    rename, refused = Path.replace, set()

    def as_on_windows(scratch, target):
        if "cache" in target.parts and not target.exists():
            shutil.copy(scratch, target)  # another worker was first, and goes on reading it
        if "cache" in target.parts or target not in refused:
            refused.add(target)
            raise PermissionError(13, "Access is denied")
        return rename(scratch, target)

    monkeypatch.setattr(Path, "replace", as_on_windows)
    monkeypatch.setattr(_files, "_RETRIES_S", (0, 0))
    found = rppg_torch.evaluate(here, methods="green", cache="cache", workers=0)
    assert (found.failed, found.methods["green"]["recordings"]) == ([], 3)


@pytest.mark.parametrize(
    "allocate",
    [
        lambda: np.empty(2**60, np.uint8),
        lambda: torch.empty(2**60, dtype=torch.uint8),
        lambda: cv2.resize(np.zeros((2, 2, 4)), (2**25, 2**25)),
    ],
    ids=["numpy", "torch", "opencv"],
)
def test_running_out_of_memory_is_one_line(cli, here, monkeypatch, allocate):
    monkeypatch.setattr("rppg_torch.estimator.Estimator.forward", lambda *_, **__: allocate())
    run = cli("fit", "0.txt", "--fps", 30)
    assert (run.code, run.err.count("\n")) == (2, 1) and "not enough memory" in run.err
    assert "not enough memory" in measure("0.txt", fps=30, **QUICK).failed[0]["reason"]


def test_no_blank_hides_a_formula(tmp_path):
    names = [
        "\n=1+1",
        " \n@a",
        "\x0b+1",
        "\N{NO-BREAK SPACE}=a",
        "\N{FULLWIDTH EQUALS SIGN}a",
        "-1+a",
        "-1\n=a",
    ]
    _files.write_csv(tmp_path / "a.csv", ["name"], [[name] for name in [*names, "-1.5", "a=b"]])
    with (tmp_path / "a.csv").open(newline="", encoding="utf-8") as file:
        assert [row["name"] for row in csv.DictReader(file)] == [
            *(f"'{name}" for name in names),
            "-1.5",
            "a=b",
        ]
