import numpy as np
import pytest
import torch

from rppg_torch.dsp import detrend_sinusoids, detrend_smoothness_priors
from rppg_torch.dsp.detrending import smoothing_for

TIME_S = torch.arange(1900, dtype=torch.float64) / 30


def tone(hz):
    return torch.sin(2 * torch.pi * hz * TIME_S + 1)


@pytest.mark.parametrize("smoothing", [10.0, 100.0])
def test_smoothness_priors_equal_the_dense_formula(smoothing, device):
    x = 100 + np.random.default_rng(0).normal(size=(2, 200)).cumsum(-1)
    second = np.diff(np.eye(200), 2, axis=0)
    expected = x - np.linalg.solve(np.eye(200) + smoothing**2 * second.T @ second, x.T).T
    x = torch.tensor(x, device=device)
    np.testing.assert_allclose(detrend_smoothness_priors(x, smoothing).cpu(), expected, atol=1e-7)
    np.testing.assert_allclose(detrend_smoothness_priors(x.float(), smoothing).cpu(), expected, atol=0.03)


def test_smoothing_for_halves_the_cutoff():
    kept = detrend_smoothness_priors(tone(0.76), smoothing_for(0.76, 30))
    torch.testing.assert_close(kept[200:-200], tone(0.76)[200:-200] / 2, atol=1e-4, rtol=0)


def test_slow_sinusoids_go_and_the_pulse_stays():
    trend = 150 + 0.2 * TIME_S + 5 * tone(0.07) + 3 * tone(0.33)
    assert detrend_sinusoids(trend, 30, cutoff_hz=0.4).abs().max() < 0.01 * (trend.max() - trend.min())
    for hz in (0.7, 1.2, 3.0):
        error = detrend_sinusoids(trend + tone(hz), 30, cutoff_hz=0.4) - tone(hz)
        assert error[150:-150].abs().max() < 0.2
