import numpy as np
import pytest
import torch
from scipy import ndimage

from rppg_torch.dsp import detrend_sinusoids, detrend_smoothness_priors
from rppg_torch.dsp.artefacts import comb_period, smoothing_for, step_share
from rppg_torch.dsp.filters import blur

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


CLIP_S = TIME_S[:1200]
NOISE = torch.tensor(np.random.default_rng(0).normal(size=1200))


def test_blur_agrees_with_scipy():
    x = np.random.default_rng(0).normal(size=300)
    expected = ndimage.gaussian_filter1d(x, 15, mode="constant", truncate=8)
    np.testing.assert_allclose(blur(torch.tensor(x), 30, 0.5), expected, atol=1e-9)


def test_only_a_sharp_pattern_is_a_comb_whatever_the_padding():
    steps, smooth = 8.0 * (torch.arange(1200) % 30 == 0), 50 * torch.sin(2 * np.pi * CLIP_S)
    changes = torch.stack([NOISE + steps, NOISE + smooth, NOISE])[:, None]
    for padding in (0, 777):
        padded = torch.nn.functional.pad(changes, (0, padding))
        assert comb_period(padded, torch.full((3,), 1200), 30).tolist() == [30, 0, 0]


def test_a_steady_pulse_on_a_higher_line_of_a_long_period_is_no_comb():
    pulse = sum(0.4**order * torch.sin(2 * np.pi * order * 30 * 2 / 29 * CLIP_S) for order in range(1, 7))
    assert comb_period((100 * pulse + NOISE)[None, None], torch.full((1,), 1200), 30).tolist() == [0]


def test_a_step_is_told_from_a_spike_and_from_an_upstroke():
    level = 0.1 * NOISE + torch.sin(2 * np.pi * CLIP_S) + 0.5 * torch.sin(4 * np.pi * CLIP_S)
    level[400:] += 20
    level[800] += 20
    share = step_share(level.diff()[None], torch.ones(1, 1199), 30)[0]
    assert (share > 0.01).nonzero().flatten().tolist() == [399]
    assert share[399] > 0.99
