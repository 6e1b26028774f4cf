"""The two solvers of Ruben's own, and the curvature of his cost for any other."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from rppg_torch.model.cost.terms import Cost
from rppg_torch.model.ruben.state import THESIS_REGIONS, RubenState
from rppg_torch.model.solvers.objective import Preconditioner
from rppg_torch.model.solvers.random_walk import smooth_walk
from rppg_torch.model.tunable import Scalar

_LEAST_ENERGY = 1e-9  # with none, the pulse and the motion could trade a constant
_LEAST_WEIGHT = 1e-3  # in the preconditioner, since a user's term may heed what the model's own ignore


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
    energy, prediction = scale * weights["energy"] + _LEAST_ENERGY, scale * weights["prediction"]
    for _ in range(iterations):
        waveform = _best_waveform(mean, state.error_filter * prediction**0.5, ratio, energy)
        motion = smooth_walk(
            state.observed - waveform[:, None, None], state.precision, ratio * state.precision[:, 1:]
        )
        state = replace(state, waveform=waveform, motion=motion).with_best_predictor()
        yield state


def preconditioner(weights: Mapping[str, Scalar], state: RubenState) -> Preconditioner:
    """Solves for the pulse and the motion together, and for the predictor apart."""
    variance, trust, stiffness = state.sigma[:, None].square(), weights["likelihood"], 2 * weights["markov"]
    prediction, energy = (2 * weights[name] + _LEAST_WEIGHT for name in ("prediction", "energy"))
    roughness = rfft(pad(torch.ones_like(variance), (1, 1)).diff(), state.waveform.shape[-1]).abs().square()
    left_by_motion = THESIS_REGIONS * trust * stiffness * roughness / (trust + stiffness * roughness)
    of_waveform = _inverse_of(left_by_motion + energy, state.error_filter * prediction**0.5, state.waveform)
    of_predictor = torch.linalg.inv_ex(prediction * state.normal_equations()[0]).inverse
    of_motion = (variance / (trust * state.weight.clamp(min=_LEAST_WEIGHT)))[..., None, None]

    def smooth(x: Tensor) -> Tensor:
        return smooth_walk(x, trust * state.precision, stiffness * state.precision[:, 1:])

    def solve(gradient: Mapping[str, Tensor]) -> dict[str, Tensor]:
        motion = smooth(gradient["motion"])
        waveform = variance * of_waveform(gradient["waveform"] - motion.sum((1, 2)))
        return {
            "waveform": waveform,
            "motion": of_motion * motion - smooth(waveform)[:, None, None],
            "coefficients": (of_predictor @ gradient["coefficients"][..., None])[..., 0],
        }

    return solve


def _inverse_of(spectrum: Tensor, row: Tensor, like: Tensor) -> Callable[[Tensor], Tensor]:
    """Solves `(C + P'P) h = x`, for the circulant `C` of a spectrum, by the means of `_best_waveform`."""
    n_samples, p = like.shape[-1], rfft(row, like.shape[-1])
    inverse, seam = 1 / (spectrum + p.abs().square()), torch.arange(1 - row.shape[-1], 0, device=row.device)
    coupling = torch.linalg.inv_ex(irfft(spectrum * inverse, n_samples)[:, seam[:, None] - seam]).inverse

    def solve(x: Tensor) -> Tensor:
        on_ring = rfft(x) * inverse
        release = (coupling @ irfft(p.conj() * on_ring, n_samples)[:, seam, None])[..., 0]
        return irfft(on_ring + p * inverse * rfft(pad(release, (n_samples - len(seam), 0))), n_samples)

    return solve


def _best_waveform(mean: Tensor, row: Tensor, ratio: Scalar, energy: Scalar) -> Tensor:
    """The `h` that minimises `|mean - h - u|^2 + |P h|^2 + ratio |D u|^2 + energy |h|^2`, along with `u`.

    `P` (eq. 4.14) slides `row` along the pulse, and `D` takes differences. If time were a ring, each
    frequency would be a problem of its own. The ring only adds the rows of `P` and `D` that span its seam,
    and Woodbury's identity takes those few out again.
    """
    n_samples, n_wrapped = mean.shape[-1], row.shape[-1] - 1
    difference = pad(torch.ones_like(row[:, :1]), (1, 1)).diff() * ratio**0.5
    y, p, d = (rfft(x, n_samples) for x in (mean, row, difference))
    roughness, prior = (d * d.conj()).real, energy + (p * p.conj()).real
    inverse = 1 / (prior + roughness + prior * roughness)

    # The seam's rows are the last `n_wrapped` of P, and the last of D.
    index = torch.arange(n_wrapped + 1, device=mean.device)
    kind, time = index // n_wrapped, (index - n_wrapped).clamp(max=-1)
    spectra = [energy * (1 + roughness) + roughness, p.conj() * d, p * d.conj(), prior]
    coupling = irfft(torch.stack(spectra, 1) * inverse[:, None], n_samples)
    errors = irfft(
        torch.stack([p.conj() * roughness, d.conj() * prior], 1) * (y * inverse)[:, None], n_samples
    )
    release = torch.linalg.solve_ex(
        coupling[:, 2 * kind[:, None] + kind, time[:, None] - time], errors[:, kind, time, None]
    ).result[..., 0]
    of_p, of_d = (rfft(pad(x, (n_samples - x.shape[-1], 0))) for x in release.split(n_wrapped, -1))
    return irfft((roughness * y + (1 + roughness) * p * of_p - d * of_d) * inverse, n_samples)
