import numpy as np
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st

from rppg_torch import methods
from rppg_torch.model import JointModel, Term


def likeness(a, b):
    return np.corrcoef(a.detach().flatten(), b.detach().flatten())[0, 1]


@pytest.fixture
def noisy(skin):
    colour, blood = skin(n_regions=12)
    return colour + 0.5 * torch.randn(colour.shape, generator=torch.Generator().manual_seed(1)), blood


def test_every_block_step_lowers_the_stated_cost(noisy):
    fit = JointModel(searches=1, iterations=8)(noisy[0], 30)
    total = fit.total[0]
    assert (total.diff() < 0).all()
    torch.testing.assert_close(total[-1], JointModel().cost(fit.state)[0])


def test_the_estimate_is_a_minimum_that_autograd_cannot_improve(noisy):
    model = JointModel(iterations=300)
    state = model(noisy[0], 30).state
    steps = {name: torch.zeros_like(x, requires_grad=True) for name, x in state.unknowns().items()}
    model.cost(state.moved(steps)).backward()
    assert max(step.grad.abs().max() for step in steps.values()) < 1e-2


@pytest.mark.parametrize("noise", [0.0, 1.0, 2.0])
def test_the_default_fit_ends_at_its_minimum(noisy, noise):
    colour = noisy[0] + noise * torch.randn(noisy[0].shape, generator=torch.Generator().manual_seed(2))
    default, long = (JointModel(iterations=n)(colour.float(), 30) for n in (None, 200))
    assert long.converged.all()
    assert likeness(default.pulse, long.pulse) > 0.995


@pytest.mark.parametrize(
    ("solver", "iterations"), [("lbfgs", None), ("adam", None), ("lbfgs", 20), ("adam", 200)]
)
def test_an_optimiser_reaches_the_same_minimum(noisy, solver, iterations):
    exact = JointModel(iterations=30)(noisy[0], 30)
    other = JointModel(solver=solver, iterations=iterations)(noisy[0], 30)
    assert other.total[0, 0] == exact.total[0, 0]
    # At a fixed learning rate Adam keeps circling the minimum, well within one unit of log likelihood.
    assert abs(other.total[0, -1] - exact.total[0, -1]) < (1 if iterations == 200 else 0.01)
    assert likeness(other.pulse, exact.pulse) > 0.9999


class SilenceAtFirst(Term):
    def value(self, state):
        return state.pulse[:, : round(3 * state.fps)].square().sum(-1)


@pytest.mark.parametrize("mode", [torch.enable_grad, torch.no_grad, torch.inference_mode])
def test_an_extra_term_changes_the_answer(noisy, mode):
    model = JointModel()
    plain = model(noisy[0], 30).pulse[0]
    model.cost["silence"] = SilenceAtFirst(weight=20.0)
    with mode():
        fit = model(noisy[0], 30)
    assert fit.pulse[0, :80].std() < 0.2 * plain[:80].std()
    assert likeness(fit.pulse[0, 180:], plain[180:]) > 0.98
    assert fit.history["silence"][0, -1] < fit.history["silence"][0, 0] / 10


def test_the_exact_steps_follow_a_new_weight(noisy):
    model = JointModel()
    model.cost["rate"].weight = 1.0
    torch.testing.assert_close(model(noisy[0], 30).pulse, JointModel(wander_bpm=1.0)(noisy[0], 30).pulse)


def test_gradients_reach_the_input_and_the_hyperparameters(skin):
    colour = skin(fps=10, duration_s=3, n_regions=2)[0].requires_grad_()
    model = JointModel(searches=2, iterations=1)
    assert torch.autograd.gradcheck(lambda x: model(x, 10).pulse, colour, fast_mode=True, atol=1e-4)
    values = {name: torch.tensor(1.0, requires_grad=True) for name in methods.Joint.HYPERPARAMETERS}
    methods.create("joint", **values)(colour.detach().float(), 10).square().sum().backward()
    assert all(value.grad.isfinite() and value.grad != 0 for value in values.values())


@pytest.mark.parametrize(("n_regions", "channels"), [(1, slice(3)), (1, slice(1, 2)), (200, slice(3))])
def test_one_region_or_hundreds_in_colour_or_grey(skin, n_regions, channels):
    colour, blood = skin(n_regions=n_regions)
    fit = JointModel()(colour[:, channels].float(), 30)
    assert likeness(fit.pulse, blood) > 0.97
    assert fit.region_weights.sum() == pytest.approx(1)
    assert fit.motion_noise.shape[:3] == (1, *colour[:, channels].shape[:2])
    assert fit.state.rate_hz.median() == pytest.approx(1.2, abs=0.02)


def test_the_predictor_turns_at_the_rate(skin):
    fit = JointModel()(skin(90)[0], 30)
    turn = fit.predictor[0, 0, 60]
    assert torch.atan2(turn[1, 0], turn[0, 0]) * fit.state.fps / (2 * np.pi) == pytest.approx(1.5, abs=0.02)


def test_noisy_and_pulseless_regions_get_little_weight(skin):
    colour, blood = skin(n_regions=6, duration_s=30)
    noise = torch.randn(colour.shape, generator=torch.Generator().manual_seed(0))
    colour[0] += 10 * noise[0]
    colour[1] = 120 + 0.3 * noise[1]
    fit = JointModel()(colour + 0.3 * noise.flip(0), 30)
    assert fit.region_weights[0, :2].max() < 0.2 * fit.region_weights[0, 2:].min()
    assert likeness(fit.pulse, blood) > 0.95


def test_a_flickering_light_is_cancelled_by_its_colour(skin):
    colour, blood = skin(n_regions=1, duration_s=30)
    flicker = 1 + 0.02 * torch.sin(2 * np.pi * 1.7 * torch.arange(900) / 30)
    assert likeness(JointModel()(colour * flicker, 30).pulse, blood) > 0.9


def test_a_codec_pattern_is_removed_but_a_steady_pulse_is_not(skin):
    colour, blood = skin(75, n_regions=1, duration_s=30)  # 24 frames to a beat
    assert likeness(JointModel()(colour, 30).pulse, blood) > 0.99
    colour, blood = skin(70, n_regions=1, duration_s=30)
    sawtooth = 1 + 0.02 * torch.tensor([0.33, 0.77, 0.53])[:, None] * (torch.arange(900) % 15) / 15
    assert likeness(JointModel()(colour * sawtooth, 30).pulse, blood) > 0.95


def test_a_gap_is_silent_and_leaves_the_rest_alone(skin):
    colour, blood = skin(duration_s=20)
    colour[..., 250:400] = torch.nan
    colour[..., 400:] *= 0.7
    pulse = JointModel()(colour, 30).pulse[0]
    assert not pulse[250:400].any()
    assert min(likeness(pulse[:250], blood[:250]), likeness(pulse[400:], blood[400:])) > 0.97


@settings(max_examples=8)
@given(gain=st.floats(0.3, 1.1), order=st.permutations(range(4)))
def test_neither_the_gain_nor_the_order_of_regions_matters(skin, gain, order):
    colour, model = skin()[0], JointModel()
    pulse = model(colour, 30).pulse
    torch.testing.assert_close(model(colour[list(order)], 30).pulse, pulse, atol=1e-6, rtol=0)
    torch.testing.assert_close(
        model(gain * colour, 30).pulse, pulse, atol=0.04 * pulse.abs().max().item(), rtol=0
    )
