"""There is one way from traces to a rate, and all of the cost feeds it."""

import copy
import warnings

import numpy as np
import pytest
import torch
from torch import nn

import rppg_torch
from rppg_torch import Config, Traces, UsageError, methods
from rppg_torch.estimator import Batches, Estimator, results_of
from rppg_torch.model import ConvergenceWarning, Heart, JointModel, Markov, RateTerm, RubenModel, Term
from rppg_torch.vitals import reasons

BLOOD = np.c_[[0.33, 0.77, 0.53]]


def recording(*rhythms, fps=30.0, duration_s=24, n_regions=4, noise=0.3, seed=0):
    """Each rhythm is a rate in bpm and a depth. Gains and colour are not those that the model expects."""
    random, time_s = np.random.default_rng(seed), np.arange(round(duration_s * fps)) / fps
    swing = sum(
        depth * np.sin(2 * np.pi * bpm / 60 * time_s + 0.5 * np.sin(time_s)) for bpm, depth in rhythms
    )
    loading = random.uniform(0.5, 1.5, (n_regions, 1, 1)) * BLOOD * random.normal(1, 0.1, (3, 1))
    colour = np.c_[[150, 110, 90]] * (1 - loading * swing) + random.normal(
        0, noise, (n_regions, 3, len(time_s))
    )
    return Traces.from_colour(colour.astype(np.float32), fps=fps)


CLEAR, WEAK, NOISE = recording((73, 3e-3)), recording((73, 6e-4), seed=1), recording((73, 0), seed=2)


class Zero(Term):
    def value(self, state):
        return 0 * state.pulse.sum(-1)


class Smooth(Term):
    def value(self, state):
        return state.pulse.diff(n=2).square().sum(-1)


class Pull(Term):
    def value(self, state):
        return (60 * state.rate_hz - 80).square().sum(-1) / state.fps


class Flat(RateTerm):
    def value_at(self, rate_bpm, time_s):
        return torch.full_like(rate_bpm, 7.0)


class Near(RateTerm):
    def __init__(self, centre_bpm, weight=1.0):
        super().__init__(weight)
        self.centre_bpm = nn.Parameter(torch.tensor(float(centre_bpm)))

    def value_at(self, rate_bpm, time_s):
        return ((rate_bpm - self.centre_bpm) / 10).square() / 2


class Given(RateTerm):
    def __init__(self, cost):
        super().__init__()
        self.value_at = cost


def joint(term=None, **options):
    method = methods.Joint(**options)
    if term is not None:
        method.model.cost["mine"] = term
    return method


def measured(traces, method=None, **options):
    return rppg_torch.fit(traces, method=method, **options).faces[0]


def column(face, name="candidate_bpm"):
    return np.array([getattr(window, name) for window in face.windows], dtype=float)


def assert_same(face, other):
    np.testing.assert_allclose(column(face), column(other), atol=0.02, rtol=0)
    np.testing.assert_allclose(column(face, "confidence"), column(other, "confidence"), atol=2e-3)
    np.testing.assert_allclose(face.beats_s, other.beats_s, atol=2e-3)


@pytest.fixture(scope="module")
def real_face(data):
    return rppg_torch.extract(data / "ubfc-rppg/subject20/vid.mp4", end=30)


@pytest.mark.parametrize("traces", [CLEAR, WEAK, NOISE], ids=["clear", "weak", "noise"])
@pytest.mark.parametrize("term", [Zero(), Smooth(0.0), Smooth(1e-7), Flat(), Near(120, 0.0), Near(120, 1e-9)])
def test_a_term_of_nothing_changes_nothing(traces, term):
    assert_same(measured(traces, joint(term)), measured(traces))


def test_nor_does_it_in_a_band_that_only_fit_was_given():
    assert_same(measured(WEAK, joint(Zero()), band=(50, 150)), measured(WEAK, band=(50, 150)))


def test_nor_on_real_recordings(data, real_face):
    faint = rppg_torch.extract(sorted(data.glob("colour-traces/*/*_nc_RGB.txt"))[-1], fps=30, end=60)
    for traces in (real_face, faint):
        assert_same(measured(traces, joint(Zero())), measured(traces))


class Faster(Term):
    """Draws the fundamental towards a steady 75 bpm."""

    def value(self, state):
        angle = 2 * torch.pi * 75 / 60 * torch.arange(state.pulse.shape[-1]) / state.fps - 1.5
        return (state.oscillators[:, 0] - torch.stack([angle.cos(), angle.sin()], -1)).square().sum((1, 2))


@pytest.mark.parametrize(("kind", "most"), [(Faster, 1.0), (lambda weight: Near(80, weight), 10.0)])
def test_the_rate_moves_smoothly_with_a_weight(kind, most):
    def rates(weight):
        with torch.no_grad():
            return joint(kind(weight)).model(**WEAK.inputs()).rate_bpm([0, 7, 14])[0].numpy()

    coarse, fine = (np.array([rates(weight) for weight in np.linspace(0, most, n)]) for n in (6, 31))
    assert coarse[-1].mean() > coarse[0].mean() + 1
    assert np.abs(np.diff(fine, axis=0)).max() < 0.5 * np.abs(np.diff(coarse, axis=0)).max()


def test_a_term_on_the_waveform_moves_the_rate_to_that_of_the_waveform():
    fit = joint(Faster(100.0)).model(**WEAK.inputs())
    np.testing.assert_allclose(fit.rate_bpm([2, 12], 10), 75, atol=0.5)
    assert 60 * (fit.posterior.probability @ fit.posterior.grid_hz).mean().item() == pytest.approx(
        75, abs=0.7
    )


@pytest.mark.parametrize("name", JointModel.HYPERPARAMETERS)
def test_every_hyperparameter_moves_the_rate(name):
    changed = joint(**{name: 10 * getattr(JointModel(), name)})
    assert np.abs(column(measured(CLEAR, changed)) - column(measured(CLEAR))).max() > 5e-3


@pytest.mark.parametrize("name", list(JointModel().cost))
def test_so_does_every_terms_weight(name):
    method = joint()
    method.model.cost[name].weight = 30 * method.model.cost[name].weight
    assert np.abs(column(measured(CLEAR, method)) - column(measured(CLEAR))).max() > 5e-3


def test_a_term_that_is_replaced_answers_as_one_that_is_reweighted():
    reweighted, replaced = joint(iterations=30), joint()  # both then end at their minimum
    reweighted.model.cost["markov"].weight = 5.0
    replaced.model.cost["markov"] = Markov(5.0)
    assert_same(measured(CLEAR, reweighted), measured(CLEAR, replaced))


@pytest.mark.parametrize("fps", [30.0, 29.6, 14.7])
@pytest.mark.parametrize("term", [None, Near(80), Smooth()])
def test_a_fits_rate_is_the_commands(fps, term):
    traces, method = recording((73, 8e-4), fps=fps, duration_s=21), joint(term)
    face = measured(traces, method, window=8)
    found = method.model(**traces.inputs()).rate_bpm(column(face, "start_s"), 8)
    np.testing.assert_allclose(
        found[0].detach(), column(face), atol=0.02 if isinstance(term, Smooth) else 2e-3
    )


def test_it_is_on_a_real_video_too_with_the_same_region_weights(real_face):
    face, fit = measured(real_face), JointModel()(**real_face.inputs())
    np.testing.assert_allclose(fit.rate_bpm(column(face, "start_s"), 10)[0], column(face), atol=2e-3)
    np.testing.assert_allclose(fit.region_weights[0], face.diagnostics.region_weights, atol=1e-4)


def test_a_window_with_no_data_has_no_rate_and_bad_windows_are_named():
    colour = CLEAR.colour.clone()
    colour[..., 300:] = torch.nan
    fit = JointModel()(torch.stack([colour, CLEAR.colour]), 30)
    assert fit.rate_bpm([0, 12, 40], 8).isnan().tolist() == [[False, True, True], [False, False, True]]
    assert fit.rate_bpm(0).shape == fit.rate_bpm([[0], [1]]).shape == (2, 1)
    with pytest.raises(UsageError, match=r"start_s must be \(window,\) or \(2, window\)"):
        fit.rate_bpm(torch.zeros(3, 1))
    with pytest.raises(UsageError, match="window_s must be a positive"):
        fit.rate_bpm(0, 0)


@pytest.mark.parametrize("has_terms", [False, True])
def test_the_rates_gradients_are_finite_differences(has_terms):
    model, colour = (
        JointModel().learn(),
        recording((73, 2e-3), duration_s=14).colour.double().requires_grad_(),
    )
    model.heart.learn()
    if has_terms:
        model.cost.update({"near": Near(78).learn(), "smooth": Smooth().learn()})
    tensors = {"colour": colour, **dict(model.double().named_parameters())}
    assert len(tensors) == 14 + 3 * has_terms

    def rate_bpm():
        return model(colour, 30).rate_bpm([0, 4], 10).sum()

    gradients, random = (
        torch.autograd.grad(rate_bpm(), list(tensors.values())),
        torch.Generator().manual_seed(0),
    )
    for (name, tensor), gradient in zip(tensors.items(), gradients, strict=True):
        nudge, ends = 1e-4 * torch.randn(tensor.shape, generator=random).sign(), []
        with torch.no_grad():
            for sign in (1, -2):
                tensor += sign * nudge
                ends.append(rate_bpm().item())
            tensor += nudge
        assert ends[0] != ends[1], name
        assert (gradient * nudge).sum().item() == pytest.approx((ends[0] - ends[1]) / 2, rel=0.05), name


@pytest.mark.parametrize("term", [None, Zero(), Pull(3.0), Near(75)])
def test_the_posterior_is_a_distribution_about_the_rate(term):
    fit = joint(term).model(**WEAK.inputs())
    posterior = fit.posterior
    assert posterior.probability.shape == (1, len(posterior.time_s), len(posterior.grid_hz))
    torch.testing.assert_close(posterior.probability.sum(-1), torch.ones(1, len(posterior.time_s)))
    mean_bpm = (posterior.probability @ posterior.grid_hz).mean().item() * 60
    assert mean_bpm == pytest.approx(fit.rate_bpm(0, 24).item(), abs=1)


def test_the_log_evidence_tells_a_pulse_from_noise_and_a_right_prior_from_a_wrong_one():
    def log_evidence(traces, term=None):
        return joint(term).model(**traces.inputs()).posterior.log_evidence.item()

    assert log_evidence(NOISE) < 3 < 10 < log_evidence(WEAK)
    assert log_evidence(WEAK, Flat()) == pytest.approx(log_evidence(WEAK), abs=1e-3)
    assert log_evidence(WEAK, Near(73)) > log_evidence(WEAK) > log_evidence(WEAK, Near(130))
    # Knowing the rate is worth no more than knowing which of the grid's 44 it is, and where it wandered.
    assert log_evidence(WEAK, Near(73)) < log_evidence(WEAK) + 8


@pytest.mark.parametrize("n_regions", [1, 4])
@pytest.mark.parametrize("strong", [3e-3, 4.5e-3])
def test_a_prior_chooses_a_distant_weaker_rhythm(strong, n_regions):
    traces = recording((67, 1.5e-3), (109, strong), n_regions=n_regions, noise=0.1)
    np.testing.assert_allclose(column(measured(traces)), 109, atol=1.5)
    for prior in (Near(70, 8.0), Given(lambda rate_bpm, time_s: torch.where(rate_bpm > 90, torch.inf, 0.0))):
        face = measured(traces, joint(prior))
        np.testing.assert_allclose(column(face), 67, atol=1.5)
        spectrum = np.abs(np.fft.rfft(face.pulse.value, 1800))  # a bin for each bpm
        assert spectrum.argmax() == pytest.approx(67, abs=2)


def test_a_mild_prior_against_a_clear_rhythm_does_not_halve_it():
    np.testing.assert_allclose(column(measured(recording((120, 3e-3)), joint(Near(60, 0.3)))), 120, atol=1.5)


def test_the_harmonic_of_a_rhythm_that_is_ruled_out_is_withheld():
    angle = 2 * np.pi * 66 / 60 * np.arange(720) / 30
    swing = BLOOD * (3e-3 * np.sin(angle) + 1e-3 * np.sin(2 * angle + 1))
    colour = np.c_[[150, 110, 90]] * (1 - swing) + np.random.default_rng(0).normal(0, 0.05, swing.shape)
    face = measured(Traces.from_colour(colour, fps=30), joint(Near(130)))
    np.testing.assert_allclose(column(face), 132, atol=2)
    assert face.reason == reasons.RULED_OUT


@pytest.mark.parametrize("name", ["prediction", "rate", "gain", "signature"])
def test_a_prior_that_is_deleted_gives_the_rate_of_a_weight_of_zero(name):
    deleted, zeroed = joint(), joint()
    del deleted.model.cost[name]
    zeroed.model.cost[name].weight = 0.0
    with warnings.catch_warnings(action="ignore", category=ConvergenceWarning):
        np.testing.assert_allclose(
            column(measured(CLEAR, deleted)), column(measured(CLEAR, zeroed)), atol=0.05
        )


def test_a_prior_is_no_evidence_for_a_pulse():
    assert measured(NOISE, joint(Near(73, 100.0))).rate_bpm is None


def test_a_prior_may_differ_by_moment_and_by_item():
    def cost(rate_bpm, time_s):
        wanted_bpm = torch.where(time_s < 12, torch.tensor([67, 109])[:, None, None], 109)
        return ((rate_bpm - wanted_bpm) / 5).square()

    colour = recording((67, 3e-3), (109, 3e-3)).colour
    fit = joint(Given(cost)).model(torch.stack([colour, colour]), 30)
    np.testing.assert_allclose(fit.rate_bpm([1, 14], 9), [[67, 109], [109, 109]], atol=1.5)


def test_a_prior_is_given_true_rates_and_times_in_a_batch_of_unlike_frame_rates():
    batch = [recording((73, 5e-4), fps=fps, seed=3) for fps in (14.6, 15.4)]
    estimator = Estimator(Config(), joint(Given(lambda rate_bpm, time_s: (rate_bpm - 100 - time_s).square())))
    for traces, face in zip(batch, results_of(estimator, batch), strict=True):
        np.testing.assert_allclose(column(face), column(results_of(estimator, [traces])[0]), atol=0.01)
        posterior = estimator.method.model(**traces.inputs()).posterior
        np.testing.assert_allclose(60 * posterior.rate_hz[0], 100 + posterior.time_s, atol=2.5)


def test_the_history_holds_a_rate_terms_mean_under_the_posterior():
    model = joint(Near(93, 0.01)).model
    fit = model(**CLEAR.inputs())
    assert fit.converged is None
    assert fit.history["mine"][0, -1].item() == pytest.approx(0.01 * 2 * 24, rel=0.05)
    torch.testing.assert_close(fit.total[:, -1], model.cost(fit.state), rtol=1e-4, atol=0)


def test_a_faulty_rate_term_is_named():
    for cost, cause in {
        lambda rate_bpm, time_s: torch.zeros(5): r"Given.value_at must return .* it returned \(5,\)",
        lambda rate_bpm, time_s: 1.0: "it returned float",
        lambda rate_bpm, time_s: (rate_bpm - 100).log(): "returned NaN",
        lambda rate_bpm, time_s: rate_bpm * torch.inf: "rules out every rate",
    }.items():
        with pytest.raises(UsageError, match=cause):
            measured(CLEAR, joint(Given(cost)))
    model = RubenModel()
    model.cost["near"] = Near(70)
    with pytest.raises(UsageError, match="only a JointModel"):
        model(CLEAR.colour, 30)


def test_the_region_weights_are_those_that_gave_the_rate():
    """Two regions have skin and no pulse. Only the adaptation can find that out before the rate is read."""
    traces = recording((73, 4e-3), duration_s=40, n_regions=6)
    colour = traces.colour.clone()
    colour[:2] = recording((73, 0), duration_s=40, n_regions=2, seed=5).colour
    held, free = (JointModel(gain_spread=spread)(colour, 30) for spread in (1e-3, 3.0))
    assert held.region_weights[0, :2].sum() > 0.25 > 0.2 > free.region_weights[0, :2].sum()
    assert free.posterior.log_evidence > held.posterior.log_evidence
    for options in ({"white_noise": 10.0}, {"iterations": 1}):  # these come after the weights
        assert torch.equal(
            JointModel(gain_spread=3.0, **options)(colour, 30).region_weights, free.region_weights
        )


def test_the_heart_can_be_set_replaced_and_given_in_a_config():
    class Metronome(Heart):
        def rate_moves(self, rate_hz, step_s):
            return torch.ones_like(rate_hz).diag_embed()

    by_attribute, usual = joint(), column(measured(WEAK))
    by_attribute.model.heart.jumps = 0.5
    changed = column(measured(WEAK, by_attribute))
    assert np.abs(changed - usual).max() > 0.05
    np.testing.assert_array_equal(column(measured(WEAK, joint(heart=Heart(jumps=0.5)))), changed)
    np.testing.assert_array_equal(
        column(measured(WEAK, config={"method_options": {"heart": {"jumps": 0.5}}})), changed
    )
    steady = joint(heart=Metronome()).model(**WEAK.inputs()).posterior.probability
    torch.testing.assert_close(steady, steady[:, :1].expand_as(steady), atol=1e-4, rtol=0)
    by_attribute.model.heart.jumps = 1.5
    with pytest.raises(UsageError, match="jumps must be from 0 to 1"):
        measured(WEAK, by_attribute)
    for heart, cause in (({"jump": 0.1}, "Did you mean 'jumps'"), ({"fades": 2}, "fades must be from 0 to")):
        with pytest.raises(UsageError, match=cause):
            methods.create("joint", heart=heart)


def test_the_heart_is_learnt_by_the_evidence_and_its_shares_stay_shares():
    traces = recording((73, 3e-3), n_regions=1)
    model = JointModel()
    assert not model.learn().heart.state_dict()  # or weights that a release stored would not load
    model.heart.learn()
    optimiser, evidence = torch.optim.Adam(model.heart.parameters(), 0.3), []
    for _ in range(4):
        optimiser.zero_grad()
        evidence.append(model(**traces.inputs()).posterior.log_evidence)
        (-evidence[-1]).sum().backward()
        optimiser.step()
    assert evidence[-1] > evidence[0] + 3
    assert 0 < model.heart.fades < 0.05 and 0 < model.heart.jumps < 0.06  # this pulse does neither
    torch.testing.assert_close(copy.deepcopy(model)(**traces.inputs()).pulse, model(**traces.inputs()).pulse)


def test_other_methods_share_only_the_default_models_inference():
    def confidence(first):
        shared = Batches(torch.zeros(()))
        results_of(Estimator(Config(), first), [WEAK], shared)
        return column(results_of(Estimator(Config(method="pos")), [WEAK], shared)[0], "confidence")

    alone = column(measured(WEAK, "pos"), "confidence")
    for first in (joint(), joint(Near(130)), joint(heart=Heart(fades=0.5)), joint(Pull())):
        np.testing.assert_array_equal(confidence(first), alone)
