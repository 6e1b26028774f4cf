"""The models as ordinary torch modules."""

import copy
import pickle

import pytest
import torch
from torch import nn

from rppg_torch import UsageError, methods
from rppg_torch.model import Energy, JointModel, RubenModel, Term

CASES = [(methods.Joint, "coherence_s"), (methods.Ruben, "markov")]


@pytest.fixture
def colour(skin):
    return skin(fps=15, duration_s=5)[0].float()


@pytest.mark.parametrize(("kind", "name"), CASES)
@pytest.mark.parametrize("held", [float, torch.tensor, lambda x: nn.Parameter(torch.tensor(x))])
def test_a_new_value_takes_effect_in_the_model_and_not_in_its_copies(colour, kind, name, held):
    method = kind(**{name: held(3.0)})
    before, copies = method(colour, 15), [copy.deepcopy(method), pickle.loads(pickle.dumps(method))]
    setattr(method.model, name, 0.5)
    expected = kind(**{name: 0.5})(colour, 15)
    assert not torch.allclose(before, expected, atol=1e-3)
    torch.testing.assert_close(method(colour, 15), expected)
    for other in copies:
        torch.testing.assert_close(other(colour, 15), before)
        setattr(other.model, name, held(0.5))
        torch.testing.assert_close(other(colour, 15), expected)


@pytest.mark.parametrize(("kind", "name"), CASES)
def test_what_was_learnt_survives_state_dict_and_deepcopy(colour, kind, name):
    method, fresh = kind(), kind()
    method.model.learn(name), fresh.model.learn(name)
    optimiser, losses = torch.optim.Adam(method.parameters(), 0.3), []
    for _ in range(3):
        optimiser.zero_grad()
        losses.append(method(colour, 15).square().sum())
        losses[-1].backward()
        optimiser.step()
    assert losses[0] > losses[1] > losses[2]
    assert list(method.state_dict()) == [f"model.{name}.log"]
    fresh.load_state_dict(method.state_dict())
    rebuilt = kind(**{name: getattr(method.model, name).item()})
    for other in (fresh, copy.deepcopy(method), rebuilt):
        torch.testing.assert_close(other(colour, 15), method(colour, 15), atol=1e-4, rtol=0)


def test_tensors_and_parameters_follow_to():
    model = JointModel(coherence_s=torch.tensor(2.0), shrinkage=nn.Parameter(torch.tensor(3.0)))
    model.learn("wander_bpm").cost["mine"] = Energy(2.0).learn()
    model.to("meta", torch.float64)
    weights = [model.cost[name].weight for name in ("prediction", "noise", "rate", "mine")]
    assert all(weight.is_meta and weight.dtype == torch.float64 for weight in weights)
    assert len(model.state_dict()) == 4 and len(list(model.parameters())) == 3


def test_a_functional_call_passes_gradients_to_the_tensors_that_it_was_given(colour):
    method = methods.Joint()
    method.model.cost["mine"] = Energy(nn.Parameter(torch.tensor(1.0)))
    weight = torch.tensor(2.0, requires_grad=True)
    torch.func.functional_call(
        method, {"model.cost.mine.weight": weight}, (colour, 15)
    ).square().sum().backward()
    method.model.cost["mine"].weight = other = torch.tensor(2.0, requires_grad=True)
    method(colour, 15).square().sum().backward()
    assert weight.grad == other.grad < 0


@pytest.mark.parametrize("kind", [methods.Joint, methods.Ruben])
def test_a_method_that_was_cast_to_half_precision_still_fits(colour, kind):
    method = kind()
    method.model.learn()
    expected = method(colour.half(), 15)
    torch.testing.assert_close(
        method.half()(colour.half(), 15), expected, atol=0.01 * expected.max().item(), rtol=0
    )


def test_a_term_that_sums_over_the_batch_is_named(colour):
    class Total(Term):
        def value(self, state):
            return state.pulse.square().sum()

    model = JointModel()
    model.cost["total"] = Total()
    with pytest.raises(UsageError, match=r"'total' must give one value for each item.*it gave \(\)"):
        model(colour, 15)


def test_what_cannot_be_learnt_says_why():
    with pytest.raises(UsageError, match="Did you mean 'coherence_s'"):
        JointModel().learn("coherence")
    with pytest.raises(UsageError, match="sigma needs a positive value"):
        RubenModel().learn("sigma")
    assert len(list(RubenModel().learn().parameters())) == 3
