from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import linalg, stats

from rppg_torch import UsageError
from rppg_torch.model import Markov, QuantisedLikelihood, RubenModel, Term
from rppg_torch.signals import Signals


@pytest.fixture
def colour(skin):
    return skin(duration_s=5, n_regions=21)[0]


@pytest.fixture
def state(colour):
    """Some way from the start, so that no gradient vanishes."""
    start = RubenModel().start(Signals.of(colour, 30))
    random = torch.Generator().manual_seed(0)
    steps = {
        name: torch.randn(x.shape, generator=random, dtype=x.dtype) for name, x in start.unknowns().items()
    }
    return start.moved(steps)


def prediction_matrix(p, horizon, n_samples):
    row = np.r_[p, np.zeros(horizon - 1), -1]
    return np.array([np.pad(row, (t, n_samples - len(row) - t)) for t in range(n_samples - len(row) + 1)])


def test_autograd_equals_the_corrected_hand_gradients(state):
    h, u = state.waveform.clone().requires_grad_(), state.motion.clone().requires_grad_()
    RubenModel(energy=0).cost(replace(state, waveform=h, motion=u)).sum().backward()

    variance = state.sigma.item() ** 2
    lambda1, lambda2 = 0.0708 / variance, 7.08 / variance
    y, pulse, motion = (
        state.observed[0, :, 0].numpy(),
        state.waveform[0].numpy(),
        state.motion[0, :, 0].numpy(),
    )
    matrix = prediction_matrix(state.predictor[0].numpy(), 25, len(pulse))
    by_pulse = (pulse - y + motion).sum(0) / variance + 2 * lambda1 * matrix.T @ matrix @ pulse  # eq. 4.14
    by_motion = (  # eq. 4.15
        (1 / variance + 4 * lambda2) * motion[:, 1:-1]
        - (y - pulse)[:, 1:-1] / variance
        - 2 * lambda2 * (motion[:, 2:] + motion[:, :-2])
    )
    np.testing.assert_allclose(h.grad[0], by_pulse, rtol=1e-8)
    np.testing.assert_allclose(u.grad[0, :, 0, 1:-1], by_motion, rtol=1e-7)


def test_the_predictor_is_least_squares(state):
    runs = np.lib.stride_tricks.sliding_window_view(state.waveform[0].numpy(), 45)
    expected = np.linalg.lstsq(runs[:, :20], runs[:, -1], rcond=None)[0]
    np.testing.assert_allclose(state.with_best_predictor().predictor[0], expected, atol=1e-5)


@pytest.mark.parametrize(
    "options",
    [{}, {"prediction": 0}, {"markov": 1e4, "prediction": 100}, {"horizon_s": 0.01, "memory_s": 0.01}],
)
@pytest.mark.parametrize("n_samples", [65, 101])
def test_the_exact_step_is_the_dense_least_squares_solution(options, n_samples):
    colour = 120 + torch.tensor(np.random.default_rng(0).normal(size=(1, 1, n_samples)).cumsum(-1))
    model = RubenModel(iterations=1, **options)
    start, weight = model.start(Signals.of(colour, 30)), {k: term.weight for k, term in model.cost.items()}
    one, predict = np.eye(n_samples), prediction_matrix(start.predictor[0], start.horizon, n_samples)
    priors = linalg.block_diag(
        np.vstack([weight["prediction"] ** 0.5 * predict, weight["energy"] ** 0.5 * one]),
        (21 * weight["markov"]) ** 0.5 * np.diff(one, axis=0),
    )
    system = np.vstack([10.5**0.5 * np.hstack([one, one]), priors])
    target = np.r_[10.5**0.5 * start.observed[0, 0, 0], np.zeros(len(priors))]
    expected = linalg.lstsq(system, target)[0][:n_samples]
    np.testing.assert_allclose(model(colour, 30).state.waveform[0], expected, atol=1e-6)


def test_lbfgs_and_the_exact_solver_reach_one_minimum(colour):
    exact, lbfgs = (
        RubenModel(iterations=10)(colour, 30),
        RubenModel(solver="lbfgs", iterations=60)(colour, 30),
    )
    assert lbfgs.total[0, -1].item() == pytest.approx(exact.total[0, -1].item(), rel=1e-5)
    torch.testing.assert_close(lbfgs.pulse, exact.pulse, atol=2e-3 * exact.pulse.std().item(), rtol=0)


@pytest.mark.parametrize("solver", ["exact", "gradient", "adam", lambda x: torch.optim.SGD(x, lr=0.01)])
def test_every_solver_lowers_the_cost_and_finds_the_pulse(skin, solver):
    colour, blood = skin(duration_s=8, n_regions=21)
    fit = RubenModel(solver=solver, iterations=100 if solver != "exact" else None)(colour, 30)
    assert fit.total[0, -1] < fit.total[0, 0] / 2
    assert np.corrcoef(fit.pulse[0], blood)[0, 1] > 0.9
    assert set(fit.history) == {"likelihood", "prediction", "markov", "energy"}
    assert fit.motion_noise.shape == (1, 21, 1, 240)
    assert fit.predictor.shape == (1, 20)


@pytest.mark.parametrize("solver", ["exact", "gradient"])
def test_the_cost_never_rises(colour, solver):
    total = RubenModel(solver=solver)(colour, 30).total[0]
    assert (total.diff() <= 1e-7 * total[0]).all()


@pytest.mark.parametrize("solver", ["exact", "gradient"])
def test_gradients_reach_the_input(skin, solver):
    colour = skin(duration_s=1, n_regions=2)[0][:, 1:2].clone().requires_grad_()
    model = RubenModel(horizon_s=0.1, memory_s=0.1, solver=solver, iterations=2)
    assert torch.autograd.gradcheck(lambda x: model(x, 30).pulse, colour, fast_mode=True)


def test_the_noise_level_is_estimated(colour):
    assert RubenModel()(colour, 30).state.sigma.item() == pytest.approx(0.03, rel=0.15)


def test_the_quantised_likelihood_is_eq_4_3(state):
    r, sigma = state.residual.numpy(), state.sigma.item()
    probability = stats.norm.cdf(0.05 - abs(r), scale=sigma) - stats.norm.cdf(-0.05 - abs(r), scale=sigma)
    assert QuantisedLikelihood(step=0.1)(state).item() == pytest.approx(-np.log(probability).sum())
    assert QuantisedLikelihood()(replace(state, observed=state.observed + 50)).isfinite().all()


def test_the_transition_matrix_is_eq_4_4(state):
    transition = torch.eye(21).roll(1, 0).double() * 0.9
    u = state.motion[0, :, 0]
    expected = (u[:, 1:] - transition @ u[:, :-1]).square().sum() / state.sigma.square()
    torch.testing.assert_close(Markov(transition=transition)(state), expected)


def test_a_replaced_term_is_minimised(skin):
    colour, blood = skin(duration_s=5, n_regions=21)
    model = RubenModel(sigma=0.3)
    model.cost["likelihood"] = QuantisedLikelihood()
    fit = model(colour.round(), 30)
    assert fit.total[0, -1] < fit.total[0, 0]
    assert np.corrcoef(fit.pulse[0], blood)[0, 1] > 0.8


def test_the_exact_solver_follows_a_new_weight(colour):
    model = RubenModel()
    model.cost["markov"].weight = 2.0
    torch.testing.assert_close(model(colour, 30).pulse, RubenModel(markov=2.0)(colour, 30).pulse)


def test_a_term_without_a_value_and_a_short_input_are_errors(colour):
    with pytest.raises(NotImplementedError):
        Term()(None)
    with pytest.raises(UsageError, match="needs at least"):
        RubenModel()(colour[..., :40], 30)
