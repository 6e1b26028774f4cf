"""Nothing is overwritten, mixed or swapped."""

import csv
import os
import shutil
import signal
import stat
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch

import rppg_torch
from rppg_torch import Result, UsageError, _files, measure, simulate
from rppg_torch._outputs import FILES, Output
from rppg_torch.running.job import Job

RELEASED = Path(__file__).parents[1] / "released/0.3.0"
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
        ("0_ppg.txt", "pulse.csv", "fit 0.txt --fps 30 --out .", "written by `fit`"),
        ("manifest.csv", "recordings.csv", "evaluate recordings.csv --out .", "replace the input"),
        ("0_ppg.txt", "beats.csv", "measure . --out .", "written by `measure`"),
        ("0.txt", "results/r0/result.json", "measure . --out .", "written by `measure`"),
        ("0.txt", "a.txt", "train . --out manifest.csv", "replace the input"),
        ("0.txt", "a.txt", "train . --only pace=fast --out 0_ppg.txt", "replace the input"),
        ("0.txt", "mask.npz", "extract 0.txt --mask mask.npz --out mask.npz", "replace the input"),
        ("0.txt", "a.mp4", "simulate --portrait a.mp4 --out a.mp4", "replace the input"),
        ("0.txt", "clip.mp4", "demo --out .", "written by `demo`"),
        ("0.txt", "rates.csv", "demo --out .", "written by `fit`"),
        ("0.txt", "a.npz", "extract 0.txt --fps 30 --out a.npz", "written by `extract`"),
        ("0.txt", "a.mp4", "magnify 0.txt --out a.mp4", "written by `magnify`"),
        ("0.txt", "a.mp4", "simulate --out a.mp4", "written by `simulate`"),
        ("0.txt", "a.truth.json", "simulate --out a.mp4", "written by `simulate`"),
        ("0.txt", "new/subject02/still.ppg.csv", "simulate --out new", "written by `simulate`"),
        ("0.txt", "a.yaml", "train . --out a.yaml", "written by `train`"),
        ("0.txt", "table.tex", "evaluate . --out .", "written by `evaluate`"),
        ("0.txt", "pulse.csv", "fit pulse.csv --fps 30 --out . --overwrite", "replace the input"),
        ("0.txt", "a.mp4", "magnify a.mp4 --out ../link/a.mp4 --overwrite", "replace the input"),
    ],
)
def test_no_command_replaces_an_input_or_a_users_file(cli, here, copied, name, command, message):
    (here.parent / "link").symlink_to(here)
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    shutil.copy(copied, name)
    before, run = contents(here), cli(*command.split())
    assert (run.code, run.err.count("\n"), contents(here) == before) == (2, 1, True) and message in run.err


TINY = "--duration 1 --fps 10 --set width=64 --set height=64"
COMMANDS = {
    "fit 0.txt --fps 30 --method green --out out": "out/rates.csv",
    "extract 0.txt --fps 30 --out out/a.npz": "out/a.npz",
    f"simulate --out out/a.mp4 {TINY}": "out/a.truth.json",
    f"simulate --out out --subjects 1 {TINY}": "out/manifest.csv",
    "magnify tiny.mp4 --out out/a.mp4": "out/a.mp4",
    "measure . --method green --no-pages --workers 0 --out out": "out/results/r1/result.json",
    "evaluate . --methods green --workers 0 --only recording=r0 --out out": "out/recordings.csv",
    "train . --steps 1 --batch-size 1 --workers 0 --out out/a.yaml": "out/a.yaml",
}


@pytest.mark.parametrize("command", COMMANDS, ids=lambda command: command.split()[0])
def test_a_rerun_replaces_its_own_files_with_their_modes_until_one_is_edited(cli, here, command):
    simulate.write_clip("tiny.mp4", simulate.Scene(duration_s=1, fps=10, width=64, height=64))
    path, words = Path(COMMANDS[command]), command.split()
    assert cli(*words).code == 0
    names, first = set(contents(here / "out")), path.stat().st_ino
    path.chmod(0o600)
    assert cli(*words).code == 0 and set(contents(here / "out")) == names
    assert path.stat().st_ino != first and stat.S_IMODE(path.stat().st_mode) == 0o600

    path.write_bytes(path.read_bytes() + b"my note")
    edited, refused = contents(here / "out"), cli(*words)
    assert refused.code == 2 and "has been edited" in refused.err and contents(here / "out") == edited
    assert cli(*words, "--overwrite").code == 0 and set(contents(here / "out")) == names
    assert not path.read_bytes().endswith(b"my note")


@pytest.mark.parametrize(
    ("folder", "command"),
    [
        ("fit", "fit 0.txt --fps 30 --method green"),
        ("measurement", "measure . --method green --no-pages --workers 0"),
        ("evaluation", "evaluate . --methods green --workers 0 --only recording=r0"),
    ],
)
def test_a_folder_of_an_earlier_release_is_written_again_and_its_files_are_kept(cli, here, folder, command):
    out = shutil.copytree(RELEASED / folder, here.parent / "out")
    for _ in range(2):
        assert cli(*command.split(), "--out", out).code == 0
        assert [path.name for path in out.glob("earlier*")] == ["earlier-1"]
        assert contents(out / "earlier-1") == contents(RELEASED / folder)


def test_a_command_spares_the_output_of_another(here):
    measure(here, out="out", **QUICK)
    with pytest.raises(UsageError, match="was written by `measure`"):
        rppg_torch.evaluate(here, methods="green", out="out")
    with pytest.raises(UsageError, match=r"report\.html is not known to have been written by `fit`"):
        rppg_torch.fit("0.txt", fps=30, out="out")


@pytest.mark.parametrize("run", [measure, rppg_torch.evaluate])
@pytest.mark.parametrize("lack", ["away", "fewer"])
def test_a_rerun_that_lacks_a_recording_keeps_the_earlier_run_whole(here, run, lack, caplog):
    options = QUICK if run is measure else {"methods": "green", "workers": 0}
    run(here, out="out", **options)
    first = contents(here / "out")
    if lack == "away":
        Path("1.txt").unlink()
    run(here, out="out", only={"recording": ["r0", "r2"]} if lack == "fewer" else None, **options)
    assert contents(here / "out/earlier-1") == first and not Path("out/results/r1").exists()
    assert "out/earlier-1" in caplog.text and "'r1'" in caplog.text


def test_a_table_that_is_edited_during_a_rerun_is_spared(here):
    measure(here, out="out", **QUICK)
    with pytest.raises(UsageError, match="has been edited"):
        measure(here, out="out", progress=lambda *_: Path("out/beats.csv").write_text("mine"), **QUICK)
    assert Path("out/beats.csv").read_text() == "mine"
    assert measure(here, out="out", overwrite=True, **QUICK).run["resumed"] == 3


def test_a_failure_at_any_step_of_the_writing_leaves_the_earlier_output(here, monkeypatch):
    def write(text):
        with Output("fit", "out", ["a", "deep/b"]).writing() as draft:
            for name in ("a", "deep/b"):
                _files.write_text(draft / name, text)

    def rename_until_full(source, target):
        left.append(left[-1] - 1)
        if left[-1] == 0:
            raise OSError(28, "No space left on device")
        return rename(source, target)

    write("old")
    before, rename = contents(here / "out"), Path.replace
    monkeypatch.setattr(Path, "replace", rename_until_full)
    for n_renames in range(1, 10):  # three files are written, three make way, and three take their place
        left = [n_renames]
        with pytest.raises(UsageError, match="No space left"):
            write("new")
        assert contents(here / "out") == before and not Path("out/earlier-1").exists()
    write("new")
    assert Path("out/deep/b").read_text() == "new"


TERMINATED = """
import os, signal, threading
from rppg_torch._files import atomic_path
from rppg_torch._outputs import Output

def write_elsewhere():
    with atomic_path("out/entry.npz") as scratch:
        scratch.write_text("half")
        os.kill(os.getpid(), signal.SIGTERM)
        threading.Event().wait()

with Output("fit", "out", ["a"]).writing() as draft:
    (draft / "a").write_text("half")
    (thread := threading.Thread(target=write_elsewhere)).start()
    while True:
        thread.join(0.01)
"""


@pytest.mark.skipif(os.name != "posix", reason="needs SIGTERM")
def test_sigterm_leaves_no_part_of_a_file_from_any_thread(here):
    assert subprocess.run([sys.executable, "-c", TERMINATED], timeout=60).returncode == -signal.SIGTERM
    assert list(Path("out").iterdir()) == []


def test_a_record_cannot_name_a_file_outside_its_folder(here):
    with Output("fit", "out", ["a"]).writing() as draft:
        shutil.copy("0.txt", draft / "a")
    record = Path("out/.a.record")
    record.write_text(record.read_text().replace('"a"', '"../0.txt"'))
    with Output("fit", "out", ["a"], overwrite=True).writing() as draft:
        (draft / "a").write_text("new")
    assert Path("0.txt").exists()


HOLDING = """
import os, time
from rppg_torch._outputs import Output

with Output("measure", "out", ["summary.json"]).locked():
    if not os.fork():  # a worker, which outlives the run
        os.read(0, 1)
        os._exit(0)
    print(flush=True)
    time.sleep(60)
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="needs fork")
def test_a_folder_takes_one_run_at_a_time_and_a_kill_frees_it(here):
    with subprocess.Popen(
        [sys.executable, "-c", HOLDING], stdin=subprocess.PIPE, stdout=subprocess.PIPE
    ) as other:
        other.stdout.readline()
        with pytest.raises(UsageError, match="Another run is writing"):
            measure(here, out="out", **QUICK)
        other.kill()
        other.wait()
        with (
            Output("measure", "out", FILES["measure"]).locked(),
            pytest.raises(UsageError, match="Another run"),
        ):
            rppg_torch.evaluate(here, methods="green", out="out")
    assert contents(here / "out") == {}


def test_a_killed_rerun_leaves_the_old_run_whole_and_in_place(here, monkeypatch):
    out, estimate = here / "out", Job.estimate
    measure(here, out=out, **QUICK | {"method": "pos"})
    rppg_torch.fit("0.txt", fps=30, method="pos").save(out / "results/mine")
    first = contents(out)

    def interrupt_the_third(job, label, batch, *more):
        if any(item.index == 2 for item in batch):
            raise KeyboardInterrupt
        return estimate(job, label, batch, *more)

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Job, "estimate", interrupt_the_third)
        measure(here, out=out, batch_size=1, **QUICK)
    assert {name: held for name, held in contents(out).items() if name.parts[0] != ".unfinished"} == first
    with pytest.raises(UsageError, match="written by `measure`"):
        rppg_torch.evaluate(here, methods="green", out=out)

    (out / ".unfinished/measure.draft/results/r1/result.json").write_bytes(bytes(4096))
    assert measure(here, out=out, **QUICK).run["resumed"] == 1
    assert [Result.load(path).method for path in sorted(out.glob("results/*"))] == ["pos", *["green"] * 3]


@pytest.mark.skipif(os.name != "posix", reason="needs modes")
def test_only_its_owner_can_read_the_cache(here):
    Path("old/format-1").mkdir(0o755, parents=True)
    mode = here.stat().st_mode
    for cache in ("new", "old", "."):
        rppg_torch.evaluate(here, methods="green", cache=cache, workers=0)
    paths = [path for name in ("new", "old", "format-1") for path in (Path(name), *Path(name).rglob("*"))]
    assert len(paths) > 20 and not any(path.stat().st_mode & 0o077 for path in paths)
    assert here.stat().st_mode == mode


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
