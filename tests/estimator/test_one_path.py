"""A recording is inferred once, and the path needs no video library."""

import subprocess
import sys

import numpy as np
import pytest

import rppg_torch
from rppg_torch import methods, simulate
from rppg_torch.model import inference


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


def test_traces_with_nothing_to_choose_between_are_extracted_with_no_inference(frames, inferred):
    rppg_torch.extract(frames, fps=15, roi=(60, 35, 40, 50))
    assert not inferred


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
