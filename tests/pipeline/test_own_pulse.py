"""`fit_pulse` and `fit --pulse`."""

import json

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import signal

from rppg_torch import InputError, Result, UsageError, fit_pulse, simulate, vitals

FPS = 30


def band_passed(x, band_hz=(0.7, 2.5), order=2, fps=FPS):
    return signal.sosfiltfilt(signal.butter(order, band_hz, "band", fs=fps, output="sos"), x)


def pulse_of(rate_bpm=72, fps=FPS, duration_s=40, **scene):
    truth = simulate.truth(simulate.Scene(rate_bpm=rate_bpm, fps=fps, duration_s=duration_s, **scene))
    return truth, truth.pulse / truth.pulse.std() + np.random.default_rng(0).normal(0, 0.1, len(truth.pulse))


def numbers_of(result):
    [face] = result.faces
    windows = [[one.rate_bpm, one.low_bpm, one.high_bpm, one.confidence] for one in face.windows]
    return np.r_[np.ravel(windows), face.beats_s, face.variability.rmssd_ms].astype(float)


@pytest.mark.parametrize("is_filtered", [False, True])
def test_a_pulse_gives_its_rate_beats_and_variability(is_filtered):
    truth, pulse = pulse_of()
    [face] = fit_pulse(band_passed(pulse) if is_filtered else pulse, FPS).faces
    for window in face.windows:
        assert window.rate_bpm == pytest.approx(truth.rate_between(window.start_s, window.end_s), abs=1)
        assert window.low_bpm < window.rate_bpm < window.high_bpm and window.confidence > 0.9
    inner_s = truth.beats_s[(truth.beats_s > 1) & (truth.beats_s < 39)]
    assert np.abs(inner_s[:, None] - face.beats_s).min(1).max() < 0.08
    assert face.variability.sdnn_ms == pytest.approx(1e3 * np.diff(inner_s).std(), rel=0.25)


def test_scale_offset_and_container_do_not_matter():
    pulse = pulse_of()[1]
    expected = numbers_of(fit_pulse(pulse, FPS))
    scaled = [(pulse + 100) * 10.0**power for power in (-200, -8, -4, 4, 8, 200)]
    for result in fit_pulse(np.array(scaled), FPS):
        assert numbers_of(result) == pytest.approx(expected, abs=0.01)
    for given in (
        torch.tensor(pulse, requires_grad=True).float(),
        pulse.tolist(),
        pd.Series(pulse),
        pulse[:, None],
    ):
        assert numbers_of(fit_pulse(given, FPS)) == pytest.approx(expected, abs=0.01)


def test_a_batch_of_any_lengths_and_frame_rates_gives_what_each_does_alone():
    pulses, rates = (
        [pulse_of(60, 25, 12)[1], pulse_of(110, 29.97, 30)[1], pulse_of(80, 200, 9)[1]],
        [25, 29.97, 200],
    )
    *found, short = fit_pulse([*pulses, pulses[0][:50]], [*rates, 25])
    assert [one.rate_bpm for one in found] == pytest.approx([60, 110, 80], abs=3)
    for one, pulse, fps in zip(found, pulses, rates, strict=True):
        assert numbers_of(one) == pytest.approx(numbers_of(fit_pulse(pulse, fps)), abs=0.02, nan_ok=True)
    assert short.rate_bpm is None and "too short" in short.faces[0].reason


def test_no_noise_gets_a_rate_or_beats_however_it_was_filtered():
    white = np.random.default_rng(2027).normal(size=(5, 30 * FPS))
    plain = np.concatenate([white, white.cumsum(1), np.diff(white, prepend=0), white**3])
    filters = [((0.7, 2.5), 2), ((0.75, 2.5), 1), ((0.6, 3.3), 4), ((0.9, 1.6), 3)]
    noises = np.concatenate([plain, *(band_passed(plain, *one) for one in filters)])
    faces = [result.faces[0] for result in fit_pulse(noises, FPS)]
    assert len(faces) == 100 and not any(face.rate_bpm or face.beats_s for face in faces)
    assert not any(len(vitals.find_beats(noise, FPS)) for noise in noises[20::10])


@pytest.mark.parametrize("filler", [np.nan, 0.0, 1023.0])
def test_a_gap_or_a_flat_stretch_has_no_rate_and_no_beats(filler):
    pulse = pulse_of()[1]
    pulse[15 * FPS : 22 * FPS] = filler
    [face] = fit_pulse(pulse, FPS).faces
    assert [bool(face.windows[start].rate_bpm) for start in (2, 13, 26)] == [True, False, True]
    assert "missing or flat" in face.windows[13].reason and not any(
        15 < time_s < 22 for time_s in face.beats_s
    )
    assert fit_pulse(np.full(600, filler), FPS).rate_bpm is None


def test_the_command_reads_a_column_and_writes_what_python_gives(cli, tmp_path):
    pulse, table = pulse_of(fps=100)[1], tmp_path / "sensor.csv"
    pd.DataFrame({"time_ms": 5000 + 10 * np.arange(len(pulse)), "x": -pulse, "y": pulse}).to_csv(
        table, index=False
    )
    run = cli("fit", table, "--pulse", "--column", "y", "--start", 5, "--out", tmp_path / "out", "--json")
    assert run.code == 0 and json.loads(run.out)["method"] == "pulse"
    stored = Result.load(tmp_path / "out/result.json")
    assert numbers_of(stored) == pytest.approx(numbers_of(fit_pulse(pulse, 100, start=5)), abs=0.02)
    page = (tmp_path / "out/report.html").read_text()
    assert "from a given blood volume pulse" in page and "was recovered with" not in page
    assert len(stored.faces[0].with_beats(remove=stored.faces[0].beats_s[3:4]).edits) == 1

    np.savetxt(table, np.random.default_rng(0).normal(size=900))
    assert cli("fit", table, "--pulse", "--fps", 30).code == 3
    assert "as `fps`" in cli("fit", table, "--pulse").err
    assert "--method does not apply" in cli("fit", table, "--pulse", "--method", "pos").err


@pytest.mark.parametrize(
    ("pulse", "fps", "cause"),
    [
        (np.ones(300), None, "Give fps"),
        (np.ones(300), 0, "fps must be a positive"),
        (np.ones(300), 5, "band"),
        (np.ones((300, 3)), 30, "Transpose"),
        (np.ones((2, 3, 300)), 30, r"got \(2, 3, 300\)"),
        (np.ones((2, 300)), [30, 30, 30], "fps must broadcast"),
        ([], 30, "with samples in it"),
        (["a"], 30, "array of numbers"),
        (np.ones(400_000), 8, "past the limit"),
    ],
)
def test_bad_input_says_why(pulse, fps, cause):
    with pytest.raises((UsageError, InputError), match=cause):
        fit_pulse(pulse, fps)
