import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA, FastICA

from rppg_torch.dsp import (
    fast_ica,
    jade,
    measure_snr,
    mrc_weights,
    pooled_snr_db,
    principal_components,
    quantisation_snr_db,
    snr_per_pixel,
)


@pytest.fixture(scope="module")
def sources():
    random, time = np.random.default_rng(0), np.arange(2000)
    return np.stack([np.sin(time / 4), random.laplace(size=2000), random.uniform(-1, 1, 2000)])


@pytest.fixture(scope="module")
def mixtures(sources):
    return np.random.default_rng(1).normal(size=(6, 3, 3)) @ sources + 100


def likeness(found, expected):
    """For each expected row, the correlation of the found row that matches it best."""
    return np.abs(np.corrcoef(found, expected)[: len(found), len(found) :]).max(0)


def test_principal_components_equal_scikit_learn(mixtures, device):
    found = principal_components(torch.tensor(mixtures, device=device)).cpu().numpy()
    for ours, mixture in zip(found, mixtures, strict=True):
        theirs = PCA().fit_transform(mixture.T).T
        np.testing.assert_allclose(ours * np.sign(ours[:, :1] * theirs[:, :1]), theirs, atol=1e-7)


def test_fast_ica_equals_scikit_learn(mixtures, device):
    for ours, mixture in zip(fast_ica(torch.tensor(mixtures, device=device)).cpu(), mixtures, strict=True):
        theirs = FastICA(random_state=0, tol=1e-12).fit_transform(mixture.T).T
        assert likeness(ours, theirs).min() > 1 - 1e-8
        np.testing.assert_allclose(ours.std(-1, correction=0), 1)


@pytest.mark.parametrize("separate", [fast_ica, jade])
def test_the_sources_are_recovered(separate, sources, mixtures, device):
    for found in separate(torch.tensor(mixtures, dtype=torch.float32, device=device)).cpu():
        assert likeness(found, sources).min() > 0.995


@pytest.mark.parametrize("separate", [fast_ica, jade, principal_components])
def test_invalid_samples_have_no_effect(separate, mixtures):
    x, valid = torch.tensor(mixtures), torch.arange(2000) < 1500
    masked = separate(torch.where(valid, x, torch.nan), valid=valid)
    torch.testing.assert_close(masked[..., :1500], separate(x[..., :1500]))
    assert not masked[..., 1500:].any()


@pytest.mark.parametrize("separate", [fast_ica, jade])
def test_rounding_noise_is_not_made_into_a_source(separate, sources):
    rank_one = torch.tensor(np.c_[[1.0, 0.7, 0.4]] * (100 + sources[:1])).float()
    assert separate(rank_one).var(-1).sum() == pytest.approx(1, abs=0.01)


def test_the_quantisation_formula_matches_real_rounding():
    x = torch.tensor(np.random.default_rng(0).normal(0, 20, 100_000))
    measured_db = 10 * torch.log10(x.var() / (2 * (x / 2).round() - x).var())
    assert float(quantisation_snr_db(x.std())) == pytest.approx(float(measured_db), abs=0.1)


def test_snr_grows_in_proportion_to_the_pixels_pooled():
    noise = torch.tensor(np.random.default_rng(0).normal(size=(2, 64, 8000)))
    pixels = torch.tensor([4, 16, 64])
    observed, blank = (noise.cumsum(1)[:, pixels - 1] / pixels[:, None]).unbind()
    snr = measure_snr(observed + 0.5 * torch.sin(torch.arange(8000) / 4), blank)
    slope = snr_per_pixel(snr, pixels)
    assert slope == pytest.approx(0.125, rel=0.05)
    np.testing.assert_allclose(pooled_snr_db(10 * slope.log10(), pixels), 10 * snr.log10(), atol=0.5)


def test_mrc_reaches_the_sum_of_the_channels_snr():
    amplitude, variance = torch.tensor([1.0, 2.0, 0.5]), torch.tensor([0.5, 4.0, 1.0])
    weights = mrc_weights(amplitude, variance)
    assert weights @ amplitude == pytest.approx(1)
    assert 1 / (weights**2 @ variance) == pytest.approx(2 + 1 + 0.25)
    torch.testing.assert_close(mrc_weights(amplitude, variance.diag()), weights)


def test_mrc_cancels_noise_that_channels_share():
    covariance = torch.ones(2, 2, dtype=torch.float64) + 1e-9 * torch.eye(2, dtype=torch.float64)
    weights = mrc_weights(torch.tensor([2.0, 1.0], dtype=torch.float64), covariance)
    assert weights.tolist() == pytest.approx([1, -1], abs=1e-5)
