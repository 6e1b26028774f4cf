"""Two solvers of Ruben's cost that keep the gradient with respect to the input."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.banded import solve_banded
from rppg_torch.model.random_walk import smooth_walk, walk_diagonal
from rppg_torch.model.ruben.state import THESIS_REGIONS, RubenState
from rppg_torch.model.terms import Cost, Scalar


def gradient_descent(cost: Cost, state: RubenState, step: Scalar, iterations: int) -> Iterator[RubenState]:
    """The thesis's solver (eq. 4.12, 4.13 and 4.16), with gradients by autograd.

    Args:
        cost: Any cost.
        state: Where to start.
        step: `mu / sigma^2`.
        iterations: How many steps to take.
    """

    def total(start: RubenState, waveform: Tensor, motion: Tensor) -> Tensor:
        return cost(replace(start, waveform=waveform, motion=motion)).sum()

    yield state
    mu = step * state.sigma.square()
    # A region that counts for more than one super-pixel has as much more curvature.
    motion_mu = (mu[:, None] / state.weight.clamp(min=1e-6))[..., None, None]
    for _ in range(iterations):
        by_waveform, by_motion = torch.func.grad(total, (1, 2))(state, state.waveform, state.motion)
        waveform, motion = state.waveform - mu[:, None] * by_waveform, state.motion - motion_mu * by_motion
        state = replace(state, waveform=waveform, motion=motion).with_best_predictor()
        yield state


def alternate(weights: Mapping[str, Scalar], state: RubenState, iterations: int) -> Iterator[RubenState]:
    """Minimise exactly over the pulse and the motion together, then over the predictor, in turn."""
    yield state
    trust, stiffness = weights["likelihood"] * state.precision, 2 * weights["markov"] * state.precision[:, 1:]
    mean = (state.observed[:, :, 0] * state.region_weights[..., None]).sum(1)
    smooth = smooth_walk(state.observed, trust, stiffness)
    for _ in range(iterations):
        bands = _prediction_bands(state) * (2 * weights["prediction"] / THESIS_REGIONS)
        bands = torch.cat([bands[:, :1] + 2 * weights["energy"] / THESIS_REGIONS, bands[:, 1:]], 1)
        waveform = _best_waveform(mean, bands, trust, stiffness)
        motion = smooth - smooth_walk(waveform, trust, stiffness)[:, None, None]
        state = replace(state, waveform=waveform, motion=motion).with_best_predictor()
        yield state


def _prediction_bands(state: RubenState) -> Tensor:
    """The bands of `P' P` in eq. 4.14, `(batch, lag, time)`."""
    row = pad(pad(state.coefficients, (0, state.horizon - 1)), (0, 1), value=-1.0)
    length, n_samples = row.shape[-1], state.waveform.shape[-1]
    products = row[:, None] * pad(row, (0, length - 1)).unfold(-1, length, 1)
    sums = pad(products.cumsum(-1), (1, 0))  # near the ends, only some rows of P reach a sample
    time = torch.arange(n_samples, device=row.device)
    return sums[..., (time + 1).clamp(max=length)] - sums[..., (time + length - n_samples).clamp(min=0)]


def _best_waveform(mean: Tensor, prior: Tensor, trust: Tensor, stiffness: Tensor) -> Tensor:
    """Only the mean of the regions' motion meets the pulse. Interleaved, the two are one banded system."""
    n_bands = 2 * prior.shape[1]
    of_pulse = torch.stack([prior, torch.zeros_like(prior)], 2).flatten(1, 2)
    of_pulse = of_pulse + pad(torch.stack([trust, trust], 1), (0, 0, 0, n_bands - 2))
    of_motion = [trust + walk_diagonal(stiffness), torch.zeros_like(trust), pad(-stiffness, (0, 1))]
    bands = torch.stack([of_pulse, pad(torch.stack(of_motion, 1), (0, 0, 0, n_bands - 3))], -1).flatten(-2)
    return solve_banded(bands[:, :-1], (trust * mean).repeat_interleave(2, -1))[:, ::2]
