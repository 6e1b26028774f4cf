"""The joint model's block steps. Each lowers the cost in some unknowns while the others stand still."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.banded import solve_banded, solve_block_tridiagonal
from rppg_torch.model.combination.noise import Combination, Noise
from rppg_torch.model.solvers.objective import Preconditioner
from rppg_torch.model.solvers.random_walk import walk_diagonal, walk_gradient
from rppg_torch.model.waveform.state import N_HARMONICS, JointState


@dataclass(frozen=True, eq=False)
class Steps:
    """The steps for one batch of data. None of them reads or sets `motion`, which follows from the rest.

    Attributes:
        terms: The model's own terms, by name.
        noise: That of the data.
    """

    terms: Mapping[str, Any]
    noise: Noise
    _latest: dict[tuple[Tensor, Tensor, bool], Combination] = field(default_factory=dict, init=False)

    def alternate(self, state: JointState, iterations: int) -> Iterator[JointState]:
        """Yield `state`, and that after each round of the steps."""
        yield state
        for _ in range(iterations):
            state = self.fit_pulse(self.fit_loading(self.fit_rate(state)))
            yield state.with_motion()

    def by_term(self, state: JointState) -> dict[str, Tensor]:
        """The value of each term. The two that hold the data need only the regions' combination."""
        combined, precision = self._combined(state)
        slope, white = (state.pulse + state.white).diff(), state.white.square()
        values = {
            "likelihood": (_by_sample(precision) * white).sum(-1) / 2,
            "markov": self.noise.energy + (precision * slope * (slope - 2 * combined)).sum(-1),
        }
        return {
            name: term.weight * values[name] if name in values else term(state)
            for name, term in self.terms.items()
        }

    def fit_pulse(self, state: JointState) -> JointState:
        """Solve for the oscillators and the white noise together: a block tridiagonal system.

        They enter the Markov term only through the maximum ratio combination of the regions' changes.
        """
        oscillators, white = _solve_pulse(*self._pulse_system(state))
        return replace(state, oscillators=oscillators, white=white)

    def fit_rate(self, state: JointState) -> JointState:
        """Minimise a parabola that touches the prediction term from above, with the rate's prior."""
        return replace(state, rate_hz=state.rate_hz + solve_banded(*self._rate_system(state)))

    def fit_loading(self, state: JointState) -> JointState:
        """Regress the data on the pulse, for the gains and then for the colour."""
        curvature, cross = self._loading_system(state)

        def regress(curvature: Tensor, cross: Tensor, prior: Any) -> Tensor:
            expected = prior.expected(state)[..., None]
            pull = cross[..., None] - curvature @ expected
            return (expected + torch.linalg.solve_ex(curvature + prior.precision(state), pull).result)[..., 0]

        k = state.signature
        g = regress(_of_gain(curvature, k), (cross * k[:, None]).sum(2), self.terms["gain"])
        k = regress(_of_signature(curvature, g), (cross * g[..., None]).sum(1), self.terms["signature"])
        return replace(state, gain=g, signature=k)

    def preconditioner(self, state: JointState) -> Preconditioner:
        """Solves the system of each step for any gradient, as if the blocks were independent."""
        diagonal, lower, _ = self._pulse_system(state)
        bands, curvature = self._rate_system(state)[0], self._loading_system(state)[0]
        blocks = {
            "gain": _of_gain(curvature, state.signature),
            "signature": _of_signature(curvature, state.gain),
        }
        inverses = {
            name: torch.linalg.inv_ex(block + self.terms[name].precision(state)).inverse
            for name, block in blocks.items()
        }

        def solve(gradient: Mapping[str, Tensor]) -> dict[str, Tensor]:
            pull = torch.cat(
                [gradient["oscillators"].transpose(1, 2).flatten(2), gradient["white"][..., None]], -1
            )
            oscillators, white = _solve_pulse(diagonal, lower, pull)
            return {
                "oscillators": oscillators,
                "white": white,
                "rate_hz": solve_banded(bands, gradient["rate_hz"]),
                **{name: (inverse @ gradient[name][..., None])[..., 0] for name, inverse in inverses.items()},
            }

        return solve

    def _combined(self, state: JointState) -> tuple[Tensor, Tensor]:
        """The regions' combination and its precision, made once for each value of the gains and colour."""
        key = state.gain, state.signature, torch.is_grad_enabled()
        if key not in self._latest:
            self._latest.clear()
            self._latest[key] = self.noise.recombine(state.gain, state.signature)
        return self._latest[key].changes, self._latest[key].precision

    def _pulse_system(self, state: JointState) -> tuple[Tensor, Tensor, Tensor]:
        """The diagonal and lower blocks, and the right-hand side."""
        combined, precision = self._combined(state)
        stiffness = 2 * self.terms["markov"].weight * precision
        trust = self.terms["likelihood"].weight * _by_sample(precision)
        tie = 2 * self.terms["prediction"].weight * state.fps / state.orders.square()
        tie = tie * state.is_predicted[:, None]
        leak = 2 * self.terms["energy"].weight / state.fps
        # The unknowns at each moment: two coordinates for each harmonic, then the white noise.
        readout = pad(pad(state.amplitude.mT[..., None], (0, 1)).flatten(-2), (0, 1), value=1.0)
        own = (walk_diagonal(tie) + leak).repeat_interleave(2, 1)
        diagonal = torch.cat([own.mT, trust[..., None]], -1).diag_embed()
        diagonal = diagonal + walk_diagonal(stiffness)[..., None, None] * _outer(readout, readout)
        turns = (state.predictor * tie[..., None, None]).movedim(1, -1).diag_embed(dim1=2, dim2=4)
        lower = pad(turns.flatten(4).flatten(2, 3), (0, 1, 0, 1))
        lower = lower + stiffness[..., None, None] * _outer(readout[:, 1:], readout[:, :-1])
        pull = -pad(stiffness * combined, (1, 1)).diff()[..., None] * readout
        return diagonal, -lower, pull

    def _rate_system(self, state: JointState) -> tuple[Tensor, Tensor]:
        """The bands, and the right-hand side for a step in Hz."""
        now, predicted, prior = state.oscillators[:, :, 1:], state.predicted, self.terms["rate"]
        lead = predicted[..., 0] * now[..., 1] - predicted[..., 1] * now[..., 0]
        size = (now.square().sum(-1) + predicted.square().sum(-1)) / 2
        to_angle, tie = (
            2 * math.pi / state.fps,
            2 * self.terms["prediction"].weight * state.fps * state.is_predicted,
        )
        apart_hz, anchor = (
            state.rate_hz - state.expected_rate_hz,
            prior.weight * (60 / prior.RETURN_S) ** 2 / state.fps,
        )
        trust = tie * to_angle**2 * (size.sum(1) + 1e-6) + anchor
        pull = tie * to_angle * (lead / state.orders).sum(1) - anchor * apart_hz
        stiffness = torch.ones_like(trust[:, 1:]) * (prior.weight * 60**2 * state.fps)
        bands = torch.stack([trust + walk_diagonal(stiffness), pad(-stiffness, (0, 1))], 1)
        return bands, pull - walk_gradient(apart_hz, stiffness)

    def _loading_system(self, state: JointState) -> tuple[Tensor, Tensor]:
        """The normal equations of `g k`, whose unknowns are `(region, channel)`."""
        root, markov = self.noise.root, 2 * self.terms["markov"].weight
        slope = (state.pulse + state.white).diff()
        white = torch.cat(
            [state.white[:, :2].square().sum(-1, keepdim=True), state.white[:, 2:].square()], -1
        )
        power = markov * slope.square() + self.terms["likelihood"].weight * white
        gram = (root * power[:, None]) @ root.mT
        cross = markov * (self.noise.matched @ (root * slope[:, None])[..., None])[..., 0]
        shape = state.loading.shape[1:]
        return state.inverse_covariance.view(-1, *shape, *shape) * gram[:, :, None, :, None], cross


def _solve_pulse(diagonal: Tensor, lower: Tensor, pull: Tensor) -> tuple[Tensor, Tensor]:
    """The oscillators and the white noise."""
    solution = solve_block_tridiagonal(diagonal, lower, pull[..., None])[..., 0]
    return solution[..., :-1].unflatten(-1, (N_HARMONICS, 2)).transpose(1, 2), solution[..., -1]


def _by_sample(precision: Tensor) -> Tensor:
    """A sample has the precision of the change before it, and the first that of the change after."""
    return torch.cat([precision[:, :1], precision], -1)


def _of_gain(curvature: Tensor, signature: Tensor) -> Tensor:
    return torch.einsum("bc,brcsd,bd->brs", signature, curvature, signature)


def _of_signature(curvature: Tensor, gain: Tensor) -> Tensor:
    return torch.einsum("br,brcsd,bs->bcd", gain, curvature, gain)


def _outer(left: Tensor, right: Tensor) -> Tensor:
    return left[..., None] * right[..., None, :]
