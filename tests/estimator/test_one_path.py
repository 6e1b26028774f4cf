"""A recording is inferred once, and the path needs no video library."""

import subprocess
import sys
from dataclasses import replace

import numpy as np
import pytest

import rppg_torch
from rppg_torch import methods, simulate
from rppg_torch.datasets import Segments
from rppg_torch.inputs.video.writer import write_video
from rppg_torch.model import inference
from rppg_torch.traces import save_traces


@pytest.fixture(scope="module")
def frames():
    scene = simulate.Scene(duration_s=11, fps=15, width=160, height=120, noise=0.5)
    return np.array([rgb for rgb, _ in simulate.frames(scene)])


@pytest.fixture
def inferred(monkeypatch):
    """The number of recordings in each inference of traces."""
    sizes, infer = [], inference._infer
    monkeypatch.setattr(
        inference, "_infer", lambda signals, *rest: sizes.append(len(signals.colour)) or infer(signals, *rest)
    )
    return sizes


def learnt():
    method = methods.Joint(coherence_s=2.0)
    method.model.learn("shrinkage")
    return method


@pytest.mark.parametrize(
    "options",
    [
        {},
        {"window": 8, "hop": 0.5},
        {"band": (50, 180)},
        {"method": "pos"},
        {"reader": "fft", "faces": 2},
        {"method": learnt()},
        {"regressors": np.random.default_rng(0).normal(size=165)},
    ],
    ids=lambda options: " ".join(options),
)
def test_a_video_is_inferred_once_with_any_options(frames, inferred, options):
    assert rppg_torch.fit(frames, fps=15, **options).rate_bpm
    assert inferred == [1]


@pytest.fixture(scope="module")
def study(frames, tmp_path_factory):
    """A manifest of two videos, each with a regressor."""
    folder, time_s = tmp_path_factory.mktemp("study"), np.arange(len(frames)) / 15
    for name, count in (("a", 165), ("b", 160)):
        write_video(
            folder / f"{name}.mp4", zip(frames[:count], time_s, strict=False), fps=15, codec="lossless"
        )
    table = np.c_[time_s, np.random.default_rng(0).normal(size=len(time_s))]
    np.savetxt(folder / "shake.csv", table, delimiter=",", header="time_s,x", comments="")
    (folder / "manifest.csv").write_text("video,rate_bpm,regressors\na.mp4,72,shake.csv\nb.mp4,72,shake.csv")
    return folder


@pytest.mark.parametrize("command", ["measure", "evaluate"])
def test_a_run_infers_each_video_once_and_in_one_batch(study, inferred, tmp_path, command):
    def run(method, band):
        if command == "measure":
            return rppg_torch.measure(
                study / "manifest.csv", method=method, band=band, pages=False, **options
            )
        config = rppg_torch.Config(band_bpm=band)
        return rppg_torch.evaluate(
            study,
            methods=[config, replace(config, method="pos", regions="changes")]
            if method == "joint"
            else [method],
            **options,
        )

    options = {"workers": 0, "cache": tmp_path}
    for origin, method, band in (
        ("extracted", "joint", (50, 180)),
        ("cached", "joint", (50, 180)),
        ("cached", learnt(), (40, 220)),
    ):
        inferred.clear()
        found = run(method, band)
        assert (found.run[origin], found.failed, inferred) == (2, [], [2])


def test_traces_with_nothing_to_choose_between_are_extracted_with_no_inference(frames, inferred):
    rppg_torch.extract(frames, fps=15, roi=(60, 35, 40, 50))
    assert not inferred


def test_every_command_chooses_the_same_person_in_any_band(skin, tmp_path, inferred):
    """The larger face's pulse lies below the narrower band."""
    faces = [
        replace(rppg_torch.Traces.from_colour(skin(bpm, duration_s=14)[0].float(), fps=30), regions="changes")
        for bpm in (48, 130)
    ]
    save_traces(tmp_path / "two.npz", faces)
    (tmp_path / "manifest.csv").write_text("traces,rate_bpm\ntwo.npz,130")
    options = {"workers": 0, "cache": tmp_path / "cache"}
    for band, rate_bpm in (((40, 220), 48), ((110, 140), 130)):
        config = rppg_torch.Config(band_bpm=band)
        fitted = rppg_torch.fit(tmp_path / "two.npz", config=config)
        measured = rppg_torch.measure(tmp_path / "manifest.csv", config=config, pages=False, **options)
        [scores] = rppg_torch.evaluate(tmp_path, methods=[config], **options).methods.values()
        assert fitted.rate_bpm == pytest.approx(rate_bpm, abs=1)
        assert measured.recordings[0]["rate_bpm"] == pytest.approx(fitted.rate_bpm, abs=0.01)
        assert measured.recordings[0]["warnings"] == fitted.warnings
        assert scores["mae_bpm"] == pytest.approx(130 - rate_bpm, abs=1)

        segments = Segments(tmp_path, 7, config=config, **options)
        inferred.clear()
        assert (
            segments[1]["inputs"]["colour"].equal(faces[rate_bpm == 130].colour[..., 210:]) and not inferred
        )


def test_the_path_imports_no_video_library():
    program = """
import sys, torch
from rppg_torch import Config, Traces
from rppg_torch.estimator import Estimator, results_of
results_of(Estimator(Config()), [Traces.from_colour(100 + torch.rand(3, 300), fps=30)])
print(*sorted({"av", "cv2", "skimage", "mtcnn", "lightning"} & set(sys.modules)))
"""
    assert (
        subprocess.run([sys.executable, "-c", program], capture_output=True, text=True, check=True).stdout
        == "\n"
    )
