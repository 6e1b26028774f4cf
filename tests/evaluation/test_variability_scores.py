"""HRV and rhythm in the tables of `evaluate` and `measure`. No blank is without its reason."""

import csv

import numpy as np
import pytest

import rppg_torch
from rppg_torch import simulate
from rppg_torch.vitals import measure_variability, reasons

SCENES = {
    "early": simulate.Scene(rhythm="premature", duration_s=50),
    "pause": simulate.Scene(rhythm="pause", duration_s=40, variability_ms=30),
    "pairs": simulate.Scene(rhythm="bigeminy", duration_s=30),
    "short": simulate.Scene(duration_s=14),
}


@pytest.fixture(scope="module")
def hearts(tmp_path_factory):
    folder, rows = tmp_path_factory.mktemp("hearts"), ["recording,traces,beats"]
    for name, scene in SCENES.items():
        truth = simulate.truth(scene)
        colour = np.c_[[150, 110, 90]] * (1 - np.outer([0.003, 0.007, 0.0048], truth.pulse))
        noisy = np.random.default_rng(0).normal(colour, 0.04).astype("f4")
        rppg_torch.Traces.from_colour(noisy, fps=30).save(folder / f"{name}.npz")
        np.savetxt(folder / f"{name}.txt", truth.beats_s)
        rows.append(f"{name},{name}.npz,{name}.txt")
    (folder / "manifest.csv").write_text("\n".join(rows))
    return folder


def by_recording(path):
    with path.open(newline="") as file:
        return {row["recording"]: row for row in csv.DictReader(file)}


def test_evaluate_scores_the_variability_that_fit_gives(hearts, tmp_path):
    scores = rppg_torch.evaluate(hearts, methods="joint", out=tmp_path, workers=0).methods["joint"]
    rows, errors_ms = by_recording(tmp_path / "recordings.csv"), []
    for name in ("early", "pause"):
        found = rppg_torch.fit(hearts / f"{name}.npz").faces[0].variability
        true = measure_variability(simulate.truth(SCENES[name]).beats_s)
        assert float(rows[name]["rmssd_ms"]) == pytest.approx(found.rmssd_ms, abs=0.05)
        assert float(rows[name]["reference_rmssd_ms"]) == pytest.approx(true.rmssd_ms, rel=0.02)
        errors_ms.append(abs(found.rmssd_ms - float(rows[name]["reference_rmssd_ms"])))
    assert scores["rmssd_mae_ms"] == pytest.approx(np.mean(errors_ms), abs=0.05)
    assert (scores["variability_given"], scores["rmssd_interval_holds"]) == (1, 1)
    assert reasons.IRREGULAR_VARIABILITY in rows["pairs"]["variability_reason"]
    assert "25 s" in rows["short"]["variability_reason"]
    assert (rows["pairs"]["unreferenced"], float(rows["pairs"]["within_5_bpm"])) == ("0", 1)
    assert by_recording(tmp_path / "windows.csv")["pairs"]["irregular"] == "True"
    assert "RMSSD MAE (ms)" in (tmp_path / "report.html").read_text()


def test_measure_gives_a_reason_for_every_blank(hearts, tmp_path):
    (tmp_path / "broken.npz").write_text("not traces")
    inputs = [*(hearts / f"{name}.npz" for name in SCENES), tmp_path / "broken.npz"]
    rppg_torch.measure(inputs, out=tmp_path / "out", workers=0)
    rows = {name.rsplit("/")[-1]: row for name, row in by_recording(tmp_path / "out/recordings.csv").items()}
    assert len(rows) == 5
    for row in rows.values():
        assert row["variability_reason"] or all(row[name] for name in ("sdnn_ms", "rmssd_ms", "lf_ms2"))
        assert bool(row["breathing_reason"]) != bool(row["breathing_per_min"])
    early = rows["early.npz"]
    assert float(early["rmssd_low_ms"]) < float(early["rmssd_ms"]) < float(early["rmssd_high_ms"])
    assert int(early["n_left_out"]) >= 6
    assert [float(rows[name]["irregular"]) for name in ("pairs.npz", "short.npz")] == [1, 0]
    assert "The rhythm is irregular in 100 % of the windows" in (tmp_path / "out/report.html").read_text()
