import numpy as np
import pytest
import torch
from scipy.linalg import solveh_banded

from rppg_torch.dsp.banded import solve_banded
from rppg_torch.dsp.combining import mrc_weights


def random_system(n, bandwidth):
    random = np.random.default_rng(n + bandwidth)
    bands = random.uniform(-1, 1, (3, bandwidth + 1, n))
    bands[:, 0] += 2 * bandwidth + 1.5
    return torch.tensor(bands), torch.tensor(random.normal(size=(3, n)))


@pytest.mark.parametrize(
    ("n", "bandwidth"), [(2, 1), (7, 2), (49, 1), (200, 1), (301, 2), (257, 9), (500, 60)]
)
def test_agrees_with_scipy(n, bandwidth, device):
    bands, rhs = random_system(n, bandwidth)
    expected = [solveh_banded(*pair, lower=True) for pair in zip(bands, rhs, strict=True)]
    np.testing.assert_allclose(solve_banded(bands.to(device), rhs.to(device)).cpu(), expected, atol=1e-12)


def test_one_matrix_serves_a_batch():
    bands, rhs = random_system(131, 2)
    expected = solveh_banded(bands[0], rhs.T, lower=True).T
    np.testing.assert_allclose(solve_banded(bands[0], rhs), expected, atol=1e-12)


def test_gradients():
    bands, rhs = random_system(53, 2)
    assert torch.autograd.gradcheck(solve_banded, (bands[0].requires_grad_(), rhs[0].requires_grad_()))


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
