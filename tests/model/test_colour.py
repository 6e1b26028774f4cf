"""The pulse's colour, as a camera and a codec pass it on."""

import numpy as np
import pytest
import torch

import rppg_torch
from rppg_torch import Traces, simulate
from rppg_torch.model import JointModel
from rppg_torch.model.colour import chroma_kept, possible_colours, skin_level
from rppg_torch.signals import Signals

LEVEL, BLOOD = np.array([180.0, 130.0, 100.0]), np.array([0.33, 0.77, 0.53])
TO_YUV = np.array([[0.299, 0.587, 0.114], [-0.169, -0.331, 0.5], [0.5, -0.419, -0.081]])
WAVE = np.sin(2 * np.pi * 1.25 * np.arange(900) / 30 + np.sin(np.arange(900) / 40))


@pytest.mark.parametrize(("compression", "kept"), [(1.0, 1.0), (1e4, 0.3)])
def test_the_likeliest_colour_is_that_of_blood_with_its_chroma_scaled(compression, kept):
    signals = Signals.of(
        torch.tensor(LEVEL)[None, :, None].expand(1, 3, 9), 30, compression=torch.tensor(compression)
    )
    colours, log_prior = possible_colours(
        skin_level(signals), chroma_kept(signals), torch.ones(1, 3).double()
    )
    found = colours[log_prior[:, 0].argmax(), 0]
    change = np.linalg.solve(TO_YUV, TO_YUV @ (LEVEL * BLOOD) * [1, kept, kept]) / LEVEL
    assert found.numpy() == pytest.approx(change / np.linalg.norm(change), abs=0.015)


def test_a_video_records_its_compression_and_frames_in_memory_have_none(tmp_path):
    scene = simulate.Scene(duration_s=2, fps=10, width=160, height=120, bit_rate_kbps=80)
    simulate.write_clip(path := tmp_path / "clip.mp4", scene)
    rppg_torch.extract(path).save(tmp_path / "traces.npz")
    stored_bytes = 20 * 160 * 120 * 3 / float(Traces.load(tmp_path / "traces.npz").compression)
    assert 0.85 * path.stat().st_size < stored_bytes < path.stat().st_size
    assert rppg_torch.extract(simulate.frames(scene)).compression is None


def test_a_pulse_whose_chroma_a_codec_took_is_found_in_its_brightness():
    def log_odds(compression):
        random = np.random.default_rng(0)
        luma = 0.1 * WAVE + random.normal(0, 0.5, (16, 1, 900))
        colour = torch.tensor(LEVEL[:, None] - luma + random.normal(0, 0.03, (16, 3, 900))).float()
        return float(JointModel()(colour, 30, compression=torch.tensor(compression)).posterior.log_odds.sum())

    assert log_odds(500.0) > log_odds(1.0) > 40  # the size of the file helps, but is only a prior


@pytest.mark.parametrize(
    ("level", "depth"),
    [
        ((220, 50, 15), (0.002, 0.04, 0.0)),
        ((200, 0.4, 0.4), (0.02, 0, 0)),
        ((255, 60, 20), (0, 0.03, 0.02)),
        ((40, 90, 50), (0.008, 0.02, 0.002)),
        ((70, 65, 50), (0.001, 0.01, 0.009)),
    ],
)
def test_a_fingertips_pulse_is_not_cancelled_for_its_colour(level, depth):
    noise = np.random.default_rng(0).normal(0, 0.01, (1, 3, 900)) * (np.c_[list(level)] < 255)
    colour = np.c_[list(level)] * (1 - np.outer(depth, WAVE)) + noise
    windows = rppg_torch.fit(Traces.from_colour(colour.astype("f4"), fps=30)).faces[0].windows
    assert [window.rate_bpm for window in windows] == pytest.approx([75] * 21, abs=3)
