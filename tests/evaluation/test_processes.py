import json
import os
import signal
import subprocess
import sys
import time

import pytest

from rppg_torch import evaluate

COMMAND = [sys.executable, "-m", "rppg_torch", "evaluate"]
ENVIRONMENT = os.environ | {"OMP_NUM_THREADS": "1"}


def test_two_processes_count_each_recording_once_and_agree_with_one(tables, tmp_path):
    options = ["--methods", "pos", "--devices", "2", "--accelerator", "cpu", "--cache", tmp_path, "--json"]
    run = subprocess.run(
        [*COMMAND, tables, *options], capture_output=True, text=True, env=ENVIRONMENT, timeout=300
    )
    assert (run.returncode, run.stderr) == (0, "")
    two, one = json.loads(run.stdout), evaluate(tables, methods="pos", cache=tmp_path)
    assert (two["run"]["processes"], two["run"]["extracted"]) == ([3, 2], 5)
    for name in ("recordings", "windows", "mae_bpm", "rmse_bpm", "waveform_snr_db"):
        assert two["methods"]["pos"][name] == pytest.approx(one.methods["pos"][name], abs=1e-3)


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
