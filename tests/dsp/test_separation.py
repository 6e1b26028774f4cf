import numpy as np
import pytest
import torch
from sklearn.decomposition import PCA, FastICA

from rppg_torch.dsp import fast_ica, jade, principal_components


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
