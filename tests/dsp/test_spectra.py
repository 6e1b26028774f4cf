import numpy as np
import pytest
import torch
from scipy import signal

from rppg_torch.dsp import Spectrum, find_peaks, lomb_periodogram, periodogram, refine_peaks, welch
from rppg_torch.dsp.spectra import autocorrelation

NOISE = np.random.default_rng(0).normal(5, 1, (2, 3, 401))


@pytest.mark.parametrize("taper", ["boxcar", "hann", "hamming"])
@pytest.mark.parametrize("n_fft", [None, 1024])
def test_periodogram_equals_scipy(taper, n_fft, device):
    hz, power = signal.periodogram(NOISE, 30, taper, n_fft)
    spectrum = periodogram(torch.tensor(NOISE, device=device), 30, taper=taper, n_fft=n_fft)
    np.testing.assert_allclose(spectrum.frequency_hz.cpu(), hz)
    np.testing.assert_allclose(spectrum.power.cpu(), power, atol=1e-12)


@pytest.mark.parametrize("length", [75, 128])
def test_welch_equals_scipy(length, device):
    _, power = signal.welch(NOISE, 30, nperseg=length, nfft=512)
    ours = welch(torch.tensor(NOISE, device=device), 30, length=length, n_fft=512)
    np.testing.assert_allclose(ours.power.cpu(), power, atol=1e-12)


@pytest.mark.parametrize("own_times", [False, True])
def test_lomb_equals_scipy_at_uneven_times_with_gaps(own_times, device):
    random, x, hz = np.random.default_rng(1), NOISE[0], np.linspace(0.5, 4, 50)
    time_s = 1e6 + random.uniform(0.01, 0.1, x.shape if own_times else 401).cumsum(-1)
    valid = random.random(x.shape) > 0.2
    expected = [
        signal.lombscargle(times[seen] - 1e6, row[seen] - row[seen].mean(), 2 * np.pi * hz)
        for row, times, seen in zip(x, np.broadcast_to(time_s, x.shape), valid, strict=True)
    ]
    holed, time_s, hz, valid = (
        torch.tensor(value, device=device) for value in (np.where(valid, x, np.nan), time_s, hz, valid)
    )
    np.testing.assert_allclose(lomb_periodogram(holed, time_s, hz, valid=valid).cpu(), expected, rtol=1e-7)
    np.testing.assert_allclose(
        lomb_periodogram(holed.float(), time_s, hz, valid=valid).cpu(), expected, atol=1e-3
    )


def test_autocorrelation_slides_the_newest_samples_back():
    x = NOISE[0, 0]
    expected = [x[-75:] @ x[401 - 75 - lag : 401 - lag] / 75 for lag in range(401 - 75 + 1)]
    np.testing.assert_allclose(autocorrelation(torch.tensor(x), 75), expected)


def test_the_peak_lies_between_bins():
    hz = torch.linspace(0.8, 3, 23)
    tones = torch.sin(2 * torch.pi * hz[:, None] * torch.arange(300) / 30)
    found = periodogram(tones, 30, taper="hann", n_fft=1024).peak_hz(0.7, 3.5)
    torch.testing.assert_close(found, hz, atol=1e-3, rtol=0)


def test_a_peak_in_the_band_beats_the_flank_of_one_outside():
    assert Spectrum(torch.tensor([99.0, 50, 20, 1, 5, 1, 0]), 1.0).peak_hz(2, 6) == 4
    assert Spectrum(torch.tensor([99.0, 50, 20, 9, 5, 1, 0]), 1.0).peak_hz(2, 6) == 2


def test_power_between_counts_parts_of_bins():
    assert Spectrum(torch.tensor([1.0, 2, 4, 8]), 0.5).power_between(0.5, 1.375) == 0.5 * (1 + 4 + 2)


def assert_same_peaks(x, device, **options):
    for row, marked in zip(x, find_peaks(torch.tensor(x, device=device), **options).cpu(), strict=True):
        np.testing.assert_array_equal(np.flatnonzero(marked), signal.find_peaks(row, **options)[0])


@pytest.mark.parametrize("options", [{}, {"height": 0.5}, {"distance": 8}, {"height": 0, "distance": 25}])
def test_peaks_equal_scipy(options, device):
    assert_same_peaks(np.random.default_rng(0).normal(size=(6, 2000)), device, **options)


def test_flat_tops_equal_scipy(device):
    assert_same_peaks(np.random.default_rng(0).integers(0, 3, (20, 60)).astype(float), device)


def test_equal_peaks_are_thinned_too():
    kept = find_peaks(torch.tensor([0.0, 1] * 10 + [0]), distance=3).nonzero()[:, 0]
    assert kept.diff().tolist() == [4] * 4


def test_refinement_finds_the_top_of_a_parabola():
    x = -((torch.arange(7.0) - 3.3) ** 2)
    torch.testing.assert_close(refine_peaks(x, torch.tensor([3, 0, 6])), torch.tensor([0.3, 0, 0]))
