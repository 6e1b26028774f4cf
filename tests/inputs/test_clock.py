import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rppg_torch import InputError
from rppg_torch.inputs.clock import Clock


def test_times_rounded_to_milliseconds_keep_their_samples():
    values = np.random.default_rng(0).normal(size=(2, 3000))
    clock = Clock.fit((np.arange(3000) / 29.97).round(3))
    assert clock.fps == pytest.approx(29.97, rel=1e-5)
    assert np.array_equal(clock.resample(values), values)


def test_uneven_times_agree_with_numpy():
    generator = np.random.default_rng(0)
    time_s, values = 7 + np.cumsum(generator.uniform(0.02, 0.05, 5000)), generator.normal(size=5000)
    clock = Clock.fit(time_s)
    assert clock.fps == pytest.approx(1 / 0.035, rel=0.02)
    assert clock.resample(values) == pytest.approx(np.interp(clock.time_s, time_s, values), abs=1e-4)


def test_a_missing_sample_spoils_only_its_own_tick():
    values = np.array([1.0, 2.0, np.nan, 4.0])
    assert np.array_equal(Clock.fit(np.arange(4) / 10).resample(values), values, equal_nan=True)


def test_a_long_gap_is_not_bridged():
    time_s = np.r_[np.arange(30), np.arange(60, 90)] / 30
    clock = Clock.fit(time_s)
    assert np.flatnonzero(np.isnan(clock.resample(time_s))).tolist() == list(range(30, 60))


def test_bursts_do_not_inflate_the_rate():
    time_s = (np.arange(100)[:, None] / 10 + [0, 1e-4, 2e-4]).ravel()
    assert 30 <= Clock.fit(time_s).fps <= 61


@given(st.lists(st.sampled_from([-0.03, 0.0, 0.033, 0.034, 0.07, 1.0]), max_size=60), st.floats(0, 1e4))
def test_any_times_give_a_uniform_clock(steps_s, first_s):
    time_s = first_s + np.cumsum([0.0, *steps_s]).round(3)
    clock = Clock.fit(time_s)
    position = clock.resample(np.arange(len(time_s), dtype=float))
    assert clock.time_s[0] == time_s[0]
    assert np.diff(clock.time_s) == pytest.approx(1 / clock.fps)
    assert (np.diff(position[np.isfinite(position)]) > 0).all()


@pytest.mark.parametrize(("time_s", "message"), [([0, 1, 1e6], "hours"), ([0, 1e-6, 2e-6], "in seconds")])
def test_limits(time_s, message):
    with pytest.raises(InputError, match=message):
        Clock.fit(np.array(time_s))
