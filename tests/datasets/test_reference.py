import numpy as np
import pytest

from rppg_torch import InputError
from rppg_torch.datasets import Reference
from rppg_torch.datasets.references.detection import ecg_beats
from rppg_torch.datasets.references.series import ECG, PPG, read_series


def heart(first_bpm, last_bpm, fps, duration_s=60):
    """Times, the count of beats at each, and the beats, with breathing in the rate."""
    time_s = np.arange(duration_s * fps) / fps
    rate_hz = np.linspace(first_bpm, last_bpm, len(time_s)) / 60 * (1 + 0.05 * np.sin(1.5 * time_s))
    cycles = np.cumsum(rate_hz) / fps
    return time_s, cycles, np.interp(np.arange(1, cycles[-1]), cycles, time_s)


def assert_same_beats(found_s, true_s, tolerance_s):
    true_s = true_s[2:-2]
    found_s = found_s[(found_s > true_s[0] - 0.1) & (found_s < true_s[-1] + 0.1)]
    np.testing.assert_allclose(found_s, true_s, atol=tolerance_s)


@pytest.mark.parametrize(
    ("first_bpm", "last_bpm", "harmonic"),
    [(36, 36, 0.5), (42, 42, 1.5), (48, 52, 2.0), (75, 75, 0.4), (170, 60, 0.6), (200, 200, 0.2)],
)
@pytest.mark.parametrize("fps", [20, 256])
def test_ppg_beats_are_neither_halved_nor_doubled(first_bpm, last_bpm, harmonic, fps):
    time_s, cycles, beats_s = heart(first_bpm, last_bpm, fps)
    ppg = (np.cos(2 * np.pi * cycles) + harmonic * np.cos(4 * np.pi * cycles)) * np.linspace(
        1, 0.2, len(time_s)
    )
    ppg += 2 * np.sin(0.8 * time_s) + np.random.default_rng(0).normal(0, 0.02, len(time_s))
    assert_same_beats(Reference.from_ppg(time_s, ppg).beats_s, beats_s, 0.03)


@pytest.mark.parametrize("rate_bpm", [45, 170])
@pytest.mark.parametrize("polarity", [1, -1])
def test_r_waves_beside_tall_t_waves_hum_and_drift(rate_bpm, polarity):
    time_s, _, beats_s = heart(rate_bpm, rate_bpm, 256)
    since_s = time_s[:, None] - beats_s
    heights = np.where(np.arange(len(beats_s)) == 20, 0.35, 1)
    ecg = (heights * np.exp(-((since_s / 0.012) ** 2)) + 0.9 * np.exp(-(((since_s - 0.2) / 0.06) ** 2))).sum(
        1
    )
    ecg += 0.3 * np.sin(2 * np.pi * 50 * time_s) + 3 * np.sin(time_s)
    assert_same_beats(Reference.from_ecg(time_s, polarity * ecg).beats_s, beats_s, 0.005)


@pytest.mark.parametrize("fault", ["missing", "flat", "no samples"])
def test_a_window_that_meets_a_dropout_has_no_rate(fault):
    time_s = np.arange(0, 40, 0.02)
    ppg, lost = np.cos(2 * np.pi * 1.5 * time_s), (time_s > 20) & (time_s < 21.6)
    ppg[lost] = 0 if fault == "flat" else np.nan
    kept = ~lost | (fault != "no samples")
    starts_s = np.array([-5, 5, 15, 25, 35])
    rates = Reference.from_ppg(time_s[kept], ppg[kept]).rate_between(starts_s, starts_s + 10)
    np.testing.assert_allclose(rates, [np.nan, 90, np.nan, 90, np.nan], atol=0.3)


def test_the_rate_is_intervals_over_their_span():
    reference = Reference(np.array([0.5, 1.0, 2.0, 3.5, 7.0, 8.0]))
    np.testing.assert_allclose(reference.rate_between([0, 1, 0], [4, 3.5, 8]), [60, 48, np.nan])


def test_readings_are_averaged_and_fault_codes_are_not():
    rates_bpm = 60 + np.arange(30.0)
    rates_bpm[15] = 255
    found = Reference.from_rates(np.arange(30.0), rates_bpm).rate_between([0, 10, 40], [10, 20, 50])
    np.testing.assert_allclose(found, [65, np.nan, np.nan])


@pytest.mark.parametrize(
    ("time_s", "message"),
    [(np.arange(0, 9, 0.02), "flat"), (np.arange(0, 1, 0.02), "less than 3 s"), (np.arange(60.0), "too few")],
)
def test_an_unusable_signal_is_refused(time_s, message):
    with pytest.raises(InputError, match=message):
        Reference.from_ppg(time_s, np.ones_like(time_s))


@pytest.mark.parametrize("fps", [130, 1000])
def test_wide_ventricular_beats_are_found_and_tall_t_waves_are_not(fps):
    beats_s, is_wide = 0.5 + 0.8 * np.arange(30), np.arange(30) % 3 == 2
    beats_s[is_wide] -= 0.28
    since_s = np.arange(24 * fps)[:, None] / fps - beats_s

    def wave(height, after_s, width_s):
        return height * np.exp(-0.5 * ((since_s - after_s) / width_s) ** 2)

    narrow = wave(1, 0, 0.011) - wave(0.2, 0.03, 0.012) + wave(1.2, 0.24, 0.04)
    wide = wave(1.3, 0, 0.03) - wave(0.5, 0.07, 0.03)
    assert ecg_beats(np.where(is_wide, wide, narrow).sum(1), fps) == pytest.approx(beats_s, abs=0.02)


def test_a_real_ppg_and_ecg_agree(data):
    path = data / "contact-ppg/sample_vitals_1.csv"
    (times, ppg), (_, ecg) = (read_series(path, signal, rate_hz=30) for signal in (PPG, ECG))
    ppg, ecg = Reference.from_ppg(times.time_s, ppg), Reference.from_ecg(times.time_s, ecg)
    assert ppg.rate_between([0.5], [11.3]) == pytest.approx(ecg.rate_between([0.2], [11]), abs=0.5)


def test_artefacts_in_a_real_ppg_do_not_halve_its_rate(data):
    times, ppg = read_series(data / "contact-ppg/data3.csv", PPG)
    starts_s = np.arange(0, 670, 10)
    rates = Reference.from_ppg(times.time_s - times.time_s[0], ppg).rate_between(starts_s, starts_s + 10)
    assert 80 < np.nanmin(rates) < np.nanmax(rates) < 115
    assert np.isnan(rates).sum() <= 4  # the sensor falls to 0 at 169 s and 600 s
