import numpy as np
import pytest
import torch
from scipy.linalg import solveh_banded

from rppg_torch.dsp.banded import solve_banded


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
