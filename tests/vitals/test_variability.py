"""HRV from noisy beats: corrected for the noise, with intervals that hold; and recordings that loop."""

import numpy as np
import pytest

import rppg_torch
from rppg_torch import Traces
from rppg_torch.simulate.physiology import beat_by_beat
from rppg_torch.vitals import measure_variability, reasons
from rppg_torch.vitals.beats import BeatList
from rppg_torch.vitals.loops import loop_s
from rppg_torch.vitals.variability import estimate_variability


def breathing_beats(seed, duration_s=60):
    """Sinus arrhythmia, a Mayer wave and some jitter, each of a random size."""
    random = np.random.default_rng(seed)
    period_s, swings_s = random.uniform(0.7, 1.0), random.uniform(0.01, 0.05, 2)
    time_s = np.arange(-3, duration_s + 3, period_s)
    waves = np.sin(2 * np.pi * np.outer(time_s, [random.uniform(0.18, 0.35), 0.09]) + random.uniform(0, 6, 2))
    return (period_s + waves @ swings_s + random.normal(0, 0.008, len(time_s))).cumsum() - 3


def measured(beats_s, sd_s, seed=0, irregular_log_odds=-10):
    """As if each were measured with that error, and its smoothed time were a mean of five."""
    noisy_s = beats_s + np.random.default_rng([seed, 1]).normal(0, sd_s, len(beats_s))
    due_s = np.convolve(noisy_s, [1 / 5] * 5, "valid")
    ones = np.ones_like(due_s)
    log_odds = irregular_log_odds * ones / len(ones)
    beats = BeatList(due_s, sd_s * ones, due_s, noisy_s[2:-2] - due_s, sd_s * ones, ones, ones, log_odds)
    return estimate_variability(beats, ones > 0), measure_variability(noisy_s[2:-2])


def test_noise_is_taken_out_and_the_intervals_hold():
    errors_ms, plain_errors_ms, holds = [], [], []
    for seed in range(40):
        beats_s = breathing_beats(seed)
        (found, plain), true = measured(beats_s, 0.018, seed), measure_variability(beats_s[2:-2])
        errors_ms.append(found.rmssd_ms - true.rmssd_ms)
        plain_errors_ms.append(plain.rmssd_ms - true.rmssd_ms)
        pairs = (found.sdnn_interval_ms, true.sdnn_ms), (found.rmssd_interval_ms, true.rmssd_ms)
        holds.append([low <= true_ms <= high for (low, high), true_ms in pairs])
    assert np.mean(plain_errors_ms) > 20
    assert abs(np.mean(errors_ms)) < 4
    assert (np.mean(holds, 0) >= 0.9).all()


def test_exact_beats_give_their_own_measures():
    beats_s = breathing_beats(0, 200)
    found, true = measured(beats_s, 1e-5)[0], measure_variability(beats_s[2:-2])
    for name in ("sdnn_ms", "rmssd_ms", "pnn50_percent", "lf_ms2", "hf_ms2", "lf_hf"):
        assert getattr(found, name) == pytest.approx(getattr(true, name), rel=0.02), name


def test_the_powers_and_pnn50_match_the_closed_forms():
    beats_s = [0.0]
    while beats_s[-1] < 300:
        beats_s.append(
            beats_s[-1] + 0.8 + np.sin(2 * np.pi * np.array([0.1, 0.25]) * beats_s[-1]) @ [0.04, 0.02]
        )
    found = measure_variability(np.array(beats_s))
    assert (found.lf_ms2, found.hf_ms2) == pytest.approx((40**2 / 2, 20**2 / 2), rel=0.08)
    # Of four successive differences, two are 60 ms and two are nothing.
    assert measure_variability(
        np.resize([0.8, 0.8, 0.86, 0.86], 202).cumsum()
    ).pnn50_percent == pytest.approx(50)


def test_an_interval_of_no_use_withholds_the_measures():
    found = measured(breathing_beats(1, 30), 0.15)[0]
    assert (found.sdnn_ms, found.rmssd_interval_ms, found.reason) == (None, None, reasons.BLURRED_BEATS)


@pytest.mark.parametrize("noise", [0.04, 0.3])
def test_the_beats_errors_are_as_large_as_they_say(lay, noise):
    scores, holds = [], []
    for seed in range(6):
        beats_s = breathing_beats(seed)
        traces = lay(beat_by_beat(np.arange(1800) / 30, beats_s), noise=noise, seed=seed)
        face = rppg_torch.fit(traces).faces[0]
        matched_s = beats_s[np.abs(np.array(face.beats_s)[:, None] - beats_s).argmin(1)]
        late_s = face.beats_s - matched_s
        scores.append((late_s - late_s.mean()) / face.beats_sd_s)
        low_ms, high_ms = face.variability.rmssd_interval_ms
        holds.append(low_ms <= measure_variability(matched_s).rmssd_ms <= high_ms)
    assert 0.6 < np.concatenate(scores).std() < 1.6
    assert all(holds)


@pytest.mark.parametrize("noise", [0.3, 0.45, 0.6, 0.8])
def test_noise_never_gives_an_irregular_heart_a_healthy_adults_variability(lay, noise):
    for seed in range(4):
        beats_s = (0.6 * np.random.default_rng(seed).lognormal(0, 0.17, 120)).cumsum() - 3
        traces = lay(beat_by_beat(np.arange(1800) / 30, beats_s), noise=noise, seed=seed)
        found = rppg_torch.fit(traces).faces[0].variability
        assert found.reason if found.rmssd_ms is None else found.rmssd_interval_ms[1] > 90


def test_the_interval_widens_with_the_noise_and_is_still_given(lay):
    pulse = beat_by_beat(np.arange(1800) / 30, breathing_beats(2))
    faces = [rppg_torch.fit(lay(pulse, noise=noise)).faces[0] for noise in (0.04, 0.2, 0.45)]
    assert (np.diff([np.ptp(face.variability.rmssd_interval_ms) for face in faces]) > 2).all()


def test_the_odds_for_an_irregular_rhythm_raise_the_interval_and_then_withhold_it():
    def found(log_odds, sd_s):
        return measured(breathing_beats(3), sd_s, irregular_log_odds=log_odds)[0]

    regular, unsure = found(-10, 0.012), found(0, 0.012)
    assert (unsure.rmssd_ms, unsure.rmssd_interval_ms[0]) == (regular.rmssd_ms, regular.rmssd_interval_ms[0])
    assert unsure.rmssd_interval_ms[1] > regular.rmssd_interval_ms[1] + 5
    assert found(-10, 0.03).rmssd_ms is not None
    assert found(0, 0.03).reason == reasons.MAY_BE_IRREGULAR


def test_the_intervals_hold_on_the_simulators_own_hearts(heart):
    for seed in range(4):
        traces, truth = heart("regular", variability_ms=40, duration_s=60, seed=seed)
        low_ms, high_ms = rppg_torch.fit(traces).faces[0].variability.rmssd_interval_ms
        assert low_ms < measure_variability(truth.beats_s).rmssd_ms < high_ms


@pytest.mark.parametrize(("length_s", "new_noise"), [(0.5, 0), (0.8, 0), (3, 0.01), (20, 0.01)])
def test_a_loop_is_named_and_gets_no_vitals(heart, length_s, new_noise):
    colour = heart("regular", rate_bpm=75)[0].colour[0, :, : round(30 * length_s)].numpy()
    looped = np.tile(colour, 60)[:, :1200]
    result = rppg_torch.fit(Traces.from_colour(np.random.default_rng(1).normal(looped, new_noise), fps=30))
    [face] = result.faces
    assert result.warnings == [reasons.LOOPS.format(length_s)]
    assert (face.variability.rmssd_ms, face.variability.reason) == (None, reasons.NO_LOOPED_VITALS)
    assert (face.breathing_per_min, face.breathing_reason) == (None, reasons.NO_LOOPED_VITALS)


def test_a_steady_pulse_a_codecs_pattern_and_a_frozen_picture_are_no_loop(lay):
    time_s = np.arange(1200) / 30
    steady = np.sin(2 * np.pi * time_s)
    pattern = np.resize([1.0, 0, 0.2, 0], 1200) / 4
    assert loop_s(lay(steady)) is None
    assert loop_s(lay(steady + pattern)) is None
    assert loop_s(lay(0 * steady, noise=0)) is None
