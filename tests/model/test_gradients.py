"""Gradients through the minimiser, against finite differences, and convergence with a user's term."""

from functools import partial

import pytest
import torch
from scipy import optimize
from torch import nn

from rppg_torch.model import ConvergenceWarning, JointModel, RubenModel, Term

pytestmark = pytest.mark.filterwarnings("error::rppg_torch.model.ConvergenceWarning")

FPS = 25
SGD = partial(torch.optim.SGD, lr=1e-3)


class Curvature(Term):
    """Not quadratic, and with a parameter besides its weight."""

    def __init__(self, weight=1.0):
        super().__init__(weight)
        self.knee = nn.Parameter(torch.tensor(0.5, dtype=torch.float64))

    def value(self, state):
        return (state.pulse.diff(n=2).square() + self.knee.square()).sqrt().sum(-1)


class Slope(Term):
    """Falls without end, and faster than the model's own terms rise."""

    def value(self, state):
        return -state.pulse.pow(4).sum(-1)


@pytest.fixture
def colour(skin):
    """Two unlike inputs."""
    clean = torch.stack([skin(rate, fps=FPS, duration_s=4, n_regions=3, seed=rate)[0] for rate in (66, 95)])
    return clean + 0.2 * randn_like(clean)


def randn_like(x):
    return torch.randn(x.shape, dtype=x.dtype, generator=torch.Generator().manual_seed(x.numel()))


def with_term(model):
    model.cost["curvature"] = Curvature()
    return model


def assert_gradients_are_finite_differences(model, colour, tensors):
    def loss():
        pulse = model(colour, FPS).pulse
        return (pulse * randn_like(pulse)).sum() + pulse.square().sum()

    for tensor, gradient in zip(tensors, torch.autograd.grad(loss(), tensors), strict=True):
        nudge, ends = 1e-4 * randn_like(tensor), []
        with torch.no_grad():
            for sign in (1, -2):
                tensor += sign * nudge
                ends.append(loss().item())
            tensor += nudge
        assert ends[0] != ends[1]
        assert (gradient * nudge).sum().item() == pytest.approx((ends[0] - ends[1]) / 2, rel=0.01)


@pytest.mark.parametrize(
    ("kind", "solver"),
    [(JointModel, solver) for solver in ("exact", "lbfgs", "adam", SGD)]
    + [(RubenModel, solver) for solver in ("exact", "gradient", "lbfgs", "adam", SGD)],
)
def test_the_gradient_reaches_a_users_term_through_any_solver(colour, kind, solver):
    model, colour = with_term(kind(solver=solver, iterations=None if solver == "exact" else 2)), colour[1]
    assert_gradients_are_finite_differences(model, colour, [model.cost["curvature"].knee])


@pytest.mark.parametrize("make", [JointModel, partial(RubenModel, sigma=0.3)])
def test_it_reaches_the_colours_and_every_hyperparameter(colour, make):
    model, colour = with_term(make()).learn().double(), colour[1].requires_grad_()
    tensors = [colour, *model.parameters()]
    assert len(tensors) == 2 + len(model.HYPERPARAMETERS)
    assert_gradients_are_finite_differences(model, colour, tensors)


@pytest.mark.parametrize("kind", [JointModel, RubenModel])
@pytest.mark.parametrize("options", [{"iterations": 60}, {"solver": "adam"}])
def test_it_passes_through_a_long_fit_of_the_models_own_cost(colour, kind, options):
    assert_gradients_are_finite_differences(kind(**options), colour, [colour.requires_grad_()])


@pytest.mark.parametrize("kind", [JointModel, RubenModel])
def test_float32_gives_the_gradient_of_float64(colour, kind):
    model = with_term(kind())
    single, double = (
        torch.autograd.grad(model(x, FPS).pulse.square().sum(), model.cost["curvature"].knee)[0]
        for x in (colour.float(), colour)
    )
    assert single.item() == pytest.approx(double.item(), rel=0.01)


@pytest.mark.parametrize(
    ("kind", "solver"), [(JointModel, "exact"), (JointModel, "adam"), (RubenModel, "gradient")]
)
def test_the_graph_does_not_grow_with_the_iterations(colour, kind, solver):
    def n_nodes(iterations):
        found, waiting = (
            set(),
            [with_term(kind(solver=solver, iterations=iterations))(colour, FPS).pulse.grad_fn],
        )
        while waiting:
            if (node := waiting.pop()) is not None and node not in found:
                found.add(node)
                waiting += [parent for parent, _ in node.next_functions]
        return len(found)

    colour = colour[0].float().requires_grad_()
    assert n_nodes(2) == n_nodes(20) > 100


@pytest.mark.parametrize("kind", [JointModel, RubenModel])
def test_a_fit_is_the_same_alone_in_a_batch_and_with_gradients(colour, kind):
    model = with_term(kind())
    together = model(colour, FPS)
    with torch.inference_mode():
        alone = torch.cat([model(x, FPS).pulse for x in colour])
    assert together.converged.tolist() == [True, True]
    assert (together.total.diff() <= 1e-9).all()
    torch.testing.assert_close(together.pulse, alone, atol=1e-5, rtol=0)


@pytest.mark.parametrize("kind", [JointModel, RubenModel])
def test_a_stiff_term_is_minimised_as_well_as_scipy_can(colour, kind):
    model = kind()
    model.cost["curvature"] = Curvature(weight=100.0).requires_grad_(False)
    fit = model(colour[0], FPS)
    steps = {name: torch.zeros_like(x, requires_grad=True) for name, x in fit.state.unknowns().items()}

    def cost(vector):
        nn.utils.vector_to_parameters(torch.tensor(vector), steps.values())
        total = model.cost(fit.state.moved(steps)).sum()
        return total.item(), nn.utils.parameters_to_vector(
            torch.autograd.grad(total, [*steps.values()])
        ).numpy()

    start = nn.utils.parameters_to_vector(steps.values()).detach().numpy()
    lowest = optimize.minimize(cost, start, jac=True, method="L-BFGS-B", options={"maxiter": 50}).fun
    assert fit.total[0, -1].item() == pytest.approx(lowest, abs=1e-4)
    assert fit.total[0, -1] < fit.total[0, 0] - 10


@pytest.mark.parametrize("kind", [JointModel, RubenModel])
def test_a_fit_says_when_it_has_not_converged(colour, kind):
    model = kind()
    model.cost["slope"] = Slope(weight=1e3)
    with pytest.warns(ConvergenceWarning, match="1 of 1 inputs.*bounded below"):
        assert not model(colour[0].float(), FPS).converged.any()

    hasty = kind(solver="adam", iterations=1)
    assert not hasty(colour, FPS).converged.any()
    with pytest.warns(ConvergenceWarning, match="Raise `iterations`"):
        hasty(colour.requires_grad_(), FPS)


@pytest.mark.parametrize("kind", [JointModel, RubenModel])
def test_an_input_that_was_never_seen_spoils_no_gradient(colour, kind):
    model, colour[1] = with_term(kind()), torch.nan
    both, first = (
        torch.autograd.grad(model(x, FPS).pulse.square().sum(), model.cost["curvature"].knee)[0]
        for x in (colour, colour[0])
    )
    assert both.item() == pytest.approx(first.item(), rel=1e-4)
