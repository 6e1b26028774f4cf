"""Maps of a face whose pulse varies over it in a known way."""

import numpy as np
import pytest
import torch

from rppg_torch import Result, Traces, UsageError, fit
from rppg_torch.face import Recorder
from rppg_torch.inputs import Frame
from rppg_torch.report import render_report

SECONDS = 20
DOWN, ACROSS = np.mgrid[:160, :192] + 0.5


def amplitude_at(x):
    return 0.004 + 0.008 * x / 192


def lag_s_at(y):
    return 0.15 * y / 160


@pytest.fixture(scope="module")
def frames(studio):
    """The pulse grows from left to right and lags from top to bottom. It stays on the face's box."""
    still = studio.face(pulse_amplitude=0, noise=0, duration_s=0.1)[0] * 0.9
    swing = studio.blood(72, SECONDS, lag_s_at(DOWN[:, 0]))[..., None] * amplitude_at(ACROSS)
    swing *= (abs(ACROSS - 96) < 52) & (abs(DOWN - 80) < 62)
    return studio.shot(still * (1 - one[..., None] * (0.45, 1, 0.7)) for one in swing)


@pytest.fixture(scope="module")
def fine(studio, frames):
    return fit(frames, fps=studio.fps, maps=(15, 12))


def test_amplitude_and_lag_are_those_that_were_drawn(fine, frames):
    recorder = Recorder(options={"rows": 15, "columns": 12})
    recorder.push(Frame.from_array(frames[0], 0))
    x, y = recorder.outlines()[0].polygons.mean(1).reshape(15, 12, 2).transpose(2, 0, 1)
    maps = fine.faces[0].maps
    assert np.median(np.abs(maps.amplitude.numpy() / amplitude_at(x) - 1)) < 0.05
    error_s = maps.lag_s.numpy() - lag_s_at(y)
    assert np.median(np.abs(error_s - np.median(error_s))) < 0.004
    assert np.polyfit(lag_s_at(y).ravel(), maps.lag_s.ravel(), 1)[0] == pytest.approx(1, abs=0.05)
    torch.testing.assert_close(maps.lag_rad, maps.lag_s * 2 * np.pi * 72 / 60, rtol=0.02, atol=0)


def test_the_snr_is_the_pulses_power_over_the_noises_in_the_band(studio):
    blood, noise = studio.blood(72, 120), np.array([1e-3, 2e-3, 4e-3, 4e-3])
    green = (
        1
        - 4e-3 * np.outer([1, 1, 1, 0], blood)
        + np.random.default_rng(0).normal(0, noise[:, None], (4, len(blood)))
    )
    colour = np.c_[[150, 110, 90]] * (1 + np.c_[[0.45, 1, 0.7]] * (green[:, None] - 1))
    colour[1, :, 300:400] = np.nan
    maps = fit(Traces.from_colour(colour.astype(np.float32), fps=studio.fps)).faces[0].maps
    band_share = (220 - 40) / 60 / (studio.fps / 2)
    expected_db = 10 * np.log10(np.var(4e-3 * blood) / (noise**2 * band_share))
    assert maps.snr_db[0, :3].numpy() == pytest.approx(expected_db[:3], abs=1.0)
    assert maps.snr_db[0, 3] < -15


def test_the_rate_does_not_depend_on_the_maps(studio, frames, fine):
    [face] = fit(frames, fps=studio.fps).faces
    assert face.windows == fine.faces[0].windows and face.maps.amplitude.shape == (8, 8)


def test_maps_are_saved_and_drawn(fine, tmp_path):
    fine.save(tmp_path)
    loaded = Result.load(tmp_path)
    torch.testing.assert_close(
        vars(loaded.faces[0].maps), vars(fine.faces[0].maps), rtol=0, atol=0, equal_nan=True
    )
    assert all('data-map="amplitude"' in render_report(result) for result in (fine, loaded))


def test_there_are_no_maps_without_a_pulse(studio):
    assert fit(studio.face(pulse_amplitude=0), fps=studio.fps, maps=4).faces[0].maps is None


def test_maps_that_cannot_be_made_are_refused_at_once(frames):
    for maps in (0, 65, 2.5, (4, 4, 4)):
        with pytest.raises(UsageError, match="from 1 to 64"):
            fit(frames, fps=12, maps=maps)
    with pytest.raises(UsageError, match="limited to 7,324 frames"):
        fit([None] * 8000, fps=12, maps=64)
    with pytest.raises(UsageError, match="maps needs pixels"):
        fit(Traces.from_colour(np.ones((3, 99)), fps=12), maps=4)
