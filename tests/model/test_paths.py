"""The sum over ways to cut a signal, against a plain forward-backward pass in NumPy."""

import numpy as np
import pytest
import torch

from rppg_torch.model.forward_backward import sum_over_paths

SHORTEST, N_LENGTHS, MARGIN = 3, 9, 300


def plain(log_weight, switch):
    """The probability of each `(account, time, length)`, in one unbroken pass with no logarithms."""
    n_accounts = len(switch)
    weight = np.pad(np.exp(log_weight), ((0, 0), (MARGIN, MARGIN), (0, 0)), constant_values=1 / N_LENGTHS)
    n_samples, lengths = weight.shape[1], SHORTEST + np.arange(N_LENGTHS)
    before, after = np.zeros((2, n_accounts, n_samples + lengths[-1]))
    before[:, :SHORTEST], after[:, n_samples:] = 1, 1
    for t in range(n_samples):
        before[:, t + lengths] += (before[:, t] @ switch)[:, None] * weight[:, t]
    for t in reversed(range(n_samples)):
        after[:, t] = switch @ (weight[:, t] * after[:, t + lengths]).sum(1)
    ends = np.arange(n_samples)[:, None] + lengths
    spans = (switch.T @ before[:, :n_samples])[..., None] * weight * after[:, ends]
    return spans[:, MARGIN:-MARGIN] / before[:, n_samples:].sum(), np.log(before[:, n_samples:].sum())


@pytest.mark.parametrize("switch", [[[1.0]], [[0.7, 0.3], [0.4, 0.6]]])
@pytest.mark.parametrize("n_samples", [20, 700])  # the second is three chunks
def test_the_spans_probabilities_are_those_of_one_unbroken_pass(switch, n_samples):
    switch = np.array(switch)
    log_weight = np.random.default_rng(0).normal(-2, 1, (len(switch), n_samples, N_LENGTHS))
    found = sum_over_paths(torch.tensor(log_weight)[None], torch.tensor(switch).log(), SHORTEST)
    np.testing.assert_allclose(found.probability[0], plain(log_weight, switch)[0], atol=2e-3)


def test_the_shares_add_up_to_the_log_of_the_sum():
    log_weight = np.random.default_rng(1).normal(0, 1, (1, 600, N_LENGTHS))
    found = sum_over_paths(torch.tensor(log_weight)[None], torch.zeros(1, 1).double(), SHORTEST)
    assert found.log_share.sum() == pytest.approx(plain(log_weight, np.ones((1, 1)))[1], rel=0.02)
