import numpy as np
import pytest
import torch
from scipy import signal

from rppg_torch import UsageError
from rppg_torch.dsp import KalmanFilter, band_pass, kalman_filter, sosfiltfilt
from rppg_torch.dsp.filters import convolve, fir_band_pass, kalman_gains, keep_band, resample


def walk(*shape):
    return 120 + np.random.default_rng(0).normal(0, 0.1, shape).cumsum(-1)


@pytest.mark.parametrize("n_samples", [40, 301, 5000])
@pytest.mark.parametrize(
    "sos",
    [
        signal.butter(4, [0.6, 3.5], "band", fs=30, output="sos"),
        signal.butter(3, 2, fs=30, output="sos"),
        signal.butter(2, 0.5, "high", fs=120, output="sos"),
        signal.tf2sos([0.25, 0.5, 0.25], [1]),
    ],
)
def test_sosfiltfilt_equals_scipy(sos, n_samples, device):
    x = walk(2, 3, n_samples)
    expected = signal.sosfiltfilt(sos, x)
    np.testing.assert_allclose(sosfiltfilt(torch.tensor(x, device=device), sos).cpu(), expected, atol=1e-8)
    np.testing.assert_allclose(sosfiltfilt(torch.tensor(x).float(), sos), expected, atol=1e-4)


def test_band_pass_has_the_right_gradient():
    x = torch.tensor(walk(2, 30), requires_grad=True)
    assert torch.autograd.gradcheck(lambda x: band_pass(x, 10.0, (0.7, 3.0)), x)


def test_a_band_that_reaches_nyquist_is_a_high_pass():
    x = walk(200)
    expected = signal.sosfiltfilt(signal.butter(4, 0.5, "high", fs=10, output="sos"), x)
    np.testing.assert_allclose(band_pass(torch.tensor(x), 10.0, (0.5, 5.0)), expected, atol=1e-9)


@pytest.mark.parametrize("band_hz", [(0, 3), (3, 1), (6, 8)])
def test_an_impossible_band_is_refused(band_hz):
    with pytest.raises(UsageError, match="pass band"):
        band_pass(torch.zeros(50), 10.0, band_hz)


@pytest.mark.parametrize(("rate_bpm", "least", "most"), [(15, 0, 0.01), (42, 0.8, 1), (200, 0.8, 1)])
def test_keep_band_passes_the_ends_of_the_band(rate_bpm, least, most):
    tone = torch.sin(2 * torch.pi * rate_bpm / 60 * torch.arange(1800) / 30)
    assert least <= keep_band(tone, 30.0, (40, 220))[300:-300].abs().max() <= most


def test_convolve_equals_scipy():
    x, taps = walk(100), fir_band_pass(15.0, (0.66, 2.66), 30)
    expected = signal.lfilter(taps, 1, x)
    np.testing.assert_allclose(convolve(torch.tensor(x), torch.tensor(taps)), expected, atol=1e-10)


def test_the_fir_passes_its_band_and_no_drift():
    _, response = signal.freqz(fir_band_pass(15.0, (0.66, 2.66), 30), worN=[0, 1.2, 2, 5], fs=15)
    assert abs(response[0]) < 1e-12
    np.testing.assert_allclose(abs(response), [0, 1, 1, 0], atol=0.3)  # a rectangular window ripples


@pytest.mark.parametrize(("fps", "new_fps"), [(29.97, 15), (120, 15), (10, 15), (15, 60)])
def test_resampling_keeps_a_tone(fps, new_fps):
    def tone(n_samples, fps, start_s=0.0):
        return torch.sin(2 * torch.pi * 1.3 * (start_s + torch.arange(n_samples) / fps))

    moved = resample(tone(round(10 * fps), fps), fps, new_fps, start_s=0.1)
    inner = slice(new_fps, -new_fps)
    torch.testing.assert_close(moved[inner], tone(len(moved), new_fps, 0.1)[inner], atol=0.02, rtol=0)


def test_resampling_does_not_alias():
    flicker = torch.sin(2 * torch.pi * 14 * torch.arange(600) / 60)  # would land on 1 Hz
    assert resample(flicker, 60, 15)[15:-15].abs().max() < 0.01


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
