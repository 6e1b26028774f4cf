import json

import numpy as np
import pytest
from scipy import signal

from rppg_torch import UsageError
from rppg_torch.simulate import Scene, truth
from rppg_torch.simulate.scene import RHYTHMS

STEADY = {"variability_ms": 0, "breathing_depth": 0}


def strongest_per_min(values, fps):
    hz, power = signal.periodogram(values, fps, nfft=2**15)
    return 60 * hz[power.argmax()]


@pytest.mark.parametrize("rate_bpm", [42, 72, 200])
def test_beats_are_the_peaks_of_the_pulse(rate_bpm):
    known = truth(Scene(rate_bpm=rate_bpm, duration_s=60, fps=240, breathing_depth=0))
    peaks, _ = signal.find_peaks(known.pulse, height=0.15, distance=0.6 * 240 * 60 / rate_bpm)
    inner = known.beats_s[1:-1]
    assert np.abs(known.time_s[peaks] - inner[:, None]).min(1).max() < 0.01
    assert known.rate_bpm == pytest.approx(rate_bpm, rel=0.01)
    assert known.rate_between(0, 60) == pytest.approx(known.rate_bpm, rel=0.003)


def test_the_pulse_rises_faster_than_it_falls():
    slope = np.diff(truth(Scene(**STEADY)).pulse)
    assert slope.max() > -1.5 * slope.min()


def test_a_ramp_moves_the_rate():
    known = truth(Scene(rate_bpm=60, end_rate_bpm=100, duration_s=40, **STEADY))
    assert [known.rate_between(0, 10), known.rate_between(30, 40)] == pytest.approx([65, 95], abs=0.6)


def test_the_second_harmonic_can_outweigh_the_first():
    known = truth(Scene(rate_bpm=48, second_harmonic=1.3, **STEADY))
    assert strongest_per_min(known.pulse, 30) == pytest.approx(96, abs=0.5)
    assert known.rate_bpm == pytest.approx(48, abs=0.01)


def test_variability_is_the_spread_of_the_intervals():
    known = truth(Scene(duration_s=900, fps=1, variability_ms=40, breathing_depth=0))
    assert 1000 * np.diff(known.beats_s).std() == pytest.approx(40, rel=0.15)


def test_breathing_swings_the_rate_and_the_baseline():
    known = truth(Scene(duration_s=120, breathing_per_min=12, variability_ms=0))
    intervals_s = np.interp(known.time_s, known.beats_s[1:], np.diff(known.beats_s))
    baseline = signal.sosfiltfilt(signal.butter(4, 0.6, fs=30, output="sos"), known.pulse)
    for values in (known.breathing, intervals_s, baseline):
        assert strongest_per_min(values, 30) == pytest.approx(12, abs=0.5)


def test_jitter_and_loss_move_the_frames_but_not_the_heart():
    clean, rough = truth(Scene()), truth(Scene(jitter_ms=4, dropped=0.2))
    assert np.array_equal(clean.beats_s, rough.beats_s)
    assert len(rough.time_s) == pytest.approx(480, abs=30)
    assert (np.diff(rough.time_s) > 0).all()
    assert np.std(rough.time_s - np.round(rough.time_s * 30) / 30) == pytest.approx(0.004, rel=0.15)


def test_no_pulse_has_no_rate(tmp_path):
    truth(Scene(pulse_amplitude=0)).save(tmp_path / "truth.json")
    stored = json.loads((tmp_path / "truth.json").read_text())
    assert (stored["format"], stored["rate_bpm"], stored["beats_s"], any(stored["pulse"])) == (
        1,
        None,
        [],
        False,
    )


@pytest.mark.parametrize(
    "setting",
    [{"fps": 0}, {"melanin": 2}, {"noise": float("nan")}, {"width": 99.5}, {"light_colour": (1, -1, 1)}],
)
def test_a_setting_out_of_range_is_named(setting):
    with pytest.raises(UsageError, match=next(iter(setting))):
        Scene(**setting)


def test_each_rhythm_has_its_pattern_and_a_peak_at_every_beat():
    intervals_s = {}
    for rhythm in RHYTHMS[1:]:
        known = truth(Scene(rhythm=rhythm, rate_bpm=75, duration_s=60, fps=200, breathing_depth=0))
        intervals_s[rhythm] = np.diff(known.beats_s)
        peaks_s = known.time_s[signal.find_peaks(known.pulse, prominence=0.1)[0]]
        assert np.abs(known.beats_s[1:-1, None] - peaks_s).min(1).max() < 0.03
        assert known.rate_bpm == pytest.approx(72.3 if rhythm == "pause" else 75, abs=1)
    assert 5 <= (intervals_s["premature"] < 0.6).sum() <= 12
    assert (np.abs(np.diff(intervals_s["bigeminy"])) > 0.4).all()
    assert intervals_s["irregular"].std() > 0.15
    assert intervals_s["pause"].max() == pytest.approx(3)
    assert (intervals_s["swing"][2:] / intervals_s["swing"][:-2]).max() > 1.7


def test_an_unknown_rhythm_is_refused():
    with pytest.raises(UsageError, match="bigeminy"):
        Scene(rhythm="bigemini")
