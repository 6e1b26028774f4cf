import numpy as np
import pytest
import torch
from hypothesis import given
from hypothesis import strategies as st

from rppg_torch.dsp import fill_gaps
from rppg_torch.dsp.windows import Blocks, frame, moving_sum


def noise(*shape):
    return torch.tensor(np.random.default_rng(0).normal(size=shape))


@given(st.lists(st.booleans(), min_size=1, max_size=30))
def test_fill_gaps_equals_numpy(marks):
    valid, x = torch.tensor(marks), noise(2, len(marks))
    for row, filled in zip(x, fill_gaps(torch.where(valid, x, torch.nan), valid), strict=True):
        expected = np.interp(range(len(row)), np.flatnonzero(valid), row[valid]) if any(marks) else 0
        np.testing.assert_allclose(filled, expected, atol=1e-12)


@given(st.integers(2, 90), st.integers(2, 100))
def test_joining_undoes_splitting(n_samples, length):
    x = noise(2, n_samples)
    cover = Blocks(x, length)
    torch.testing.assert_close(cover.join(cover.split(x)), x)


def test_unlike_blocks_join_without_a_seam():
    cover = Blocks(torch.zeros(1030), 200)
    blocks = cover.split(torch.zeros(1030))
    levels = (torch.arange(len(blocks)) % 2)[:, None]
    assert cover.join(blocks + levels).diff().abs().max() < 0.03


def test_a_window_past_the_end_moves_inside():
    assert frame(torch.arange(5), torch.tensor([0, 3]), 3).tolist() == [[0, 1, 2], [2, 3, 4]]


@pytest.mark.parametrize("length", [1, 2, 3, 7, 48, 50])
def test_moving_sum_equals_the_sum_of_each_window(length):
    x = noise(2, 50)
    torch.testing.assert_close(moving_sum(x, length), x.unfold(-1, length, 1).sum(-1))
