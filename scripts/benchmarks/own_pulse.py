"""The beats and HRV of `fit_pulse` on CapnoBase's finger PPGs, against the ECG, beside NeuroKit2's.

    python scripts/benchmarks/own_pulse.py DATA --neurokit PYTHON

PYTHON is the interpreter of any environment that has NeuroKit2. Its beats are those of `ppg_clean` and
`ppg_peaks`, and its HRV that of `hrv_time`, all at their defaults; and again with `correct_artifacts`. A last
row has the HRV of its default beats by the rule that the ECG's is, which leaves odd intervals out.
"""

import argparse
import json
import subprocess
from pathlib import Path

import numpy as np

import rppg_torch

FPS = 60
NEAR_S = 0.15  # a beat is found if one lies so near, after the recording's median delay
NEUROKIT = """
import json, sys, neurokit2 as nk, numpy as np
rows = []
for path in sys.argv[2:]:
    clean = nk.ppg_clean(np.loadtxt(path, skiprows=1), 60)
    peaks = nk.ppg_peaks(clean, 60, correct_artifacts=sys.argv[1] == "True")[1]["PPG_Peaks"]
    hrv = nk.hrv_time(peaks, 60).iloc[0]
    rows.append([(np.asarray(peaks) / 60).tolist(), hrv.HRV_SDNN, hrv.HRV_RMSSD])
print(json.dumps(rows))
"""


def ours(path: Path) -> tuple:
    [face] = rppg_torch.fit_pulse(path, FPS).faces
    return face.beats_s, face.variability.sdnn_ms, face.variability.rmssd_ms


def normal_hrv_ms(beats_s: np.ndarray) -> tuple[float, float]:
    """SDNN and RMSSD of the intervals within 30 % of the median."""
    normal_ms = 1e3 * np.diff(beats_s)
    normal_ms[abs(normal_ms / np.median(normal_ms) - 1) > 0.3] = np.nan
    return np.nanstd(normal_ms, ddof=1), np.sqrt(np.nanmean(np.diff(normal_ms) ** 2))


def scores(
    true_s: np.ndarray, beats_s: np.ndarray, sdnn_ms: float | None, rmssd_ms: float | None
) -> list[float]:
    """Beats missed and invented, the RMS error of the intervals, and the errors of SDNN and RMSSD."""
    following = np.searchsorted(beats_s, true_s).clip(max=len(beats_s) - 1)
    due_s = true_s + np.median(beats_s[following] - true_s)
    due_s, beats_s = due_s[1:-1], beats_s[(beats_s > due_s[1] - NEAR_S) & (beats_s < due_s[-2] + NEAR_S)]
    late_s = (beats_s - due_s[:, None])[np.arange(len(due_s)), abs(beats_s - due_s[:, None]).argmin(1)]
    late_s[abs(late_s) > NEAR_S] = np.nan
    n_found, interval_ms = np.isfinite(late_s).sum(), 1e3 * np.sqrt(np.nanmean(np.diff(late_s) ** 2))
    errors_ms = abs(np.array([sdnn_ms, rmssd_ms], float) - normal_hrv_ms(true_s))
    return [len(due_s), len(due_s) - n_found, len(beats_s) - n_found, interval_ms, *errors_ms]


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--neurokit", metavar="PYTHON")
    arguments = parser.parse_args()
    paths = sorted(arguments.data.glob("capnobase/*/ppg.csv"))
    found = {"fit_pulse": list(map(ours, paths))}
    for corrects in (False, True) if arguments.neurokit else ():
        command = [arguments.neurokit, "-c", NEUROKIT, str(corrects), *paths]
        found["NeuroKit2" + ", corrected" * corrects] = json.loads(subprocess.check_output(command))
    if arguments.neurokit:
        found["NeuroKit2, ECG's rule"] = [(row[0], *normal_hrv_ms(row[0])) for row in found["NeuroKit2"]]
    print(f"{'':22}beats  missed  invented  with HRV  mean (median) error, ms: intervals, SDNN, RMSSD")
    for name, rows in found.items():
        truths = (np.loadtxt(path.with_name("beats.csv"), skiprows=1) for path in paths)
        table = np.array(
            [scores(true_s, np.array(row[0]), *row[1:]) for true_s, row in zip(truths, rows, strict=True)]
        )
        counts = "{:5.0f}{:8.0f}{:10.0f}{:10}".format(*table[:, :3].sum(0), np.isfinite(table[:, -1]).sum())
        print(
            f"{name:22}{counts}", *(f"{np.nanmean(x):8.1f} ({np.nanmedian(x):.1f})" for x in table[:, 3:].T)
        )
