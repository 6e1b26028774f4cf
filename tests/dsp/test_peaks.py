import numpy as np
import pytest
import torch
from scipy import signal

from rppg_torch.dsp import find_peaks, refine_peaks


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
