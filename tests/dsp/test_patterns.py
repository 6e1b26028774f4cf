import numpy as np
import torch
from scipy import ndimage

from rppg_torch.dsp.comb import comb_period
from rppg_torch.dsp.demodulation import blur
from rppg_torch.dsp.steps import step_share

TIME_S = torch.arange(1200, dtype=torch.float64) / 30
NOISE = torch.tensor(np.random.default_rng(0).normal(size=1200))


def test_blur_agrees_with_scipy():
    x = np.random.default_rng(0).normal(size=300)
    expected = ndimage.gaussian_filter1d(x, 15, mode="constant", truncate=8)
    np.testing.assert_allclose(blur(torch.tensor(x), 30, 0.5), expected, atol=1e-9)


def test_only_a_sharp_pattern_is_a_comb_whatever_the_padding():
    steps, smooth = 8.0 * (torch.arange(1200) % 30 == 0), 50 * torch.sin(2 * np.pi * TIME_S)
    changes = torch.stack([NOISE + steps, NOISE + smooth, NOISE])[:, None]
    for padding in (0, 777):
        padded = torch.nn.functional.pad(changes, (0, padding))
        assert comb_period(padded, torch.full((3,), 1200), 30).tolist() == [30, 0, 0]


def test_a_steady_pulse_on_a_higher_line_of_a_long_period_is_no_comb():
    pulse = sum(0.4**order * torch.sin(2 * np.pi * order * 30 * 2 / 29 * TIME_S) for order in range(1, 7))
    assert comb_period((100 * pulse + NOISE)[None, None], torch.full((1,), 1200), 30).tolist() == [0]


def test_a_step_is_told_from_a_spike_and_from_an_upstroke():
    level = 0.1 * NOISE + torch.sin(2 * np.pi * TIME_S) + 0.5 * torch.sin(4 * np.pi * TIME_S)
    level[400:] += 20
    level[800] += 20
    share = step_share(level.diff()[None], torch.ones(1, 1199), 30)[0]
    assert (share > 0.01).nonzero().flatten().tolist() == [399]
    assert share[399] > 0.99
