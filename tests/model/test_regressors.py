"""What regressors, the head's motion and the room's light explain is not taken for the pulse."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal

import rppg_torch
from rppg_torch import Config, Traces, UsageError, methods
from rppg_torch.dsp.windows import mix_neighbours, neighbours_of, signal_of, spectra_of
from rppg_torch.estimator import Estimator, results_of
from rppg_torch.model import JointModel
from rppg_torch.vitals import reasons

TIME_S = np.arange(900) / 30
PULSE = np.sin(2 * np.pi * 71 / 60 * TIME_S + 0.6 * np.sin(1.3 * TIME_S))
STRIDE_TURNS = 113 / 60 * TIME_S + 0.2 * np.sin(0.4 * TIME_S)


def stride(lag_cycles=0.0):
    return np.sin(2 * np.pi * (STRIDE_TURNS - lag_cycles))


def noise(n_rows, seed=0):
    return np.random.default_rng(seed).normal(size=(n_rows, len(TIME_S)))


def skin(swing, n_regions=3, **beside):
    """All of the `swing` has the colour of blood, so no weighting of regions or channels can cancel it."""
    colour = np.c_[[150, 110, 90]] * (1 - np.c_[[0.43, 1, 0.69]] * swing)
    traces = Traces.from_colour(
        (colour + 0.1 * noise(3 * n_regions, 1).reshape(-1, 3, 900)).astype("f4"), fps=30
    )
    return replace(traces, **{name: torch.tensor(x).float() for name, x in beside.items()})


RUNNER = skin(1e-3 * PULSE + 6e-3 * stride(0.3))
ACCELERATION = np.stack([9.8 + 3 * stride(), stride(0.1), 0 * TIME_S]) + 0.05 * noise(3, 2)


def windows(traces, **options):
    return rppg_torch.fit(traces, **options).faces[0].windows


def rates(traces, name="rate_bpm", **options):
    return np.array([getattr(window, name) for window in windows(traces, **options)], dtype=float)


def head(y):
    return 2e-4 * noise(4, 3) + np.outer([0, 1, 0, 0], y)


@pytest.mark.parametrize("hop", [1, 3, 4])
def test_short_time_spectra_are_scipys_and_can_be_undone(hop):
    x = torch.tensor(noise(2)[None, :, :101])
    spectra = spectra_of(x, hop)
    expected = signal.stft(x.numpy(), window="hann", nperseg=4 * hop, noverlap=3 * hop)[2]
    np.testing.assert_allclose(spectra.permute(0, 3, 1, 2)[..., 1:21], 2 * expected[..., :20], atol=1e-12)
    torch.testing.assert_close(signal_of(spectra, hop, 101), x)


@pytest.mark.parametrize(("n_frames", "reach"), [(1, 2), (7, 3), (8, 3), (30, 4)])
def test_mixing_by_blocks_is_the_plain_sum(n_frames, reach):
    random = torch.Generator().manual_seed(0)
    spectra, weights = (torch.randn(2, n_frames, n, generator=random) for n in (5, 2 * reach + 1))
    expected = (neighbours_of(spectra, reach) * weights[..., None, :]).sum(-1)
    torch.testing.assert_close(mix_neighbours(weights, spectra), expected)


@pytest.mark.parametrize("method", ["joint", "green", "pos", "ruben"])
def test_an_accelerometer_uncovers_the_pulse(method):
    np.testing.assert_allclose(rates(RUNNER, "candidate_bpm", method=method), 113, atol=5)
    np.testing.assert_allclose(rates(RUNNER, method=method, regressors=ACCELERATION), 71, atol=2)


def test_neither_units_nor_order_nor_a_dead_signal_matter():
    expected = rates(RUNNER, regressors=ACCELERATION)
    changed = np.r_[ACCELERATION[::-1] * np.c_[[1e-9, -1, 1e7]] + np.c_[[0, 1e6, 0]], np.ones((1, 900))]
    np.testing.assert_allclose(rates(RUNNER, regressors=changed), expected, atol=1e-3)


@pytest.mark.parametrize("n_signals", [3, 9, 16])
def test_regressors_that_explain_nothing_cost_nothing(n_signals):
    traces = skin(5e-4 * PULSE)
    np.testing.assert_allclose(rates(traces, regressors=noise(n_signals, 7)), rates(traces), atol=0.1)
    assert np.isfinite(rates(traces)).all()


def test_a_heads_stride_is_not_the_pulse_even_in_the_colour_of_blood():
    np.testing.assert_allclose(
        rates(replace(RUNNER, motion=skin(PULSE, motion=head(0.03 * stride())).motion)), 71, atol=2
    )


@pytest.mark.parametrize(("swing_bpm", "period_s"), [(7, 20), (7, 10), (14, 8)])
def test_nor_is_a_stride_whose_rate_swings(swing_bpm, period_s):
    angle = 2 * np.pi * np.cumsum(120 + swing_bpm * np.sin(2 * np.pi * TIME_S / period_s)) / 60 / 30
    traces = skin(1e-3 * PULSE + 4e-3 * np.sin(angle - 2), motion=head(0.03 * np.sin(angle)))
    np.testing.assert_allclose(rates(traces), 71, atol=2)


@pytest.mark.parametrize("run", range(3))
def test_nor_is_a_real_runners_stride(data, run):
    rows = np.genfromtxt(sorted(data.glob("treadmill/*"))[run] / "ppg.csv", delimiter=",", names=True)
    band = signal.butter(2, [0.5, 6], "band", fs=30, output="sos")
    step = signal.sosfiltfilt(band, signal.resample_poly(rows["acc_y"], 12, 25))[3000:3903]
    step /= step.std() * 2**0.5
    pulse = np.sin(2 * np.pi * 118 / 60 * TIME_S + 0.6 * np.sin(1.3 * TIME_S))  # between arm swing and step
    traces = skin(1e-3 * pulse + 4e-3 * step[:-3], motion=head(0.03 * step[3:]))
    np.testing.assert_allclose(rates(traces, "candidate_bpm"), 118, atol=3)


@pytest.mark.parametrize("depth", [2e-3, 2e-2, 1e-1])
def test_with_no_pulse_beneath_it_there_is_no_rate(depth):
    for beside in ({"motion": head(0.03 * stride())}, {"regressors": ACCELERATION}):
        found = windows(skin(depth * stride(0.3), **beside))
        assert all(window.rate_bpm is None for window in found)


def test_what_is_left_of_an_explained_rhythm_is_withheld_for_that_reason():
    swelling = 1 + 0.015 * noise(1)[0].cumsum()  # rougher than the regression can follow
    found = windows(skin(6e-3 * swelling * stride(0.3)), regressors=ACCELERATION)
    assert all(window.rate_bpm is None for window in found)
    assert reasons.EXPLAINED in {window.reason for window in found}


@pytest.mark.parametrize("stride_size", [0.0, 0.03])
def test_a_head_that_nods_with_the_pulse_does_not_cancel_it(stride_size):
    traces = skin(
        1e-3 * PULSE + stride_size / 10 * stride(0.3), motion=head(1.2e-3 * PULSE + stride_size * stride())
    )
    np.testing.assert_allclose(rates(traces), 71, atol=2)


def test_a_head_that_moves_with_no_rhythm_is_left_to_the_covariance():
    traces = skin(1e-3 * PULSE, motion=0.01 * noise(4, 5).cumsum(-1))
    np.testing.assert_allclose(rates(traces), rates(replace(traces, motion=None)), atol=0.02)


def test_the_room_explains_a_lamp_in_grey_video():
    lamp = 1 + 0.01 * stride()
    traces = skin(2e-3 * PULSE, surroundings=100 * lamp + 0.02 * noise(5, 4))
    traces = replace(traces, colour=traces.colour[:, 1:2] * torch.tensor(lamp).float())
    np.testing.assert_allclose(rates(replace(traces, surroundings=None), "candidate_bpm"), 113, atol=3)
    np.testing.assert_allclose(rates(traces, "candidate_bpm"), 71, atol=2)


def test_a_batch_may_mix_lengths_and_numbers_of_regressors():
    given = rppg_torch.extract(RUNNER, regressors=ACCELERATION)
    batch = [given, RUNNER, replace(given, regressors=given.regressors[:1]).segment(0, 17.3)]
    batch.append(skin(1e-3 * PULSE + 6e-3 * stride(), motion=head(0.03 * stride())).segment(2, 25))
    estimator = Estimator(Config())
    for traces, face in zip(batch, results_of(estimator, batch), strict=True):
        [alone] = results_of(estimator, [traces])
        for name, tolerance in (("candidate_bpm", 0.01), ("confidence", 2e-3)):
            found, expected = ([getattr(window, name) for window in one.windows] for one in (face, alone))
            np.testing.assert_allclose(found, expected, atol=tolerance)


@pytest.mark.parametrize("name", ["joint", "green"])
def test_methods_take_them_in_batches_and_pass_gradients(name):
    method, colour = methods.create(name), RUNNER.colour[..., :300].double()
    regressors = torch.tensor(np.stack([ACCELERATION, noise(3)])[..., :300], requires_grad=True)
    together = method(colour.expand(2, -1, -1, -1), 30, regressors=regressors)
    torch.testing.assert_close(together[0], method(colour, 30, regressors=regressors[0]))
    assert torch.autograd.gradcheck(
        lambda x: method(colour, 30, regressors=x), regressors[0], fast_mode=True, rtol=0.01
    )


def test_missing_values_spoil_no_gradient():
    regressors = torch.tensor(ACCELERATION).float()
    regressors[0, 100:130] = regressors[2] = torch.nan
    beside = {"regressors": regressors.requires_grad_(), "motion": torch.zeros(4, 900, requires_grad=True)}
    rate_bpm = JointModel()(RUNNER.colour, 30, **beside).rate_bpm([0, 20])
    rate_bpm.sum().backward()
    np.testing.assert_allclose(rate_bpm.detach(), 71, atol=2)
    assert all(x.grad.isfinite().all() for x in beside.values()) and regressors.grad.any()


def test_a_method_names_a_bad_shape():
    for regressors, cause in (
        (torch.zeros(900, 3), r"\(\.\.\., signal, time\) with the 900 samples"),
        (torch.zeros(2, 3, 900), "must broadcast"),
        (torch.zeros(17, 900), "limit of 16"),
        (ACCELERATION, "must be a tensor"),
    ):
        with pytest.raises(UsageError, match=cause):
            methods.Joint()(RUNNER.colour, 30, regressors=regressors)


def test_real_runners(data):
    """Wrist PPGs on a treadmill, against the ECG rates of Zhang, Pi and Liu (2015)."""
    errors = []
    for folder in sorted(data.glob("treadmill/*")):
        rows, truth = (
            np.genfromtxt(folder / name, delimiter=",", names=True) for name in ("ppg.csv", "rates.csv")
        )
        names = ("ppg", "ppg2", "acc_x", "acc_y", "acc_z")
        columns = signal.resample_poly([rows[name] for name in names], 12, 25, axis=1, padtype="line")
        pulse = (columns[:2] / columns[:2].std(1, keepdims=True)).mean(0)
        found = windows(Traces.from_colour(110 * (1 - 2e-3 * pulse[None]), fps=30), regressors=columns[2:])
        true_bpm = np.interp([window.start_s + 5 for window in found], truth["time_s"], truth["bpm"])
        errors.append(
            np.array([[one.candidate_bpm, one.rate_bpm] for one in found], float) - true_bpm[:, None]
        )
    candidates, reported = np.abs(np.concatenate(errors)).T
    assert (candidates <= 5).mean() >= 0.85
    assert (reported[np.isfinite(reported)] > 10).mean() <= 0.02
