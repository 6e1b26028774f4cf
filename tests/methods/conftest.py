import numpy as np
import pytest
import torch

from rppg_torch import methods


@pytest.fixture(params=[*methods.METHODS, "ica-jade"])
def method(request) -> methods.Method:
    """Every method in the table."""
    return (
        methods.create("ica", algorithm="jade")
        if request.param == "ica-jade"
        else methods.create(request.param)
    )


@pytest.fixture(scope="session")
def skin():
    """Make `(region, 3, time)` float64 colour with drifting light and noise, and the blood volume in it."""

    def make(rate_bpm=72.0, *, fps=30.0, duration_s=12.0, n_regions=4, seed=0):
        random, time_s = np.random.default_rng(seed), np.arange(round(duration_s * fps)) / fps
        blood = np.sin(2 * np.pi * rate_bpm / 60 * time_s + seed)
        depth = random.uniform(0.003, 0.006, (n_regions, 1, 1)) * np.c_[[0.33, 0.77, 0.53]]
        level = random.uniform(0.7, 1.2, (n_regions, 1, 1)) * np.c_[[180.0, 130.0, 110.0]]
        light = 1 + 0.005 * np.sin(2 * np.pi * 0.05 * time_s + seed)
        noise = random.normal(0, 0.03, (n_regions, 3, len(time_s)))
        return torch.tensor(level * (1 - depth * blood) * light + noise), torch.tensor(blood)

    return make
