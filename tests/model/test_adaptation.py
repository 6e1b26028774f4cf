"""The weights that are learnt from a clip's own pulse."""

import numpy as np
import pytest
import torch

from rppg_torch.model import JointModel
from rppg_torch.model.combination import Adaptation, Noise, adapt

FPS = 10.0


def combined_and_adapted(changes, pilot):
    """Both combinations of `(region, 3, time)`. The first assumes white noise and equal gains."""
    n_regions, _, n_changes = changes.shape
    identity = torch.eye(3, dtype=torch.float64).expand(1, n_regions, 3, 3)
    ones = torch.ones(1, n_regions, n_changes, dtype=torch.float64)
    noise = Noise(torch.tensor(changes)[None], ones, identity, torch.block_diag(*identity[0])[None])
    loading = ones[..., 0], torch.tensor([[0.33, 0.77, 0.53]]).double()
    first = noise.combine(*loading)
    adapted = adapt(first, torch.tensor(pilot)[None], noise, *loading, FPS, (1.0, 1.0), Adaptation())
    return first.changes[0].numpy(), adapted.changes[0].numpy()


def beating(duration_s):
    return np.sin(2 * np.pi * 1.23 * np.arange(duration_s * FPS) / FPS + 0.1)


def test_wrong_gains_are_mended_to_near_the_best_linear_combination():
    random, pulse = np.random.default_rng(0), beating(600)
    loading, motion = random.uniform(0, 0.6, 24), random.normal(0.5, 1, (24, 2))
    noise = random.normal(size=(24, len(pulse))) + motion @ random.normal(size=(2, len(pulse)))
    best = pulse.var() * loading @ np.linalg.solve(np.eye(24) + motion @ motion.T, loading)
    both = combined_and_adapted((np.outer(loading, pulse) + noise).reshape(8, 3, -1), pulse)
    first, last = (x @ pulse / (pulse @ pulse) for x in both)
    before, after = (
        gain**2 * pulse.var() / (x - gain * pulse).var() for x, gain in zip(both, (first, last), strict=True)
    )
    assert before < 0.4 * best
    assert after == pytest.approx(best, rel=0.1)
    assert last == pytest.approx(first, rel=0.05)


def test_noise_is_not_fitted_to_the_pilot():
    """With 192 rows for 200 samples, a plain regression would reproduce any pilot."""
    pilot, correlations = beating(20), []
    for seed in range(30):
        changes = np.random.default_rng(seed).normal(size=(64, 3, len(pilot)))
        correlations.append(np.corrcoef(combined_and_adapted(changes, pilot)[1], pilot)[0, 1])
    assert abs(np.mean(correlations)) < 3 / np.sqrt(30 * len(pilot))


def test_with_nothing_else_to_learn_from_the_first_weights_stand():
    pulse = beating(2)
    changes = np.random.default_rng(0).normal(size=(4, 3, len(pulse))) + pulse
    np.testing.assert_allclose(*combined_and_adapted(changes, pulse), rtol=1e-6)


def test_noise_that_is_played_to_and_fro_is_seldom_learnt():
    """Every fold then holds the others' noise. Adapting regardless gives a median above 70."""
    noise = torch.tensor(np.random.default_rng(0).normal(128, 0.3, (8, 32, 3, 300))).float()
    fit = JointModel()(torch.cat([noise, noise.flip(-1), noise], -1), 30)
    assert fit.inference.posterior.log_odds.sum(-1).median() < 20
