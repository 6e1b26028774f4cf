"""Stage 4 of the joint model: the descent from the posterior's phase to the waveform."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.banded import solve_banded, solve_block_tridiagonal, walk_diagonal, walk_gradient
from rppg_torch.dsp.filters import blur
from rppg_torch.dsp.ragged import extent, is_before
from rppg_torch.dsp.tensors import fade_out, mean_where, phasor, squared
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.combination import Combination, Noise
from rppg_torch.model.observation import Colours
from rppg_torch.model.posterior import Posterior
from rppg_torch.model.prior import Grid
from rppg_torch.model.solvers import Preconditioner
from rppg_torch.model.waveform import N_HARMONICS, JointState

# --- Where it starts ----------------------------------------------------------------------------------------
# The cost has a valley at every rate, and the posterior picks one.

_ALIASING_CYCLES = (0.45, 0.5)  # a sample. A harmonic fades out as it nears the Nyquist frequency
_LEVEL_RANGE = (1e-2, 1e2)  # of the noise at the pulse's rate, over that of the covariance


def start_along(
    posterior: Posterior,
    combination: Combination,
    observation: Colours,
    noise: Noise,
    skin: Tensor,
    loading: tuple[Tensor, Tensor],
) -> tuple[JointState, Noise]:
    """A state with the posterior's rate and no pulse yet, and the noise that it has.

    Args:
        posterior: Of `combination`. The state takes its clock.
        combination: The regions as one signal.
        observation: The regions.
        noise: Their noise.
        skin: `(batch, region)`, the expected gains.
        loading: The first gains, and the first colour.
    """
    observed, seen, fps, (gain, signature) = observation.values, observation.seen, posterior.fps, loading
    turns, rate_hz = posterior.sampled(fps, seen.shape[-1], first=0.5)
    trust = seen + 1e-2  # the posterior's rate changes in steps, which a heart's does not
    rate_hz = torch.div(*blur(torch.stack([rate_hz * trust, trust]), fps, posterior.step_s))
    orders = torch.arange(1, N_HARMONICS + 1, dtype=turns.dtype, device=turns.device)[:, None]
    turning = phasor(orders * turns[:, None])
    cycles = mean_where(posterior.rate_hz, posterior.seen)[:, None] * orders / fps  # a sample

    # Only what keeps step with the fundamental counts towards a harmonic. The rest is noise.
    harmonics = mean_where(2 * combination.changes[:, None] * turning.conj(), posterior.precision[:, None])
    harmonics = harmonics * fade_out(cycles, *_ALIASING_CYCLES)
    # From a sinusoid's size to that of its changes.
    slope_gain = 2 * (math.pi * cycles.clamp(0.01, 0.5)).sin()
    amplitude = ((squared(harmonics) + 1e-20).sqrt() / slope_gain).expand(-1, -1, observed.shape[-1])

    # The covariance was found with anything that might be a pulse left out, so its level is set here: to that
    # of the noise floor at the pulse's rate, which is what whitening divided the fundamental by.
    whitened = mean_where(
        2 * posterior.white * turning[:, 0].conj() * (posterior.precision + 1e-12).sqrt(), seen
    )
    noise_floor = (harmonics[:, 0].abs() / (whitened.abs() + 1e-6)).square()
    # The descent still sees the rhythms that a term ruled out, as noise.
    noise_floor = noise_floor * (1 + mean_where(posterior.interference.square(), seen))
    level = (mean_where(combination.precision, seen) * noise_floor).clamp(*_LEVEL_RANGE)
    noise = replace(noise, inverse_covariance=noise.inverse_covariance / level[..., None])

    region_precision = pad(noise.root.square(), (1, 0), "replicate")
    root = torch.linalg.cholesky_ex(noise.inverse_covariance).L
    state = JointState(
        observed=observed,
        motion=observed,
        precision=mean_where(region_precision.mT, skin[:, None])[..., 0],
        fps=fps,
        oscillators=observed.new_zeros(*amplitude.shape, 2),
        rate_hz=rate_hz,
        gain=gain,
        signature=signature,
        white=torch.zeros_like(amplitude[:, 0]),
        expected_rate_hz=rate_hz,
        amplitude=amplitude,
        skin=skin,
        region_precision=region_precision,
        inverse_covariance=noise.inverse_covariance,
        log_determinant=-2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1),
        own_noise=noise.own,
        n_seen=seen.sum(-1).clamp(min=1),
        is_predicted=is_before(extent(seen > 0), seen).to(seen.dtype),
        posterior=posterior,
    )
    return state, noise


# --- Its steps ----------------------------------------------------------------------------------------------
# Each lowers the cost in some unknowns while the others stand still.


@dataclass(frozen=True, eq=False)
class BlockSteps:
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


# --- How far a change of the cost moves the waveform's phase ------------------------------------------------

_FAINT = 0.1  # of the usual overlap of the two waveforms. Where one fades further, its phase means nothing


def phase_lead(state: JointState, usual: JointState, seen: Tensor, grid: Grid) -> Tensor:
    """The cycles by which the fundamental of `state` leads that of `usual`, `(batch, step)`.

    It is summed from the first sample on, over the changes that were `seen`, so it may pass a whole cycle.
    """
    own, (real, imaginary) = (one.oscillators[:, 0].unbind(-1) for one in (state, usual))
    # Its angle is the lead. The conjugate is written out, since `vmap` cannot take this gradient of `conj`.
    relative = torch.complex(*own) * torch.complex(real, -imaginary)
    turn = relative[:, 1:] * relative[:, :-1].conj()
    turn = turn / (mean_where(squared(relative[:, 1:]), seen) + 1e-30)
    # A cycle slips where the overlap passes through zero. Counting no turn there makes the slip gradual.
    inertia = _FAINT**3 / (_FAINT**2 + squared(turn))
    gained = torch.atan2(turn.imag, turn.real + inertia) / (2 * math.pi) * (seen > 0)
    lead = pad(in_steps(gained, grid.hop).flatten(1).cumsum(-1), (1, 0))
    middles = (lead[:, :-1] + lead[:, 1:]) / 2
    return in_steps(middles, grid.hop).mean(-1)
