"""The posterior over phase and rate, against sums over every path and against known phases."""

import itertools

import numpy as np
import pytest
import torch
from scipy import signal

from rppg_torch.model import Heart, forward_backward
from rppg_torch.model.likelihood import PulseShape
from rppg_torch.model.posterior import HiddenChain
from rppg_torch.model.prior import Grid, Prior
from rppg_torch.vitals import readers
from rppg_torch.vitals.readers.phase import infer_pulse

BAND = (40, 220)
TIME_S = np.arange(1200) / 30


def noise(size, seed=0):
    return np.random.default_rng(seed).normal(0, size, len(TIME_S))


def posterior_of(pulse):
    return infer_pulse(torch.tensor(pulse).float()[None], 30, BAND)


def read(pulse, starts_s, window_s=10.0):
    reader, starts_s = readers.create("phase"), torch.tensor(starts_s, dtype=torch.float64)
    return reader(torch.tensor(pulse), 30, start_s=starts_s, window_s=window_s).numpy()


def small_chain(n_steps):
    random = np.random.default_rng(n_steps)
    phase_moves = np.array([[np.roll(row, k) for k in range(3)] for row in random.dirichlet([1, 1, 1], 2)])
    return random.uniform(0.1, 1, (n_steps, 2, 3)), phase_moves, np.array([[0.7, 0.3], [0.4, 0.6]])


def marginals(likelihood, phase_moves, rate_moves):
    tensors = torch.tensor(likelihood)[None], torch.tensor(phase_moves), torch.tensor(rate_moves)
    (past, given_past), (future, given_future) = (
        forward_backward.forward(*tensors),
        forward_backward.backward(*tensors),
    )
    states = (past * torch.einsum("bsrq,rpq->bsrp", future, tensors[1]))[0]
    return states / states.sum((1, 2), keepdim=True), given_past.log().sum(), given_future.log().sum()


@pytest.mark.parametrize("n_steps", [1, 2, 4])
def test_the_chain_equals_a_sum_over_every_path(n_steps):
    likelihood, phase_moves, rate_moves = small_chain(n_steps)
    expected = np.zeros_like(likelihood)
    for path in itertools.product(itertools.product(range(2), range(3)), repeat=n_steps):
        rate, phase = np.array(path).T
        moves = phase_moves[rate[:-1], phase[:-1], phase[1:]] * rate_moves[rate[:-1], rate[1:]]
        expected[range(n_steps), rate, phase] += (
            likelihood[range(n_steps), rate, phase].prod() * moves.prod() / 6
        )
    states, *log_totals = marginals(likelihood, phase_moves, rate_moves)
    np.testing.assert_allclose(states, expected / expected[0].sum())
    np.testing.assert_allclose(log_totals, np.log(expected[0].sum()))


def test_chunks_leave_no_seam(monkeypatch):
    chunked = marginals(*small_chain(450))
    monkeypatch.setattr(forward_backward, "_CHUNK_STEPS", 450)
    for found, whole in zip(chunked, marginals(*small_chain(450)), strict=True):
        np.testing.assert_allclose(found, whole, atol=1e-8)


def test_the_prior_has_the_stated_spreads_and_no_lead():
    heart, rate_hz = Heart(surges=0.0, jumps=0.0), Grid.of(torch.zeros(1, 1).double(), 10, BAND).rate_hz
    moves, gains = heart.phase_moves(rate_hz, 0.4)
    early = gains - 0.4 * rate_hz[:, None, None]
    np.testing.assert_allclose((moves * early).sum(-1), 0, atol=1e-4)
    np.testing.assert_allclose(
        (moves * early**2).sum(-1)[:, 0], heart.jitter_cycles**2 * 0.4 * rate_hz, rtol=0.01
    )
    variance = heart.rate_moves(rate_hz, 0.4)[20] @ (rate_hz / rate_hz[20]).log().square()
    assert variance == pytest.approx(heart.wander**2 * 0.4, rel=0.01)


def test_a_jump_has_the_stated_size_and_is_as_likely_back_as_forward():
    heart, rate_hz = Heart(jumps=1.0, jump_s=0.05), torch.tensor([1.25, 1.5], dtype=torch.float64)
    moves, gains = heart.phase_moves(rate_hz, 0.4)
    early = gains - 0.4 * rate_hz[:, None, None]
    np.testing.assert_allclose((moves * early).sum(-1), 0, atol=1e-3)
    np.testing.assert_allclose((moves * early.abs()).sum(-1)[:, 0], 0.05 * rate_hz, rtol=0.08)


def test_an_abrupt_half_cycle_leaves_the_count_in_doubt():
    turns = 2 * TIME_S + 0.5 * (TIME_S > 20)
    found = posterior_of(np.sin(2 * np.pi * turns) + noise(0.3))
    assert abs(found.slip.sum()) > 0.25
    np.testing.assert_allclose(read(np.sin(2 * np.pi * turns) + noise(0.3), [8, 22]), 120, atol=0.3)


def test_a_rate_that_swings_by_20_bpm_in_three_beats_is_followed():
    turns = np.cumsum(70 + 10 * np.sin(2 * np.pi * TIME_S / 5)) / 1800
    found = posterior_of(np.sin(2 * np.pi * turns) + noise(0.1)).sampled(30, 1200)[0][0].numpy()
    assert np.std((np.unwrap(found, period=2) - turns)[30:-30]) < 0.03


def test_a_weak_ramp_is_followed_past_a_strong_burst():
    rate_hz = 1 + TIME_S / 60
    pulse = np.cos(2 * np.pi * rate_hz.cumsum() / 30) + noise(1)
    pulse[600:660] += 20 * np.cos(2 * np.pi * 2.8 * TIME_S[:60])
    np.testing.assert_allclose(read(pulse, [0, 8, 16, 28]), [65, 73, 81, 93], atol=1.5)


@pytest.mark.parametrize("rate_bpm", [48, 60, 76, 100])
def test_a_strong_harmonic_is_not_the_rate_and_a_pure_tone_is_not_halved(rate_bpm):
    angle = 2 * np.pi * rate_bpm / 60 * TIME_S
    drift = np.cumsum(np.cumsum(noise(0.02, 1)))
    assert read(0.7 * np.sin(angle) + np.sin(2 * angle + 2) + drift + noise(0.1), [15]) == pytest.approx(
        rate_bpm, abs=1
    )
    for size in (0.001, 0.5):
        assert read(np.sin(2 * angle) + noise(size), [15]) == pytest.approx(2 * rate_bpm, abs=1)


@pytest.mark.parametrize("change_s", [0.1, 10])
def test_a_clean_pulse_with_harmonics_is_followed_through_a_fall_of_rate(change_s):
    rate_bpm = np.interp(TIME_S, [15, 15 + change_s], [120, 80])
    angle = 2 * np.pi * rate_bpm.cumsum() / 1800
    pulse = np.sin(angle) + 0.5 * np.sin(2 * angle) + 0.25 * np.sin(3 * angle) + noise(0.02)
    means_bpm = [rate_bpm[30 * start : 30 * start + 300].mean() for start in range(30)]
    np.testing.assert_allclose(read(pulse, range(30)), means_bpm, atol=2)


def test_a_band_pass_makes_no_rhythm_of_the_noise_that_it_leaves():
    band = signal.butter(4, np.divide(BAND, 60), "band", fs=30, output="sos")
    pulses = [
        0.4 * np.sin(2 * np.pi * 1.7 * TIME_S) + noise(0.6, seed) + np.cumsum(noise(0.25, 9 + seed))
        for seed in range(5)
    ]
    np.testing.assert_allclose(read(signal.sosfiltfilt(band, pulses).copy(), [15]), 102, atol=2)


def test_a_fade_that_hides_half_a_cycle_leaves_even_odds_of_a_slip():
    def faded(shift):
        return np.sin(2 * np.pi * (1.25 * TIME_S + shift * (TIME_S > 20))) * (abs(TIME_S - 20) > 1.5) + noise(
            0.3
        )

    steady, shifted = posterior_of(faded(0)), posterior_of(faded(0.5))
    assert abs(steady.slip.sum()) < 0.05
    assert abs(shifted.slip.sum()) == pytest.approx(0.5, abs=0.2)
    # Gaining a third of a cycle and losing a third are read alike: there is no lead.
    assert read(faded(0.33), [15]) - 75 == pytest.approx(75 - read(faded(-0.33), [15]), abs=0.5)


@pytest.mark.parametrize("sums", [0, 1, 2], ids=["white", "brown", "smooth"])
def test_noise_of_any_slope_gives_no_odds_for_a_pulse(sums):
    rows = np.array([noise(1, seed) for seed in range(16)])
    for _ in range(sums):
        rows = rows.cumsum(1)
    assert infer_pulse(torch.tensor(rows), 30, BAND).log_odds.sum(-1).max() < 7
    assert posterior_of(0.7 * np.sin(2 * np.pi * 1.2 * TIME_S) + noise(1)).log_odds.sum() > 50


def test_one_signals_evidence_and_expected_slope():
    wave = np.cos(2 * np.pi * 1.2 * np.arange(400) / 10 + 1)
    signals = torch.tensor(np.stack([wave, 0 * wave]) + noise(1)[:400]).float()
    ones = torch.ones(2, 400)
    chain = HiddenChain.of(signals, ones, ones, Prior.of(ones, 10, BAND, Heart()), PulseShape())
    slope, log_odds = chain.expected_slope()
    assert np.corrcoef(slope[0], wave)[0, 1] > 0.9
    for found in (log_odds.sum(-1), chain.posterior().log_evidence):
        assert found[1] < 3 and found[0] > 30
