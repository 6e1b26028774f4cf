import numpy as np
import pytest
import torch

from rppg_torch.dsp import KalmanFilter, kalman_filter
from rppg_torch.dsp.kalman import kalman_gains


@pytest.mark.parametrize(
    ("alpha", "expected"), [(1.0, (0.4143, 0.3060, 0.2095)), (-1.0, (0.6307, 0.5225, 0.4143))]
)
def test_the_steady_gain(alpha, expected):
    *_, steady = kalman_gains(alpha=alpha, process_noise=0.02)
    np.testing.assert_allclose(steady, expected, atol=5e-5)


@pytest.mark.parametrize(("rate_bpm", "gain"), [(60, 1.53), (160, 0.71)])
def test_slow_pulses_are_amplified_and_fast_ones_damped(rate_bpm, gain):
    tone = torch.sin(2 * torch.pi * rate_bpm / 60 * torch.arange(1800) / 15)
    assert kalman_filter(tone)[900:].std() / tone[900:].std() == pytest.approx(gain, abs=0.005)


@pytest.mark.parametrize("alpha", [-1.0, 0.3, 1.0])
@pytest.mark.parametrize("n_samples", [1, 2, 33, 500])
def test_the_causal_form_equals_the_batched_one(alpha, n_samples, device):
    x = np.random.default_rng(0).normal(size=(2, n_samples))
    for row, batched in zip(x, kalman_filter(torch.tensor(x, device=device), alpha=alpha).cpu(), strict=True):
        causal = KalmanFilter(alpha=alpha)
        np.testing.assert_allclose(batched, [causal.step(sample) for sample in row], atol=1e-12)
