import numpy as np
import pytest
import torch
from scipy import signal

from rppg_torch import simulate
from rppg_torch.vitals import find_beats, measure_variability


def nearest(beats_s, reference_s):
    return reference_s[np.abs(beats_s[:, None] - reference_s).argmin(1)]


@pytest.mark.parametrize(("rate_bpm", "harmonic"), [(48, 1.4), (72, 0.35), (150, 0.35)])
def test_beats_are_timed_between_frames(rate_bpm, harmonic):
    truth = simulate.truth(simulate.Scene(duration_s=40, rate_bpm=rate_bpm, second_harmonic=harmonic))
    beats_s = find_beats(torch.tensor(truth.pulse), 30).numpy()[1:-1]
    matched_s = nearest(beats_s, truth.beats_s)
    assert len(set(matched_s)) == len(beats_s) >= rate_bpm * 40 / 60 - 3
    assert np.sqrt(np.mean((np.diff(beats_s) - np.diff(matched_s)) ** 2)) < 0.016


def test_contact_beats_agree_with_scipys_peaks(data):
    ppg = np.loadtxt(data / "contact-ppg/data.csv")  # 100 Hz, with a strong dicrotic wave
    peaks_s = signal.find_peaks(ppg, height=650, distance=50)[0] / 100
    beats_s = find_beats(ppg, 100).numpy()
    assert len(beats_s) == len(peaks_s) == 24
    assert np.sqrt(np.mean((np.diff(beats_s) - np.diff(peaks_s)) ** 2)) < 0.016


def test_contact_beats_agree_with_the_ecg(data):
    table = np.genfromtxt(data / "contact-ppg/sample_vitals_1.csv", delimiter=",", names=True)
    beats_s = find_beats(torch.tensor(table["ppg"]), 30).numpy()
    # At 30 samples a second the R waves are aliased, so the slow T waves are timed.
    slow = signal.sosfiltfilt(signal.butter(2, [0.8, 2], "band", fs=30, output="sos"), table["ecg"])
    t_waves_s = signal.find_peaks(slow, distance=18)[0] / 30
    matched_s = nearest(beats_s, t_waves_s)
    assert len(set(matched_s)) == len(beats_s) == 14
    assert np.diff(beats_s).mean() == pytest.approx(np.diff(matched_s).mean(), abs=0.005)


def modulated_beats(swing_s, swing_hz, duration_s):
    beats_s = [0.0]
    while beats_s[-1] < duration_s:
        beats_s.append(
            beats_s[-1] + 0.8 + np.dot(swing_s, np.sin(2 * np.pi * np.array(swing_hz) * beats_s[-1]))
        )
    return np.array(beats_s)


def test_variability_matches_the_closed_forms():
    found = measure_variability(modulated_beats([0.03], [0.25], 60))
    assert found.sdnn_ms == pytest.approx(30 / 2**0.5, rel=0.03)
    assert found.rmssd_ms == pytest.approx(30 * 2**0.5 * np.sin(np.pi * 0.25 * 0.8), rel=0.03)
    assert found.lf_hf is None
    assert "120 s" in found.reason
    assert measure_variability(modulated_beats([0.04, 0.02], [0.1, 0.25], 200)).lf_hf == pytest.approx(
        4, rel=0.1
    )


def test_a_missed_beat_is_left_out():
    beats_s = modulated_beats([0.03], [0.25], 60)
    whole, gapped = measure_variability(beats_s), measure_variability(np.delete(beats_s, 30))
    assert len(gapped.intervals_ms) == len(whole.intervals_ms) - 2
    assert gapped.rmssd_ms == pytest.approx(whole.rmssd_ms, rel=0.03)


@pytest.mark.parametrize("n_beats", [0, 1, 2, 20])
def test_too_few_beats_give_a_reason(n_beats):
    found = measure_variability(np.arange(n_beats) * 0.8)
    assert found.sdnn_ms is None
    assert "longer" in found.reason
