"""The public functions take any kind of array, and refuse what they would misread."""

import inspect
import pickle

import numpy as np
import pytest
import torch
from scipy import signal

from rppg_torch import UsageError, dsp

RANDOM = np.random.default_rng(0)
X = RANDOM.normal(size=(3, 200))
VALID = RANDOM.random(200) > 0.1
COVARIANCE = np.array([[2.0, 0.8, 0.1], [0.8, 1.0, 0.3], [0.1, 0.3, 4.0]])
SOS = signal.butter(2, 0.2, output="sos")
SIGNALS = {
    "autocorrelation_psd": {"x": X, "fps": 30, "short_length": 50},
    "band_pass": {"x": X, "fps": np.array([[30], [25], [20]]), "band_hz": (0.7, 3)},
    "detrend_sinusoids": {"x": X, "fps": 30, "cutoff_hz": 0.4, "n_samples": np.array([[200], [150], [99]])},
    "detrend_smoothness_priors": {"x": X, "smoothing": 10},
    "fast_ica": {"x": X, "valid": VALID},
    "fill_gaps": {"x": X, "valid": VALID},
    "find_peaks": {"x": X, "height": np.array([[0.0], [0.5], [1.0]])},
    "jade": {"x": X, "valid": VALID},
    "kalman_filter": {"x": X},
    "lomb_periodogram": {"x": X, "time_s": np.arange(200) / 30, "frequency_hz": np.array([1.0, 2.0])},
    "measure_snr": {"observed": X, "noise": X[:, :100] / 2},
    "periodogram": {"x": X, "fps": 30},
    "principal_components": {"x": X},
    "refine_peaks": {"x": X, "index": np.array([[5], [6], [7]])},
    "sosfiltfilt": {"x": X, "sos": SOS},
    "welch": {"x": X, "fps": 30, "length": 64},
}
CALLS = SIGNALS | {
    "mrc_weights": {"amplitude": X[:2, :3], "noise_variance": COVARIANCE},
    "pooled_snr_db": {"pixel_snr_db": X[0, :3], "pixels": np.array([1, 4, 9])},
    "quantisation_snr_db": {"rms": np.array([1.0, 2.0])},
    "snr_per_pixel": {"snr": X[0, :3], "pixels": np.array([1, 4, 9])},
    "solve_banded": {"bands": np.array([[4.0] * 200, [1.0] * 200]), "rhs": X},
}


def called(name, convert):
    arguments = {key: convert(x) if isinstance(x, np.ndarray) else x for key, x in CALLS[name].items()}
    result = getattr(dsp, name)(**arguments)
    return getattr(result, "power", result)


def test_every_function_is_tried():
    assert set(CALLS) == {name for name in dsp.__all__ if inspect.isfunction(getattr(dsp, name))}
    assert pickle.loads(pickle.dumps(dsp.welch)) is dsp.welch


@pytest.mark.parametrize("name", CALLS)
def test_arrays_and_lists_give_what_tensors_do(name):
    expected = called(name, torch.tensor)
    for convert in (np.asarray, np.ndarray.tolist, lambda x: np.flip(np.flip(x).copy())):
        torch.testing.assert_close(called(name, convert), expected)


def test_whole_numbers_are_filtered_as_real_ones():
    levels = RANDOM.integers(0, 256, 200, dtype=np.uint8)
    expected = signal.sosfiltfilt(SOS, levels.astype(float))
    np.testing.assert_allclose(dsp.sosfiltfilt(levels, SOS), expected, atol=1e-3)


def test_a_tensor_sets_the_precision_of_the_arrays_beside_it():
    assert dsp.mrc_weights(torch.ones(3), COVARIANCE).dtype == torch.float32


@pytest.mark.parametrize("name", SIGNALS)
@pytest.mark.parametrize("wrong", [X.T, X[0, :, None], X.T[None], X[:, :0], "green", [[1, 2], [3]], X * 1j])
def test_what_is_no_signal_is_refused(name, wrong):
    first = next(iter(SIGNALS[name]))
    with pytest.raises(UsageError, match=f"{first} must be"):
        getattr(dsp, name)(**SIGNALS[name] | {first: wrong})


@pytest.mark.parametrize("separate", [dsp.fast_ica, dsp.jade, dsp.principal_components])
@pytest.mark.parametrize(("shape", "cause"), [((900, 12), "transpose"), ((100, 900), "At most 64")])
def test_too_many_channels_are_refused(separate, shape, cause):
    with pytest.raises(UsageError, match=cause):
        separate(torch.zeros(shape))


@pytest.mark.parametrize(
    ("name", "change"),
    [
        ("band_pass", {"n_samples": 201}),
        ("band_pass", {"fps": [30, 25, 20]}),
        ("band_pass", {"fps": [[30], [25]]}),
        ("periodogram", {"n_samples": 0}),
        ("periodogram", {"fps": 0}),
        ("periodogram", {"fps": [[30], [25], [20]]}),
        ("welch", {"length": 256}),
        ("welch", {"length": 2.5}),
        ("autocorrelation_psd", {"short_length": 300}),
        ("refine_peaks", {"index": [200]}),
        ("refine_peaks", {"index": X > 1}),
        ("fill_gaps", {"valid": VALID[:100]}),
        ("fill_gaps", {"valid": np.arange(200)}),
        ("find_peaks", {"height": [0, 1, 2]}),
        ("lomb_periodogram", {"time_s": np.arange(199)}),
        ("lomb_periodogram", {"frequency_hz": np.ones((3, 2))}),
        ("solve_banded", {"rhs": X.T}),
        ("sosfiltfilt", {"sos": signal.butter(2, 0.2)}),
        ("mrc_weights", {"noise_variance": np.ones(4)}),
    ],
)
def test_an_argument_that_does_not_fit_is_named(name, change):
    with pytest.raises(UsageError, match=next(iter(change))):
        getattr(dsp, name)(**CALLS[name] | change)


def test_a_mask_that_fits_items_and_channels_alike_is_refused():
    x, valid = RANDOM.normal(size=(3, 3, 200)), RANDOM.random((3, 200)) > 0.3
    with pytest.raises(UsageError, match="two ways"):
        dsp.fill_gaps(x, valid)
    torch.testing.assert_close(dsp.fill_gaps(x, valid[:, None])[1], dsp.fill_gaps(x[1], valid[1]))


@pytest.mark.parametrize("n_items", [1, 2, 3, 4])
def test_a_shared_covariance_is_never_read_as_variances(n_items):
    amplitude = 1 + RANDOM.random((n_items, 3))
    expected = amplitude @ np.linalg.inv(COVARIANCE)
    expected /= (expected * amplitude).sum(1, keepdims=True)
    np.testing.assert_allclose(dsp.mrc_weights(amplitude, COVARIANCE[None]), expected)
    if n_items in (1, 3):
        with pytest.raises(UsageError, match="could be a covariance"):
            dsp.mrc_weights(amplitude, COVARIANCE)
    else:
        np.testing.assert_allclose(dsp.mrc_weights(amplitude, COVARIANCE), expected)


def test_one_amplitude_serves_several_noises():
    np.testing.assert_allclose(dsp.mrc_weights([1, 1], [[1, 3], [1, 1], [4, 1]])[:, 0], [0.75, 0.5, 0.2])
    covariances = np.stack([np.diag([1.0, 3.0]), np.eye(2)])
    np.testing.assert_allclose(dsp.mrc_weights([1, 1], covariances)[:, 0], [0.75, 0.5])


def test_one_index_serves_every_row():
    parabolas = -((np.arange(7) - np.array([[3.1], [2.8]])) ** 2)
    np.testing.assert_allclose(dsp.refine_peaks(parabolas, [3]), [[0.1], [-0.2]])


def test_a_band_beyond_the_spectrum_has_no_peak():
    spectrum = dsp.Spectrum([0.0, 1, 5, 1, 0], 0.5)
    assert spectrum.peak_hz(0.5, 9) == 1
    for band in ((40, 220), (2, 1)):
        with pytest.raises(UsageError, match="band must rise"):
            spectrum.peak_hz(*band)


def test_each_row_has_its_own_band_edge():
    spectrum = dsp.Spectrum(np.ones((3, 3)), 1.0)
    assert spectrum.power_between(0, [[0.5], [1.0], [2.0]]).tolist() == [0.5, 1, 2]
    with pytest.raises(UsageError, match="edge"):
        spectrum.power_between(0, [0.5, 1.0, 2.0])


def test_the_causal_filter_takes_one_sample():
    with pytest.raises(UsageError, match="one number"):
        dsp.KalmanFilter().step(X[:, 0])
