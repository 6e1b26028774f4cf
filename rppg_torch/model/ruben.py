"""The signal model of Ruben (2015), chapter 4, with the corrections that `docs/model.md` lists."""

from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass, replace
from functools import partial
from types import MappingProxyType
from typing import Self

import torch
from torch import Tensor
from torch.fft import irfft, rfft
from torch.nn.functional import pad

from rppg_torch.dsp.artefacts import fill_gaps
from rppg_torch.dsp.banded import smooth_walk
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import resample
from rppg_torch.errors import UsageError
from rppg_torch.model.cost import Cost, Energy, GaussianLikelihood, Markov, SelfPrediction, State
from rppg_torch.model.fitting import Fit, Model
from rppg_torch.model.observation import without_explained
from rppg_torch.model.solvers import Optimiser, Preconditioner
from rppg_torch.model.tunable import Derived, Scalar
from rppg_torch.signals import BAND_BPM, Signals, full_precision, green_of

# --- The unknowns: one pulse, a motion noise for each super-pixel, and a predictor --------------------------

THESIS_REGIONS = 21
_RIDGE = 1e-6  # of the mean square, so that a pulse of zeros has a predictor


@dataclass(frozen=True, eq=False, kw_only=True)
class RubenState(State):
    """`y[j, t] = h[t] + u[j, t] + n`, in grey levels of the green channel (eq. 4.7).

    Attributes:
        waveform: `(batch, time)`, the pulse `h`.
        coefficients: `(batch, tap)`, the predictor `p`, oldest sample first.
        horizon: `T`, the samples from the newest tap to the one that is predicted.
        sigma: `(batch,)`, the standard deviation of `n`.
        weight: `(batch, region)`, how many super-pixels each region counts for.
    """

    waveform: Tensor
    coefficients: Tensor
    horizon: int
    sigma: Tensor
    weight: Tensor

    @property
    def pulse(self) -> Tensor:
        return self.waveform

    @property
    def signal(self) -> Tensor:
        return self.waveform[:, None, None]

    @property
    def noise_level(self) -> Tensor:
        return self.sigma[:, None, None, None]

    @property
    def predictor(self) -> Tensor:
        """`(batch, tap)`, oldest sample first."""
        return self.coefficients

    @property
    def prediction_error(self) -> Tensor:
        past, future = self._lagged()
        return (past @ self.coefficients[..., None])[..., 0] - future

    @property
    def scaled_pulse(self) -> Tensor:
        return self.waveform / self.sigma[:, None]

    @property
    def region_weights(self) -> Tensor:
        return self.weight / THESIS_REGIONS

    def noise_energy(self, x: Tensor) -> Tensor:
        return (x[:, :, 0].square() * self.weight[..., None]).sum(1) / self.sigma[:, None].square()

    def unknowns(self) -> dict[str, Tensor]:
        return {"waveform": self.waveform, "motion": self.motion, "coefficients": self.coefficients}

    def moved(self, steps: Mapping[str, Tensor]) -> Self:
        return replace(
            self,
            waveform=self.waveform + steps["waveform"] * self.sigma[:, None],
            motion=self.motion + steps["motion"] * self.noise_level,
            coefficients=self.coefficients + steps["coefficients"] / self.waveform.shape[-1] ** 0.5,
        )

    def with_best_predictor(self) -> Self:
        """The same state with the least-squares predictor of its pulse (eq. 4.16)."""
        return replace(self, coefficients=torch.linalg.solve_ex(*self.normal_equations()).result[..., 0])

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        """Those of the predictor: `(batch, tap, tap)` and `(batch, tap, 1)`."""
        past, future = self._lagged()
        gram = past.mT @ past
        ridge = _RIDGE * (gram.diagonal(dim1=-2, dim2=-1) + 1)
        return gram + ridge.diag_embed(), past.mT @ future[..., None]

    @property
    def error_filter(self) -> Tensor:
        """A row of `P` (eq. 4.14), which slides along the pulse and gives the error of its prediction."""
        return pad(pad(self.coefficients, (0, self.horizon - 1)), (0, 1), value=-1.0)

    def _lagged(self) -> tuple[Tensor, Tensor]:
        """The matrix `H` of eq. 4.11, and the samples that its rows predict."""
        n_taps = self.coefficients.shape[-1]
        runs = self.scaled_pulse.unfold(-1, n_taps + self.horizon, 1)
        return runs[..., :n_taps], runs[..., -1]


# --- The cost -----------------------------------------------------------------------------------------------

THESIS_FPS = 30.0
_STABLE_STEP = 1.63  # the step times the largest curvature: 2e-5 at the thesis's settings. It must be below 2
_LEAST_SIGMA = 1e-3


class RubenModel(Model[RubenState]):
    """`J = likelihood + lambda1 prediction + lambda2 markov + energy`, on the green channel (eq. 4.11).

    The thesis's weights hold for its noise level, frame rate and 21 super-pixels. Here they are stated in
    units of the noise, the regions together count for 21, and the input is resampled to
    30 fps. The three weights and `sigma` are attributes, which may be tensors or learnt, as in `JointModel`.

    Args:
        prediction: `lambda1 sigma^2`.
        markov: `lambda2 sigma^2`, at 30 fps.
        energy: The weight of `sum(h^2) / sigma^2` for each super-pixel. The thesis has none.
        horizon_s: `T`, how far ahead the pulse predicts itself.
        memory_s: `2 L`, how much of its past it uses.
        sigma: The noise of a super-pixel in grey levels. By default it is estimated from the data.
        solver: `exact`, `gradient` (the thesis's), `lbfgs`, `adam`, or a function that makes a torch
            optimiser from a list of tensors.
        iterations: By default 3 for `exact`, 100 for `gradient`, and for an optimiser, until it converges.
    """

    HYPERPARAMETERS = ("prediction", "markov", "energy", "sigma")
    _ITERATIONS = MappingProxyType({"exact": 3, "gradient": 100})
    _OPTIMISER_ITERATIONS = 30

    def __init__(
        self,
        *,
        prediction: Scalar = 0.0708,
        markov: Scalar = 7.08,
        energy: Scalar = 0.25,
        horizon_s: float = 0.833,
        memory_s: float = 0.667,
        sigma: Scalar | None = None,
        solver: str | Optimiser = "exact",
        iterations: int | None = None,
    ) -> None:
        for name, value in {"prediction": prediction, "markov": markov, "energy": energy}.items():
            check_range(name, None if isinstance(value, Tensor) else value, 0, 1e6)
        check_range("horizon_s", horizon_s, 0.01, 3)
        check_range("memory_s", memory_s, 0.01, 3)
        check_range("sigma", None if isinstance(sigma, Tensor) else sigma, _LEAST_SIGMA, 255)
        terms = {
            "likelihood": GaussianLikelihood(),
            "prediction": SelfPrediction(Derived(self, "prediction")),
            "markov": Markov(Derived(self, "markov")),
            "energy": Energy(Derived(self, "energy", factor=THESIS_REGIONS)),
        }
        super().__init__(terms, solver, iterations)
        self.prediction, self.markov, self.energy = prediction, markov, energy
        self.horizon_s, self.memory_s, self.sigma = horizon_s, memory_s, sigma

    @full_precision()
    def fit(self, signals: Signals) -> Fit[RubenState]:
        start, curvature = (
            self.start(without_explained(signals, BAND_BPM)),
            partial(preconditioner, self._weights),
        )
        state, history, converged = self._minimise(
            self.cost, start, self._solve, curvature, is_own=self._is_own(self.cost)
        )
        pulse = resample(state.pulse, state.fps, signals.fps, n_samples=signals.colour.shape[-1])
        return Fit(
            torch.where(signals.seen, pulse, 0.0), state, history, fps=signals.fps, converged=converged
        )

    def start(self, signals: Signals) -> RubenState:
        """The thesis's first guess: all is motion, and the predictor is a mean."""
        green = fill_gaps(green_of(signals.colour), signals.valid[:, :, None])
        observed = resample(green[..., :1] - green, signals.fps, THESIS_FPS)
        n_taps, horizon = (max(1, round(span_s * THESIS_FPS)) for span_s in (self.memory_s, self.horizon_s))
        if observed.shape[-1] < 2 * n_taps + horizon:
            least_s = (2 * n_taps + horizon) / THESIS_FPS
            raise UsageError(f"Ruben's predictor needs at least {least_s:.1f} s of samples.")
        weight = signals.weight * signals.valid.to(green.dtype).mean(-1) + 1e-12
        weight = weight * (THESIS_REGIONS / weight.sum(-1, keepdim=True))
        return RubenState(
            observed=observed,
            motion=observed,
            precision=torch.ones_like(observed[:, 0, 0]),
            fps=THESIS_FPS,
            waveform=torch.zeros_like(observed[:, 0, 0]),
            coefficients=observed.new_full((len(observed), n_taps), 1 / n_taps),
            horizon=horizon,
            sigma=_noise_level(green, weight)
            if self.sigma is None
            else green.new_ones(len(green)) * self.sigma,
            weight=weight,
        )

    def _solve(self, start: RubenState, iterations: int) -> Iterator[RubenState]:
        weights = self._weights
        if self.solver == "exact":
            return alternate(weights, start, iterations)
        curvature = max(1 + 8 * weights["markov"], 2 * THESIS_REGIONS + 2 * weights["energy"])
        return gradient_descent(self.cost, start, _STABLE_STEP / curvature, iterations)


def _noise_level(green: Tensor, weight: Tensor) -> Tensor:
    """A second difference has six times the variance of white noise, and little of a pulse or a drift."""
    variance = (green.diff(n=2).square().mean((-2, -1)) * weight).sum(-1) / (6 * THESIS_REGIONS)
    return (variance + _LEAST_SIGMA**2).sqrt()


# --- Its own two solvers, and its curvature for any other ---------------------------------------------------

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
