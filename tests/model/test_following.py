"""The model follows a recording that changes, and weighs its accounts by their evidence."""

from dataclasses import replace

import numpy as np
import pytest
import torch

import rppg_torch
from rppg_torch import Traces
from rppg_torch.model import JointModel

FPS, LEVEL, BLOOD = 15, np.c_[[170.0, 120.0, 100.0]], np.c_[[0.43, 1.0, 0.69]]


def wave(rate_bpm, seconds, seed=0):
    time_s, first = np.arange(seconds * FPS) / FPS, np.random.default_rng(seed).uniform(0, 6, 2)
    phase = first[0] + 2 * np.pi * np.cumsum(rate_bpm + 2 * np.sin(1.3 * time_s + first[1])) / 60 / FPS
    return np.sin(phase) + 0.3 * np.sin(2 * phase + 0.5)


def colours(pulse, *, noise=3e-4, motion=0.0, motion_colour=(1, 1, 1), seed=0):
    """`(3, time)`. The motion is broad noise of one colour."""
    random = np.random.default_rng(seed)
    moved = motion * np.c_[list(motion_colour)] * random.normal(size=len(pulse))
    return LEVEL * (1 - 1e-3 * BLOOD * pulse + moved + random.normal(0, noise, (3, len(pulse))))


def rates(colour, column="rate_bpm", **fields):
    traces = replace(Traces.from_colour(colour.astype("f4"), fps=FPS), **fields)
    return np.array([getattr(window, column) for window in rppg_torch.fit(traces).faces[0].windows], float)


def test_a_part_of_a_long_sitting_loses_nothing_against_itself_alone():
    """Each part's motion has a colour of its own, and no one combination could cancel all three."""
    kinds = {66: (1, 1, 1), 90: (1, 0.2, 0), 75: (0, 0.3, 1)}
    parts = [colours(wave(bpm, 70), motion=0.02, motion_colour=tint) for bpm, tint in kinds.items()]
    joined = rates(np.concatenate(parts, -1), "candidate_bpm")
    for index, (bpm, part) in enumerate(zip(kinds, parts, strict=True)):
        for found in (joined[70 * index :][:61], rates(part, "candidate_bpm")):
            assert np.mean(abs(found - bpm) < 5) > 0.85


def test_a_quiet_part_is_not_drowned_by_a_loud_one():
    quiet, loud = colours(0.3 * wave(66, 60), noise=1e-4)[1:2], colours(10 * wave(90, 60), noise=4e-3)[1:2]
    found = rates(np.concatenate([quiet, loud], -1))
    assert np.mean(abs(found[:45] - 66) < 5) > 0.9 and np.mean(abs(found[65:] - 90) < 5) > 0.9


def test_the_phase_passes_through_the_seams_of_the_blocks_and_so_do_gradients():
    colour = torch.tensor(colours(wave(72, 130), motion=0.005)[None], requires_grad=True)
    fit = JointModel()(colour, FPS)
    rate_bpm = fit.rate_bpm(np.arange(121), 10)
    assert (rate_bpm - 72).abs().max() < 1 and fit.posterior.slip.abs().max() < 0.05
    rate_bpm[0, 70].backward()
    assert colour.grad.isfinite().all() and colour.grad[..., 70 * FPS : 80 * FPS].abs().max() > 0


@pytest.mark.parametrize(
    "gain", [lambda i: abs(i - 40) / 5, lambda i: 0.3 + i / 10], ids=["fade", "dark start"]
)
def test_a_moment_of_darkness_silences_nothing_else(gain):
    colour = colours(wave(72, 20)) * np.minimum(1, gain(np.arange(20 * FPS)))
    assert abs(rates(colour) - 72).max() < 3


def test_the_files_compression_is_only_a_prior_on_the_colour():
    """A black border makes a lossless file look heavily compressed."""
    colour = colours(wave(72, 25), motion=0.01)
    assert abs(rates(colour, compression=torch.tensor(300.0)) - 72).max() < 3


@pytest.mark.parametrize("pair", [(66, 80), (90, 105), (58, 70)])
def test_two_rhythms_give_no_rate_between_them(pair):
    for seed in range(3):
        found = rates(colours(3 * (wave(pair[0], 30, seed) + wave(pair[1], 30, seed + 5)), seed=seed))
        assert not (abs(found[:, None] - pair).min(1) > 5).any()


def test_a_screen_that_switches_is_never_reported():
    glow = 0.012 * BLOOD * (np.arange(30 * 20) / 30 % 0.83 < 0.4)
    pulse = np.interp(np.arange(600) / 2, np.arange(300), wave(95, 20))
    traces = Traces.from_colour((colours(pulse) * (1 + glow)).astype("f4"), fps=30)
    assert all(abs((window.rate_bpm or 95) - 95) < 5 for window in rppg_torch.fit(traces).faces[0].windows)


def test_a_large_flicker_is_cancelled_and_the_pulse_beside_it_is_kept():
    lamp = 0.02 * np.sin(2 * np.pi * 1.9 * np.arange(20 * FPS) / FPS)
    room = 100 * (1 + lamp + np.random.default_rng(1).normal(0, 3e-4, (4, len(lamp))))
    colour = colours(wave(72, 20)) * (1 + np.c_[[1, 0.8, 0.5]] * lamp)
    assert abs(rates(colour, surroundings=torch.tensor(room).float()) - 72).max() < 3


def test_a_wall_under_a_wavering_lamp_is_nobody():
    random, time_s = np.random.default_rng(3), np.arange(16 * FPS) / FPS
    glow = 0.01 * np.sin(2 * np.pi * 1.2 * time_s + 1.5 * np.sin(0.9 * time_s))
    wall = np.array([205.0, 155.0, 130.0]) * random.normal(1, 0.03, (60, 80, 1))
    frames = [random.normal(wall * (1 + BLOOD[:, 0] * one), 1).astype("u1") for one in glow]
    assert rppg_torch.fit(frames, fps=FPS).rate_bpm is None
