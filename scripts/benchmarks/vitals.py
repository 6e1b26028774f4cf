"""Score irregular rhythms, HRV, breathing and empty rooms, for docs/accuracy.md.

    python scripts/benchmarks/vitals.py DATA --work accuracy

docs/data.md describes DATA. Contact PPGs are laid on one grey region, as a good camera would see them.
"""

import argparse
from collections import defaultdict
from collections.abc import Iterator
from fractions import Fraction
from pathlib import Path

import numpy as np
from accuracy import percent, scored
from real_sets import Cases, Sets
from scipy import signal

import rppg_torch
from rppg_torch.datasets import find_recordings
from rppg_torch.scoring.tables import markdown_rows

FPS, LEVEL, PULSE_RMS, NOISE_RMS = 30, 110, 2e-3, 1e-4
CONTACT_HZ = {"capnobase": 60, "bidmc": 62.5}
PIECE_S = 120


def rhythms(sets: Sets) -> str:
    """Some beats send out no pulse, so any rate between the pulses' and the ECG's is right."""
    windows_of, hearts = defaultdict(list), defaultdict(int)
    for by_ecg, by_pulse in Cases(sets.data, sets.work).rhythms():
        hearts[by_ecg.kind] += 1
        for window in rppg_torch.fit(by_ecg.traces).faces[0].windows:
            low_bpm, high_bpm = np.sort([beat_rate_bpm(one.beats_s, window) for one in (by_ecg, by_pulse)])
            guess_bpm = window.candidate_bpm or np.inf
            if np.isfinite(high_bpm):
                error_bpm = max(low_bpm - guess_bpm, guess_bpm - high_bpm, 0)
                windows_of[by_ecg.kind].append((error_bpm, window.rate_bpm is not None, window.irregular))
    rows = []
    for kind in ("regular", "ectopic", "irregular"):
        error_bpm, is_given, is_marked = map(np.array, zip(*windows_of[kind], strict=True))
        shares = error_bpm <= 5, is_given & (error_bpm <= 5), error_bpm[is_given] > 10, is_marked
        rows.append([f"{hearts[kind]} {kind}", *(percent(share.mean(), digits=1) for share in shares)])
    header = ["Hearts", "Within 5 bpm", "Informative", "Reported and 10 bpm off", "Marked irregular"]
    return markdown_rows(header, rows)


def beat_rate_bpm(beats_s: np.ndarray, window: rppg_torch.Window) -> float:
    intervals_s = np.diff(beats_s[(beats_s >= window.start_s) & (beats_s <= window.end_s)])
    return 60 / intervals_s.mean() if len(intervals_s) else np.nan


def variability(sets: Sets) -> str:
    straps = [one for one in find_recordings(sets.fingertips()) if "beats" in one.files]
    rows = []
    for name, root in {
        "PURE and fingertips": find_recordings(sets.pure()) + straps,
        "Faces": sets.data / "ubfc-rppg",
    }.items():
        found = scored(root, f"variability of {name}", sets.work).methods["joint"]
        errors = (
            f"{found[f'{x}_mae_ms']:.1f} ms; {percent(found[f'{x}_interval_holds'])}"
            for x in ("sdnn", "rmssd")
        )
        rows.append([f"{name}, {found['recordings']}", percent(found["variability_given"]), *errors])
    return markdown_rows(["Recordings", "Given", "SDNN: MAE; interval holds", "RMSSD: the same"], rows)


def breathing(sets: Sets) -> str:
    rows = []
    for name in ("capnobase", "bidmc", "oximetry"):
        errors = np.array(
            [error for folder in sorted(sets.data.glob(f"{name}/*")) for error in breath_errors(folder)]
        )
        rows.append([f"{name}, {len(errors)}", str((errors <= 2).sum()), str((errors > 4).sum())])
    return markdown_rows(["Pieces of two minutes", "Within 2 a minute", "More than 4 off"], rows)


def breath_errors(folder: Path) -> Iterator[float]:
    """In breaths a minute, for up to two pieces; NaN where no rate is given."""
    if hz := CONTACT_HZ.get(folder.parent.name):
        traces, marks = as_traces(table(folder / "ppg.csv")["ppg"], hz), table(folder / "breaths.csv")
    else:
        traces, marks = rppg_torch.extract(folder / "colour.csv"), table(folder / "rates.csv")
    for start_s in range(0, min(2, round(traces.duration_s) // PIECE_S) * PIECE_S, PIECE_S):
        inside = marks[(marks["time_s"] > start_s) & (marks["time_s"] < start_s + PIECE_S)]
        true = 60 / np.median(np.diff(inside["time_s"])) if hz else np.nanmedian(inside["breaths_per_min"])
        found = rppg_torch.fit(traces, start=start_s, end=start_s + PIECE_S).faces[0].breathing_per_min
        yield abs((found or np.nan) - true)


def as_traces(ppg: np.ndarray, hz: float) -> rppg_torch.Traces:
    pulse = signal.resample_poly(ppg - ppg.mean(), *(FPS / Fraction(hz)).as_integer_ratio()) / ppg.std()
    green = LEVEL * np.random.default_rng(0).normal(1 - PULSE_RMS * pulse, NOISE_RMS)
    return rppg_torch.Traces.from_colour(green[None].astype(np.float32), fps=FPS)


def backgrounds(sets: Sets) -> str:
    rooms = rppg_torch.measure(
        sorted(sets.data.glob("backgrounds/*.csv")), fps=FPS, cache=sets.work / "cache"
    )
    given = rooms.to_pandas("windows").rate_bpm.notna()
    return f"In {len(rooms.recordings)} empty rooms, {given.sum()} of {len(given)} windows got a rate."


def table(path: Path) -> np.ndarray:
    return np.atleast_1d(np.genfromtxt(path, delimiter=",", names=True))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--work", type=Path, default=Path("accuracy"))
    arguments = parser.parse_args()
    sets = Sets(arguments.data.absolute(), arguments.work.absolute())
    for part in (rhythms, variability, breathing, backgrounds):
        print(part(sets), end="\n\n", flush=True)


if __name__ == "__main__":
    main()
