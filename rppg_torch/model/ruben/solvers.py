"""Two solvers of Ruben's cost that keep the gradient with respect to the input."""

from collections.abc import Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.banded import solve_banded
from rppg_torch.model.random_walk import smooth_walk, walk_diagonal, walk_gradient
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
    scale, ratio = 2 / (THESIS_REGIONS * weights["likelihood"]), 2 * weights["markov"] / weights["likelihood"]
    mean = (state.observed[:, :, 0] * state.region_weights[..., None]).sum(1)
    for _ in range(iterations):
        bands = _prediction_bands(state) * (scale * weights["prediction"])
        bands = torch.cat([bands[:, :1] + scale * weights["energy"], bands[:, 1:]], 1)
        waveform = _best_waveform(mean, bands, ratio)
        motion = smooth_walk(
            state.observed - waveform[:, None, None], state.precision, ratio * state.precision[:, 1:]
        )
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


def _best_waveform(mean: Tensor, prior: Tensor, ratio: Scalar) -> Tensor:
    """The pulse, once the motion is eliminated. Only the regions' `mean` bears on it.

    The best motion is `inverse(G) (mean - h)`, where `G = 1 + ratio D' D` and `D` takes differences. With
    the bands `Q` of the `prior` and `h = G v`, the normal equations are `(G (Q + 1) G - G) v = (G - 1) mean`:
    symmetric, and two bands wider than `Q`.
    """
    n_samples, n_bands = mean.shape[-1], prior.shape[1] + 2
    middle = 1 + ratio * walk_diagonal(mean.new_ones(n_samples - 1))
    above = [pad(prior[:, lag : lag + 1], (lag, -lag)) for lag in (2, 1)]
    bands = pad(torch.cat([*above, prior[:, :1] + 1, prior[:, 1:]], 1), (0, 0, 0, 4))  # from lag -2
    bands = middle * bands[:, 1:-1] - ratio * (pad(bands[:, 2:], (1, -1)) + pad(bands[:, :-2], (-1, 1)))
    by_row = pad(middle, (0, n_bands - 1)).unfold(-1, n_samples, 1)
    bands = by_row * bands[:, 1:-1] - ratio * (bands[:, 2:] + bands[:, :-2])
    bands = bands - pad(torch.stack([middle, -ratio * torch.ones_like(middle)]), (0, 0, 0, n_bands - 2))
    v = solve_banded(bands, walk_gradient(mean, ratio))
    return v + walk_gradient(v, ratio)
