"""The joint model's block steps. Each lowers the cost in some unknowns while the others stand still."""

import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.banded import solve_banded, solve_block_tridiagonal
from rppg_torch.model.joint.state import N_HARMONICS, JointState
from rppg_torch.model.random_walk import smooth_walk, walk_diagonal, walk_gradient
from rppg_torch.model.terms import step_precision

_DAMPING = 1e-3  # holds the rate where no pulse bears on it


class Steps:
    """The steps for one batch of data.

    The best motion is a fixed linear smoother `L` of `y - g k h`. With it, the likelihood and the Markov
    term are together `trace(inverse(C) r M r') / 2`, where `r = y - g k h` and `M = trust (1 - L)`. The
    steps work on that form, so only `settle_motion` needs to touch the motion itself.

    Args:
        terms: The model's own terms, by name.
        state: Any state of the data.
    """

    def __init__(self, terms: Mapping[str, Any], state: JointState) -> None:
        self._terms = terms
        self._trust = terms["likelihood"].weight * state.precision
        self._stiffness = 2 * terms["markov"].weight * step_precision(state.precision)
        self._rows = state.observed.flatten(1, 2)
        self._smooth_rows = self._smooth(self._rows)
        self._scatter = (self._trust[:, None] * (self._rows - self._smooth_rows)) @ self._rows.mT

    def combine(self, state: JointState) -> tuple[Tensor, Tensor]:
        """The maximum ratio combination of all regions, `(batch, time)`, and its precision, `(batch, 1)`."""
        weights = state.matched_weights
        precision = (weights * state.loading.flatten(1)).sum(-1, keepdim=True)
        return (weights[:, None] @ self._rows)[:, 0] / precision, precision

    def fit_pulse(self, state: JointState) -> JointState:
        """Solve for the oscillators and the combination's motion together: a block tridiagonal system."""
        combined, precision = self.combine(state)
        trust, stiffness = precision * self._trust, precision * self._stiffness
        tie = 2 * self._terms["prediction"].weight * state.fps / state.orders.square()
        leak = 2 * self._terms["energy"].weight / state.fps
        ties = tie.expand(len(trust), -1, stiffness.shape[-1])
        # The unknowns at each moment: two coordinates for each harmonic, then the motion.
        readout = pad(pad(state.amplitude.mT[..., None], (0, 1)).flatten(-2), (0, 1), value=1.0)
        own = (walk_diagonal(ties) + leak).repeat_interleave(2, 1).mT
        diagonal = torch.cat([own, walk_diagonal(stiffness)[..., None]], -1).diag_embed()
        diagonal = diagonal + trust[..., None, None] * readout[..., None] * readout[..., None, :]
        turns = (state.predictor * tie[..., None, None]).movedim(1, -1).diag_embed(dim1=2, dim2=4)
        lower = pad(turns.flatten(4).flatten(2, 3), (0, 1, 0, 1))
        lower = lower + pad(stiffness[..., None, None], (2 * N_HARMONICS, 0, 2 * N_HARMONICS, 0))
        solution = solve_block_tridiagonal(
            diagonal, -lower, ((trust * combined)[..., None] * readout)[..., None]
        )
        return replace(
            state, oscillators=solution[:, :, :-1, 0].unflatten(-1, (N_HARMONICS, 2)).transpose(1, 2)
        )

    def fit_rate(self, state: JointState) -> JointState:
        """Minimise a parabola that touches the prediction term from above, with the rate's prior."""
        now, predicted = state.oscillators[:, :, 1:], state.predicted
        lead = predicted[..., 0] * now[..., 1] - predicted[..., 1] * now[..., 0]
        size = (now.square().sum(-1) + predicted.square().sum(-1)) / 2
        to_angle, tie = 2 * math.pi / state.fps, 2 * self._terms["prediction"].weight * state.fps
        trust = tie * to_angle**2 * (size.sum(1) + _DAMPING)
        pull = tie * to_angle * (lead / state.orders).sum(1)
        stiffness = torch.ones_like(trust[:, 1:]) * (self._terms["rate"].weight * 60**2 * state.fps)
        bands = torch.stack([trust + walk_diagonal(stiffness), pad(-stiffness, (0, 1))], 1)
        step_hz = solve_banded(bands, pull - walk_gradient(state.rate_hz, stiffness))
        return replace(state, rate_hz=state.rate_hz + step_hz)

    def fit_loading(self, state: JointState) -> JointState:
        """Regress the data on the pulse, for the gains and then for the colour."""
        cross, power = self._against_pulse(state)
        inverse = state.inverse_covariance

        def regress(design: Tensor, weighted: Tensor, prior: Any) -> Tensor:
            precision, expected = prior.precision(state), prior.expected(state)[..., None]
            curvature = power[..., None] * (weighted @ design)
            pull = weighted @ cross[..., None] - curvature @ expected
            return (expected + torch.linalg.solve_ex(curvature + precision, pull).result)[..., 0]

        n_regions, n_channels = state.loading.shape[1:]
        design = _kronecker(torch.ones_like(state.gain).diag_embed(), state.signature[..., None])
        weighted = (inverse.unflatten(1, (n_regions, n_channels)) * state.signature[:, None, :, None]).sum(2)
        gain = regress(design, weighted, self._terms["gain"])
        design = _kronecker(gain[..., None], torch.ones_like(state.signature).diag_embed())
        return replace(
            state, gain=gain, signature=regress(design, design.mT @ inverse, self._terms["signature"])
        )

    def fit_noise(self, state: JointState) -> JointState:
        """The covariance of what the pulse leaves, with its prior."""
        cross, power = self._against_pulse(state)
        loading = state.loading.flatten(1)
        half = cross - power * loading / 2
        scatter = self._scatter - torch.stack([loading, half], -1) @ torch.stack([half, loading], 1)
        own = state.own_noise.movedim(1, -1).diag_embed(dim1=1, dim2=3).reshape_as(scatter)
        covariance = (scatter + self._terms["noise"].n_samples(state) * own) / state.n_seen[:, None, None]
        root = torch.linalg.cholesky_ex(covariance).L
        log_determinant = 2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1)
        return replace(
            state, inverse_covariance=torch.cholesky_inverse(root), log_determinant=log_determinant
        )

    def settle_motion(self, state: JointState) -> JointState:
        """The best motion for the other unknowns."""
        of_pulse = state.loading.flatten(1)[..., None] * self._smooth(state.pulse)[:, None]
        return replace(state, motion=(self._smooth_rows - of_pulse).view_as(state.observed))

    def _smooth(self, x: Tensor) -> Tensor:
        return smooth_walk(x, self._trust, self._stiffness)

    def _against_pulse(self, state: JointState) -> tuple[Tensor, Tensor]:
        """`y M h`, `(batch, region * channel)`, and `h' M h`, `(batch, 1)`."""
        weighted = self._trust * (state.pulse - self._smooth(state.pulse))
        return (self._rows @ weighted[..., None])[..., 0], (weighted * state.pulse).sum(-1, keepdim=True)


def _kronecker(left: Tensor, right: Tensor) -> Tensor:
    return (left[:, :, None, :, None] * right[:, None, :, None, :]).flatten(3).flatten(1, 2)
