import numpy as np
import pytest

from rppg_torch import Traces, simulate


@pytest.fixture(scope="session")
def lay():
    """Lay a pulse on the colour of one region, with a camera's noise."""

    def lay(pulse, fps=30.0, noise=0.04, seed=0):
        colour = np.c_[[150, 110, 90]] * (1 - np.outer([0.003, 0.007, 0.0048], pulse))
        return Traces.from_colour(np.random.default_rng(seed).normal(colour, noise).astype("f4"), fps=fps)

    return lay


@pytest.fixture(scope="session")
def heart(lay):
    """The traces and the truth of a simulated heart."""

    def heart(rhythm, noise=0.04, **settings):
        scene = simulate.Scene(**{"rhythm": rhythm, "duration_s": 40} | settings)
        truth = simulate.truth(scene)
        return lay(truth.pulse, scene.fps, noise, scene.seed), truth

    return heart
