"""Real recordings, against their contact references."""

import json

import numpy as np
import pytest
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
    assert error_bpm.mean() <= 0.55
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
    assert reported.mean() >= 0.35
    assert (error_bpm[reported > 0] > 10).mean() <= 0.03


def test_physrecorder(data):
    assert rppg_torch.fit(data / "physrecorder/v01/video_ZIP_H264.avi").rate_bpm == pytest.approx(71, abs=2)


def test_no_face_exits_with_3(cli, data):
    run = cli("fit", data / "no-reference/no_face.mp4", "--json")
    result = json.loads(run.out)
    assert (run.code, result["faces"]) == (3, [])
    assert "No face" in result["reason"]
