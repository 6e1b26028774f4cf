"""A bad stretch of a reference is never the truth, and a good one is never lost."""

import numpy as np
import pytest
from scipy import signal

from rppg_torch import simulate
from rppg_torch.datasets import Reference
from rppg_torch.datasets.references import quality
from rppg_torch.datasets.references.beat_lists import read_beats
from rppg_torch.datasets.synchronisation import better_offsets_s

HZ = 125
TIME_S = np.arange(80 * HZ) / HZ
TURNS = np.cumsum(1.25 + 0.1 * np.sin(1.4 * TIME_S) + 0.1 * np.sin(0.17 * TIME_S)) / HZ
BEATS_S = np.interp(np.arange(1, TURNS[-1]), TURNS, TIME_S)
WAVES = {
    "from_ppg": np.cos(2 * np.pi * TURNS) + 0.4 * np.cos(4 * np.pi * TURNS),
    "from_ecg": np.exp(-((((TURNS + 0.5) % 1 - 0.5) / 0.02) ** 2)) + 0.1 * np.sin(2 * np.pi * TURNS),
}
STARTS_S = np.arange(1.0, 69)
TRUE_BPM = 6 * (np.interp(STARTS_S + 10, TIME_S, TURNS) - np.interp(STARTS_S, TIME_S, TURNS))


def assert_only_spoilt(reference, start_s, end_s, cause):
    """Windows that hold the stretch have no rate, those well clear of it have, and no rate is wrong."""
    rates_bpm = reference.rate_between(STARTS_S, STARTS_S + 10)
    assert np.isnan(rates_bpm[(start_s + 1 < STARTS_S + 10) & (end_s - 1 > STARTS_S)]).all()
    assert np.isfinite(rates_bpm[(start_s - 4 > STARTS_S + 10) | (end_s + 4 < STARTS_S)]).all()
    assert np.nanmax(np.abs(rates_bpm - TRUE_BPM)) < 1.5
    assert reference.causes_between(STARTS_S, STARTS_S + 10)[cause]


@pytest.mark.parametrize("make", WAVES)
@pytest.mark.parametrize("size", [0.002, 0.3, 5])
@pytest.mark.parametrize(("start_s", "end_s"), [(30, 45), (20, 80)])
def test_a_sensor_off_the_skin(make, size, start_s, end_s):
    noise = size * np.random.default_rng(0).normal(size=len(TIME_S))
    values = np.where((start_s < TIME_S) & (end_s > TIME_S), noise, WAVES[make])
    assert_only_spoilt(getattr(Reference, make)(TIME_S, values), start_s, end_s, quality.NO_PULSE)


@pytest.mark.parametrize("make", WAVES)
@pytest.mark.parametrize("size", [20, -65535, 1e30])
def test_a_wild_sample(make, size):
    values = WAVES[make].copy()
    values[round(40.5 * HZ)] = size
    reference = getattr(Reference, make)(TIME_S, values)
    assert_only_spoilt(reference, 40.5, 40.5, quality.WILD_SAMPLE)
    assert not (np.abs(reference.ppg) > 2).any()


def between(first, past):
    return (BEATS_S[first:past] + BEATS_S[first + 1 : past + 1]) / 2


@pytest.mark.parametrize(
    ("beats_s", "first", "last", "cause"),
    [
        (np.delete(BEATS_S, 50), 49, 51, quality.MISSED_BEAT),
        (np.delete(BEATS_S, np.s_[41:66:2]), 40, 66, quality.MISSED_BEAT),
        (np.delete(BEATS_S, np.s_[41:66:3]), 40, 66, quality.MISSED_BEAT),
        (np.r_[BEATS_S, BEATS_S[50]], 50, 50, quality.EXTRA_BEAT),
        (np.r_[BEATS_S, between(50, 51)], 50, 51, quality.EXTRA_BEAT),
        (np.r_[BEATS_S, between(40, 65)], 40, 65, quality.EXTRA_BEAT),
        (np.r_[BEATS_S, BEATS_S[40:65] + 0.28], 40, 65, quality.EXTRA_BEAT),
    ],
)
def test_beats_left_out_or_counted_twice(beats_s, first, last, cause):
    assert_only_spoilt(Reference.from_beats(np.sort(beats_s)), BEATS_S[first], BEATS_S[last], cause)


def test_a_premature_beat_deep_breaths_and_recovery_from_exercise_are_real():
    premature_s = BEATS_S - 0.3 * (np.arange(len(BEATS_S)) == 50)
    breathing_s = np.cumsum(1 + 0.25 * np.sin(np.arange(80)))
    recovering_s = np.cumsum(np.linspace(0.33, 1, 100))
    assert not any(Reference.from_beats(one).faults for one in (premature_s, breathing_s, recovering_s))


def test_readings_that_leap_or_swing_are_no_rate():
    rates_bpm = np.interp(np.arange(80), STARTS_S + 5, TRUE_BPM)
    rates_bpm[40] *= 2
    found = Reference.from_rates(np.arange(80.0), rates_bpm).rate_between(STARTS_S, STARTS_S + 10)
    assert np.isnan(found[31:39]).all() and np.isfinite(np.delete(found, np.s_[27:42])).all()
    waveform = Reference.from_rates(TIME_S, 100 + 15 * WAVES["from_ppg"])
    assert np.isnan(waveform.rate_between(STARTS_S, STARTS_S + 10)).all()


def test_a_held_false_reading_is_no_rate_but_a_sprint_is():
    time_s = np.arange(80.0)
    held = Reference.from_rates(time_s, np.where(np.abs(time_s - 40) < 8, 127, 75))
    assert held.faults == ((32, 48, quality.NO_RATE),)
    assert not Reference.from_rates(time_s, 70 + 70 * np.exp(-(((time_s - 40) / 10) ** 2))).faults


def beats_of(pulse):
    smooth = signal.sosfiltfilt(signal.butter(2, (0.7, 2.5), "bandpass", fs=HZ, output="sos"), pulse)
    return TIME_S[signal.find_peaks(smooth, height=0)[0]]


@pytest.mark.parametrize("offset_s", [0, 0.3, 4, -17])
def test_an_offset_is_found_and_a_delay_of_the_pulse_is_none(offset_s):
    pulse = np.cos(2 * np.pi * TURNS) + np.random.default_rng(0).normal(0, 0.5, len(TIME_S))
    found_s = better_offsets_s(Reference(BEATS_S - offset_s), beats_of(pulse))
    assert found_s == ([pytest.approx(offset_s, abs=0.3)] if abs(offset_s) > 1 else [])


def test_noise_or_a_steady_heart_suggests_no_offset():
    noise = np.random.default_rng(0).normal(size=len(TIME_S))
    assert better_offsets_s(Reference(BEATS_S), beats_of(noise)) == []
    assert better_offsets_s(Reference(np.arange(5, 80, 0.8)), beats_of(np.cos(2.5 * np.pi * TIME_S))) == []


def test_clean_real_references_lose_nothing(data):
    signals = [(np.loadtxt(path)[0], 30) for path in data.glob("ubfc-rppg/*/ground_truth.txt")]
    signals += [(np.loadtxt(path, delimiter=",", skiprows=1)[:, 1], 30) for path in data.glob("foreheads/*")]
    clean = [path for path in data.glob("capnobase/*/ppg.csv") if path.parent.name != "0115"]  # it drops out
    signals += [(np.loadtxt(path, skiprows=1), 60) for path in clean]
    assert len(signals) == 34
    assert not any(Reference.from_ppg(np.arange(len(ppg)) / hz, ppg).faults for ppg, hz in signals)


def test_real_beats_that_were_counted_twice_are_found(data):
    faults = {
        path.parent.name: Reference.from_beats(read_beats(path).time_s).faults
        for path in data.glob("colour-traces/*/*.rr")
    }
    assert {name for name, found in faults.items() if found} == {"P2LC1", "P2LC3"}
    assert [fault.cause for fault in faults["P2LC1"]] == [quality.EXTRA_BEAT] * 3


@pytest.mark.parametrize("rate_bpm", [60, 85])
@pytest.mark.parametrize("rhythm", ["premature", "bigeminy"])
def test_a_reference_with_ectopic_beats_is_scored(rhythm, rate_bpm):
    truth = simulate.truth(simulate.Scene(rhythm=rhythm, rate_bpm=rate_bpm, duration_s=80, fps=HZ))
    true_bpm = [truth.rate_between(start_s, start_s + 10) for start_s in STARTS_S]
    for reference in (Reference.from_beats(truth.beats_s), Reference.from_ppg(truth.time_s, truth.pulse)):
        assert not reference.faults
        np.testing.assert_allclose(reference.rate_between(STARTS_S, STARTS_S + 10), true_bpm, atol=3)


def test_real_ectopic_beats_are_no_fault(data):
    for name in ("b229l", "t477l", "v640s"):
        assert not Reference.from_beats(
            np.loadtxt(data / f"rhythms/ectopic_{name}/beats.csv", skiprows=1)
        ).faults
