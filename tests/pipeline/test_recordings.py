"""Real recordings, against their contact references."""

import csv
import json
import re
import shutil
import subprocess
import sys
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
from scipy import signal

import rppg_torch


def errors_bpm(face, beats_s):
    """For each window that the reference covers: the error, if it was reported, and if its interval holds."""
    rows = []
    for window in face.windows:
        inside = beats_s[(beats_s >= window.start_s) & (beats_s <= window.end_s)]
        if len(inside) > 1 and np.ptp(inside) > 8:
            reference_bpm = 60 * (len(inside) - 1) / np.ptp(inside)
            reported = window.rate_bpm is not None
            holds = reported and window.low_bpm <= reference_bpm <= window.high_bpm
            rows.append((abs(window.candidate_bpm - reference_bpm), reported, holds))
    return rows


def test_ubfc(data):
    rows = []
    for video in sorted(data.glob("ubfc-rppg/*/vid.*")):
        traces, ppg = rppg_torch.extract(video), np.loadtxt(video.with_name("ground_truth.txt"))[0]
        band = signal.butter(2, [0.7, 3.5], "band", fs=traces.fps, output="sos")
        fine = signal.resample_poly(signal.sosfiltfilt(band, ppg), 8, 1)
        peaks, _ = signal.find_peaks(fine, prominence=0.5 * fine.std())
        # A peak within about half a beat of a higher one is a ripple.
        peaks, _ = signal.find_peaks(
            fine, prominence=0.5 * fine.std(), distance=0.55 * np.median(np.diff(peaks))
        )
        rows += errors_bpm(rppg_torch.fit(traces).faces[0], peaks / (8 * traces.fps))
    error_bpm, reported, holds = np.array(rows).T
    # The videos lack a beat at three places, where frames were dropped. Each puts ten windows 6 bpm off.
    assert error_bpm.mean() <= 0.9
    assert error_bpm[error_bpm < 3].mean() <= 0.5
    assert reported.mean() >= 0.9
    assert (error_bpm[reported > 0] > 10).mean() <= 0.01
    assert 0.9 <= holds[reported > 0].mean() <= 0.99


def test_colour_traces(data):
    rows = {"joint": [], "pos": []}
    for table in sorted(data.glob("colour-traces/*/*_RGB.txt")):
        beats_s = np.loadtxt(next(table.parent.glob("*.rr")))[:, 0] - 5.1
        for method, found in rows.items():
            found += errors_bpm(
                rppg_torch.fit(table, fps=30, method=method, reader="phase").faces[0], beats_s
            )
    (error_bpm, reported, _), (pos_error_bpm, _, _) = (np.array(found).T for found in rows.values())
    assert error_bpm.mean() < pos_error_bpm.mean()
    assert reported.mean() >= 0.6
    assert (error_bpm[reported > 0] > 10).mean() <= 0.03


def table(path):
    return np.genfromtxt(path, delimiter=",", names=True)


def test_real_rooms_get_no_rate(data):
    greens = (table(path)["green"][None] for path in sorted(data.glob("backgrounds/*.csv")))
    faces = [rppg_torch.fit(rppg_torch.Traces.from_colour(green, fps=30)).faces[0] for green in greens]
    assert np.mean([window.rate_bpm is not None for face in faces for window in face.windows]) <= 0.015


@pytest.mark.parametrize("depths", [[0.002], [0.001, 0.002, 0.0014]], ids=["grey", "colour"])
def test_vitals_of_finger_pulses(data, depths):
    errors = []
    for folder in sorted(data.glob("capnobase/*")):
        ppg, breaths_s = table(folder / "ppg.csv")["ppg"], table(folder / "breaths.csv")["time_s"]
        pulse = signal.decimate(ppg - ppg.mean(), 2) / ppg.std()
        colour = 110 * (1 - np.outer(depths, pulse))
        [face] = rppg_torch.fit(rppg_torch.Traces.from_colour(colour, fps=30)).faces
        assert face.variability.sdnn_ms is not None
        errors.append(abs((face.breathing_per_min or np.nan) - 60 / np.median(np.diff(breaths_s))))
    assert np.mean(np.array(errors) <= 2) >= 0.75
    assert np.sum(np.array(errors) > 2) <= 1


def test_the_command_python_and_evaluate_agree_at_any_thread_count(cli, data, tmp_path):
    video = shutil.copytree(data / "ubfc-rppg/subject5", tmp_path / "one/subject5")
    video = next(video.glob("vid.*"))
    expected = [
        window["candidate_bpm"]
        for window in json.loads(cli("fit", video, "--json").out)["faces"][0]["windows"]
    ]
    rppg_torch.evaluate(tmp_path / "one", methods="joint", out=tmp_path / "out", workers=0)
    with (tmp_path / "out/windows.csv").open() as file:
        assert [float(row["candidate_bpm"]) for row in csv.DictReader(file)] == pytest.approx(
            expected, abs=0.1
        )
    try:
        torch.set_num_threads(3)
        cv2.setNumThreads(3)
        windows = rppg_torch.fit(video).faces[0].windows
    finally:
        torch.set_num_threads(1)
        cv2.setNumThreads(1)
    assert [window.candidate_bpm for window in windows] == pytest.approx(expected, abs=0.1)


def test_physrecorder(data):
    assert rppg_torch.fit(data / "physrecorder/v01/video_ZIP_H264.avi").rate_bpm == pytest.approx(71, abs=2)


def test_no_face_exits_with_3(cli, data):
    run = cli("fit", data / "no-reference/no_face.mp4", "--json")
    result = json.loads(run.out)
    assert (run.code, result["faces"]) == (3, [])
    assert "No face" in result["reason"]


def test_the_accuracy_script_scores_what_is_there_and_names_the_rest(data, tmp_path):
    (tmp_path / "data").mkdir()
    (tmp_path / "data/foreheads").symlink_to(data / "foreheads")
    script = Path(__file__).parents[2] / "scripts/benchmarks/accuracy.py"
    command = [sys.executable, script, "data", "--sets", "foreheads", "infrared"]
    run = subprocess.run(command, cwd=tmp_path, check=True, capture_output=True, text=True)
    assert "Skipped infrared" in run.stderr
    documented = (script.parents[2] / "docs/accuracy.md").read_text()
    found, stated = (
        re.search(r"\| Foreheads \| \d+ of \d+ \| ([\d.]+)", text)[1] for text in (run.stdout, documented)
    )
    assert float(found) == pytest.approx(float(stated), abs=0.05)
