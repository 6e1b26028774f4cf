import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import time
from datetime import timedelta

import pytest

from rppg_torch import evaluate
from rppg_torch.datasets import workers as loading
from rppg_torch.running import trainer

COMMAND = [sys.executable, "-m", "rppg_torch", "evaluate"]
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1"}
FIRST_TASK = dict.fromkeys(("SLURM_PROCID", "SLURM_LOCALID", "SLURM_NODEID"), "0")


def test_two_processes_count_each_recording_once_and_agree_with_one(tables, tmp_path):
    options = ["--methods", "pos", "--devices", "2", "--accelerator", "cpu", "--cache", tmp_path, "--json"]
    (tmp_path / "a b%20").mkdir()
    environment = ENVIRONMENT | {"TMPDIR": str(tmp_path / "a b%20")}
    run = subprocess.run(
        [*COMMAND, tables, *options], capture_output=True, text=True, env=environment, timeout=300
    )
    assert (run.returncode, run.stderr) == (0, "")
    two, one = json.loads(run.stdout), evaluate(tables, methods="pos", cache=tmp_path)
    assert (two["run"]["processes"], two["run"]["extracted"]) == ([3, 2], 5)
    for name in ("recordings", "windows", "mae_bpm", "rmse_bpm", "waveform_snr_db"):
        assert two["methods"]["pos"][name] == pytest.approx(one.methods["pos"][name], abs=1e-3)


@pytest.mark.parametrize(
    "method", sorted({"spawn", "forkserver"} & {*multiprocessing.get_all_start_methods()})
)
def test_workers_start_without_fork(tables, monkeypatch, method):
    monkeypatch.setattr(loading, "_start_method", lambda: method)
    found = evaluate(tables, methods="green", workers=1)
    assert (
        found.run["extracted"] == 5 and found.methods == evaluate(tables, methods="green", workers=0).methods
    )


def test_without_fork_the_command_has_workers_but_a_script_must_ask(monkeypatch):
    monkeypatch.setattr(loading, "_start_method", lambda: "spawn")
    monkeypatch.setattr(os, "sched_getaffinity", lambda pid: range(8), raising=False)
    for script, workers in {"bin/rppg-torch": 4, "rppg_torch/__main__.py": 4, "study.py": 0}.items():
        monkeypatch.setattr(sys, "argv", [script])
        assert loading._usual_workers(devices=1) == workers


@pytest.mark.parametrize("variables", [{}, FIRST_TASK, FIRST_TASK | {"SLURM_NTASKS_PER_NODE": "2"}])
def test_slurm_without_srun_fails_soon_and_says_why(cli, tables, tmp_path, monkeypatch, variables):
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = {"MASTER_ADDR": "127.0.0.1", "MASTER_PORT": str(free.getsockname()[1])}
    for name, value in (address | {"SLURM_NTASKS": "2"} | variables).items():
        monkeypatch.setenv(name, value)
    monkeypatch.setattr(trainer, "_OTHER_START", timedelta(seconds=0.1))
    run = cli("evaluate", tables, "--devices", 2, "--accelerator", "cpu", "--out", tmp_path)
    assert (run.code, run.err.count("\n")) == (2, 1) and "`srun`" in run.err


@pytest.mark.skipif(not hasattr(os, "mkfifo"), reason="needs a named pipe")
def test_a_killed_run_resumes(write_tables, tmp_path):
    root, out = write_tables(tmp_path / "data"), tmp_path / "out"
    reference = root / "3_ppg.txt"
    text = reference.read_text()
    reference.unlink()
    os.mkfifo(reference)  # the run waits here, with three recordings done
    options = ["--methods", "pos", "--out", out, "--cache", tmp_path, "--batch-size", "1", "--workers", "0"]
    with subprocess.Popen([*COMMAND, root, *options], env=ENVIRONMENT) as process:
        try:
            deadline = time.monotonic() + 300
            while not (out / ".unfinished/1.json").exists():
                assert process.poll() is None and time.monotonic() < deadline
                time.sleep(0.1)
            process.terminate()
            assert process.wait(60) == -signal.SIGTERM
        finally:
            process.kill()
    assert not (out / "summary.json").exists()

    reference.unlink()
    reference.write_text(text)
    resumed = evaluate(root, methods="pos", out=out, cache=tmp_path)
    assert resumed.run["resumed"] >= 2 and resumed.methods["pos"]["recordings"] == 5
    assert resumed.methods["pos"]["mae_bpm"] == pytest.approx(
        evaluate(root, methods="pos").methods["pos"]["mae_bpm"], abs=1e-3
    )
