import numpy as np
import pytest
import torch
from scipy import signal, stats

from rppg_torch.evaluation import waveforms
from rppg_torch.evaluation.metrics import accurate_time, rate_metrics
from rppg_torch.scoring import statistics

FPS = 30.0
TIME_S = np.arange(1800) / FPS


def sums_of(reference_bpm, estimate_bpm):
    sums = statistics.rate_sums(torch.tensor(reference_bpm), torch.tensor(estimate_bpm))
    return {name: value.item() for name, value in sums.items()}


def test_mape_gives_the_means_of_jiangs_table_1():
    reference = [75, 72, 73, 76, 86, 85, 115, 91, 60, 66, 68, 76, 75, 68, 69]
    ica = [74.6, 71.1, 71.1, 74.6, 70.2, 75.5, 49.2, 72.9, 79, 65.8, 67.6, 81.7, 72, 68.5, 114.1]
    kalman = [74.6, 71.1, 71.1, 74.6, 70.2, 75.5, 75.5, 96.5, 59.7, 65, 67.6, 81.7, 71.1, 67.6, 72]
    assert round(rate_metrics(reference, ica)["mape_percent"], 1) == 14.9
    assert round(rate_metrics(reference, kalman)["mape_percent"], 1) == 6.4


def test_sums_give_the_textbook_statistics():
    generator = np.random.default_rng(0)
    reference = generator.uniform(50, 150, 200)
    error = generator.normal(1, 4, 200)
    found = rate_metrics(reference, reference + error)
    expected = {
        "mae_bpm": np.abs(error).mean(),
        "rmse_bpm": np.sqrt(np.mean(error**2)),
        "within_5_bpm": np.mean(np.abs(error) <= 5),
        "pearson_r": stats.pearsonr(reference, reference + error)[0],
        "bias_bpm": error.mean(),
        "lower_limit_bpm": error.mean() - 1.96 * error.std(ddof=1),
        "upper_limit_bpm": error.mean() + 1.96 * error.std(ddof=1),
    }
    assert {name: found[name] for name in expected} == pytest.approx(expected)
    errors = statistics.standard_errors(sums_of(reference, reference + error))
    assert errors["mae_bpm"] == pytest.approx(stats.sem(np.abs(error), ddof=0))


def test_a_missing_estimate_is_50_bpm_off_and_a_missing_reference_is_left_out():
    found = rate_metrics([60, 60, np.nan], [62, np.nan, 200])
    assert (found["mae_bpm"], found["within_5_bpm"], found["estimated"]) == (26, 0.5, 0.5)
    assert np.isnan(found["pearson_r"]) and np.isnan(found["upper_limit_bpm"])
    assert np.isnan(rate_metrics([71.3] * 3, [70, 71, 72])["pearson_r"])


def test_time_within_tolerance_and_its_runs():
    assert accurate_time([60] * 8, [60, 61, 62, 70, np.nan, 59, 80, 80], hop_s=2) == (0.5, 4)
    assert accurate_time([60, 60], [70, 70]) == (0, 0)
    assert accurate_time([60, 60], [70, 70], tolerance_bpm=10) == (1, 2)


def test_the_bootstrap_draws_subjects_not_windows():
    errors = np.random.default_rng(0).uniform(0, 10, 40)
    subjects = [sums_of(np.full(100, 70.0), np.full(100, 70 + error)) for error in errors]
    expected = stats.bootstrap([errors], np.mean, method="percentile").confidence_interval
    assert statistics.bootstrap(subjects)["mae_bpm"] == pytest.approx(tuple(expected), abs=0.15)
    assert statistics.bootstrap(subjects[:1])["mae_bpm"] is None


def chirp(time_s):
    return np.sin(2 * np.pi * (1.3 * time_s + 0.004 * time_s**2))


@pytest.mark.parametrize("lag_s", [0, 0.25, -0.717])
def test_waveform_snr_ignores_gain_and_lag(lag_s):
    pulse = 7 * (chirp(TIME_S - lag_s) + 0.1 * np.sin(2 * np.pi * 2.1 * TIME_S))
    contact = np.where(TIME_S < 5, np.nan, 500 + chirp(TIME_S))
    assert waveforms.waveform_snr_db(pulse, contact, FPS) == pytest.approx(20, abs=1)


def test_gaps_in_the_pulse_lower_every_score():
    half, nothing = np.where(TIME_S < 30, chirp(TIME_S), np.nan), np.full(1800, np.nan)
    assert waveforms.waveform_snr_db(half, chirp(TIME_S), FPS) == pytest.approx(0, abs=0.3)
    assert waveforms.waveform_snr_db(nothing, chirp(TIME_S), FPS) == -20
    assert waveforms.spectral_snr_db(nothing, FPS, 80) == -20
    assert waveforms.macc(nothing, chirp(TIME_S)) == 0


def test_spectral_snr_and_macc_follow_their_definitions():
    contact = np.sin(2 * np.pi * 1.2 * TIME_S[:300])
    pulse = contact + np.random.default_rng(0).normal(0, 1, 300)
    hz, power = signal.periodogram(pulse, FPS, nfft=512)
    wanted = (abs(hz - 1.2) <= 0.1) | (abs(hz - 2.4) <= 0.1)
    ratio = power[wanted].sum() / power[~wanted & (hz >= 0.6) & (hz <= 3.3)].sum()
    assert waveforms.spectral_snr_db(pulse, FPS, 72) == pytest.approx(10 * np.log10(ratio))
    best = max(abs(np.corrcoef(pulse, np.roll(contact, shift))[0, 1]) for shift in range(300))
    assert waveforms.macc(pulse, contact) == pytest.approx(best)


def test_beat_errors_after_a_lag_of_most_of_a_beat():
    reference_s = np.cumsum(np.random.default_rng(0).uniform(0.7, 0.9, 50))
    beats_s = np.delete(reference_s - 0.6 + 0.005 * (-1) ** np.arange(50), [7, 8, 20, 30, 41])
    assert waveforms.beat_errors(beats_s, reference_s) == pytest.approx((10, 0.1))
    assert waveforms.beat_errors([], reference_s) == pytest.approx((np.nan, 1), nan_ok=True)
