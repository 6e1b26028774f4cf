"""Ruben's cost, with the corrections that `docs/model.md` lists."""

from collections.abc import Iterator
from functools import partial
from types import MappingProxyType

import torch
from torch import Tensor

from rppg_torch.dsp.artefacts import fill_gaps
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import resample
from rppg_torch.errors import UsageError
from rppg_torch.model.cost.terms import Energy, GaussianLikelihood, Markov, SelfPrediction
from rppg_torch.model.observation.observing import without_explained
from rppg_torch.model.ruben.solvers import alternate, gradient_descent, preconditioner
from rppg_torch.model.ruben.state import THESIS_REGIONS, RubenState
from rppg_torch.model.solvers.descent import Optimiser
from rppg_torch.model.solvers.fitting import Fit, Model
from rppg_torch.model.tunable import Derived, Scalar
from rppg_torch.signals import BAND_BPM, Signals, full_precision, green_of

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
        return Fit(torch.where(signals.seen, pulse, 0.0), state, history, converged=converged)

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
