import itertools

import numpy as np
import pytest
import torch
from scipy import ndimage

from rppg_torch.dsp.comb import comb_period
from rppg_torch.dsp.demodulation import blur, demodulate, unwrapped_angle
from rppg_torch.dsp.markov_chain import posterior
from rppg_torch.dsp.tracking import track_rate

TIME_S = torch.arange(1200, dtype=torch.float64) / 30


@pytest.mark.parametrize("n_steps", [1, 2, 5, 6, 7])
def test_the_scan_equals_a_sum_over_every_path(n_steps):
    random = np.random.default_rng(n_steps)
    likelihood, transition = random.uniform(size=(n_steps, 3)), random.uniform(size=(3, 3))
    expected = np.zeros_like(likelihood)
    for path in itertools.product(range(3), repeat=n_steps):
        states = np.array(path)
        weight = likelihood[range(n_steps), states].prod() * transition[states[:-1], states[1:]].prod()
        expected[range(n_steps), states] += weight
    found = posterior(torch.tensor(likelihood)[None], torch.tensor(transition))[0]
    np.testing.assert_allclose(found, expected / expected.sum(1, keepdims=True))


def test_blur_agrees_with_scipy():
    x = np.random.default_rng(0).normal(size=300)
    expected = ndimage.gaussian_filter1d(x, 15, mode="constant", truncate=8)
    np.testing.assert_allclose(blur(torch.tensor(x), 30, 0.5), expected, atol=1e-9)


def test_demodulation_recovers_amplitude_and_phase():
    carrier = 2 * np.pi * 1.5 * TIME_S
    b = demodulate(3 * torch.cos(carrier + 0.4 * TIME_S), carrier, torch.ones_like(TIME_S), 30, 0.4)
    np.testing.assert_allclose(b.abs()[60:-60], 3, rtol=0.02)
    np.testing.assert_allclose(unwrapped_angle(b)[60:-60], 0.4 * TIME_S[60:-60], atol=0.01)


def test_a_weak_ramp_is_followed_past_a_strong_burst():
    rate_hz = 1 + TIME_S / 60
    x = torch.cos(2 * np.pi * rate_hz.cumsum(0) / 30) + torch.tensor(
        np.random.default_rng(0).normal(size=1200)
    )
    x[600:660] += 20 * torch.cos(2 * np.pi * 2.8 * TIME_S[:60])
    track = track_rate(x[None], 30, (40, 220), torch.ones(1, 1200, dtype=x.dtype))
    assert (track.rate_hz[0] - rate_hz)[60:-60].abs().max() < 0.12


def test_only_a_sharp_pattern_is_a_comb():
    noise = torch.tensor(np.random.default_rng(0).normal(size=1200))
    steps, smooth = 8.0 * (torch.arange(1200) % 30 == 0), 50 * torch.sin(2 * np.pi * TIME_S)
    assert comb_period(torch.stack([noise + steps, noise + smooth, noise])[:, None], 30).tolist() == [
        30,
        0,
        0,
    ]
