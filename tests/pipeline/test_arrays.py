"""The Python calls give the right value for an array, or refuse it."""

import numpy as np
import pytest
import torch

import rppg_torch
from rppg_torch import UsageError, methods, simulate, vitals
from rppg_torch.model import JointModel

FPS = 30
WAVE = np.sin(2 * np.pi * 1.2 * np.arange(30 * FPS) / FPS)


@pytest.mark.parametrize("kind", ["white", "brown", "heavy-tailed"])
def test_noise_has_no_beats(kind):
    random = np.random.default_rng(5)
    noise = random.standard_t(2, 3600) if kind == "heavy-tailed" else random.normal(size=3600)
    assert not len(vitals.find_beats(noise.cumsum() if kind == "brown" else noise, FPS))


def test_beats_stop_where_a_sensor_comes_off():
    signal = np.r_[WAVE, np.zeros(900)] + np.random.default_rng(0).normal(0, 0.2, 1800)
    beats_s = vitals.find_beats(signal.tolist(), FPS)
    assert (beats_s < 30).sum() in (35, 36) and beats_s.max() < 36


@pytest.mark.parametrize(
    ("beats", "cause"),
    [
        (np.arange(100) * 850.0, "in seconds"),
        (np.arange(100) * 25, "in seconds"),
        (np.arange(100) / 70, "in seconds"),
        (np.resize([0.8, 0.9], 100), "cumulative sum"),
        (np.r_[np.arange(50.0), np.nan], "NaN"),
        (np.arange(100.0).reshape(2, 50), "one row"),
    ],
)
def test_beats_that_are_no_times_in_seconds_are_refused(beats, cause):
    with pytest.raises(UsageError, match=cause):
        vitals.measure_variability(beats)


@pytest.mark.parametrize("form", [np.asarray, list, torch.Tensor, lambda beats_s: beats_s + 1.7e9])
def test_a_difference_of_just_50_ms_is_not_above_50(form):
    assert vitals.measure_variability(form(np.cumsum([0.8, 0.85] * 40))).pnn50_percent == 0
    assert vitals.measure_variability(form(np.cumsum([0.8, 0.851] * 40))).pnn50_percent == 100


@pytest.mark.parametrize(("seconds", "is_given"), [(120, True), (115, False)])
@pytest.mark.parametrize("interval_s", [0.5, 1.3])
def test_two_minutes_are_enough_for_lf_and_hf(seconds, is_given, interval_s):
    beats_s = np.cumsum(interval_s + 0.02 * np.sin(np.arange(400)))
    found = vitals.measure_variability(beats_s[(beats_s > 10.1) & (beats_s < 10.1 + seconds)])
    assert (found.lf_hf is not None) == is_given


@pytest.mark.parametrize("name", vitals.readers.READERS)
def test_a_window_beyond_the_pulse_has_no_rate(name):
    rate_bpm = vitals.readers.create(name)(WAVE, FPS, start_s=[-5, 0, 20, 25, 100], window_s=10)
    np.testing.assert_allclose(rate_bpm, [np.nan, 72, 72, np.nan, np.nan], atol=1)
    with pytest.raises(UsageError, match="last axis"):
        vitals.readers.create(name)(WAVE[:, None], FPS, start_s=[0], window_s=10)


def test_nor_does_the_model_give_it_one(skin):
    rate_bpm = JointModel()(skin(72)[0], 30.0).rate_bpm([0, 2, 6, 50], 10)[0]
    np.testing.assert_allclose(rate_bpm, [72, 72, np.nan, np.nan], atol=0.5)


class Naming(torch.nn.Module):
    def __init__(self):
        super().__init__()
        self.joint = methods.Joint()

    def forward(self, colour, fps, valid, weight, precision, regressors, motion, surroundings, compression):
        beside = {"motion": motion, "surroundings": surroundings, "compression": compression}
        return self.joint(
            colour, fps, valid=valid, weight=weight, precision=precision, regressors=regressors, **beside
        )


class Passing(Naming):
    def forward(self, colour, fps, **inputs):
        return self.joint(colour, fps, **inputs)


@pytest.mark.parametrize("wrapper", [Naming, Passing])
def test_a_wrapper_of_joint_gets_its_front_end_and_its_inputs(wrapper):
    frames = [rgb for rgb, _ in simulate.frames(simulate.Scene(duration_s=7, fps=15, width=160, height=120))]
    regressors = np.random.default_rng(0).normal(size=len(frames))
    own, wrapped = (
        rppg_torch.fit(frames, fps=15, method=one, regressors=regressors) for one in ("joint", wrapper())
    )
    assert wrapped.settings["regions"] == "changes"
    np.testing.assert_allclose(wrapped.faces[0].pulse.value, own.faces[0].pulse.value, atol=1e-3)
