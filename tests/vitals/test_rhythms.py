"""Hearts that are not regular: counted beat by beat, marked, and with no beat invented."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import signal

import rppg_torch
from rppg_torch import Config, Result, Stream, simulate
from rppg_torch.estimator import Estimator, results_of
from rppg_torch.model import Heart, JointModel, RateTerm
from rppg_torch.report import render_report
from rppg_torch.simulate.physiology import beat_by_beat
from rppg_torch.vitals import find_beats, measure_variability, reasons

TIME_S = np.arange(1200) / 30


def face_of(traces, **options):
    return rppg_torch.fit(traces, **options).faces[0]


def errors_bpm(face, truth, field="rate_bpm"):
    true_bpm = [truth.rate_between(window.start_s, window.end_s) for window in face.windows]
    return np.abs(np.array([getattr(window, field) for window in face.windows], float) - true_bpm)


def marked(face):
    return np.array([window.irregular for window in face.windows])


@pytest.mark.parametrize("fps", [15, 29.97, 60])
@pytest.mark.parametrize("rhythm", ["premature", "bigeminy", "irregular", "pause", "swing"])
def test_every_beat_is_found_and_no_other(heart, rhythm, fps):
    traces, truth = heart(rhythm, fps=fps)
    face = face_of(traces)
    errors = errors_bpm(face, truth)
    assert np.isfinite(errors).all()
    assert np.sort(errors)[-2] < 5  # a beat on the very edge of a window may fall on either side
    apart_s = np.abs(np.array(face.beats_s)[:, None] - truth.beats_s)
    assert apart_s.min(1).max() < 0.08
    is_due = (np.diff(truth.beats_s, prepend=0) > 0.42) & (truth.beats_s < 39)  # any sooner, it may be missed
    assert apart_s.min(0)[is_due].max() < 0.08


@pytest.mark.parametrize("rhythm", ["bigeminy", "irregular"])
def test_a_lasting_irregularity_is_marked_and_gets_no_variability(heart, rhythm):
    face = face_of(heart(rhythm)[0])
    assert marked(face).all()
    assert (face.variability.rmssd_ms, face.variability.reason) == (None, reasons.IRREGULAR_VARIABILITY)


def test_that_holds_however_much_of_the_recording_is_unseen(heart):
    traces = heart("irregular", duration_s=100)[0]
    face = face_of(replace(traces, valid=traces.valid & (traces.time_s < 45)))
    assert face.variability.reason == reasons.IRREGULAR_VARIABILITY


@pytest.mark.parametrize("early", [0.2, 0.27, 0.35])
def test_premature_beats_do_not_enter_the_variability(lay, early):
    beats_s = simulate.truth(simulate.Scene(duration_s=66)).beats_s - 3
    usual_ms = measure_variability(beats_s).rmssd_ms
    beats_s[10::12] -= early * 60 / 72
    assert measure_variability(beats_s).rmssd_ms == pytest.approx(usual_ms, rel=0.1)
    low_ms, high_ms = face_of(lay(beat_by_beat(np.arange(1800) / 30, beats_s))).variability.rmssd_interval_ms
    assert low_ms < usual_ms < high_ms


def test_a_pause_marks_only_its_own_windows_and_is_left_out_of_the_variability(heart):
    traces, truth = heart("pause")
    face, last = face_of(traces), np.diff(truth.beats_s).argmax()
    start_s, end_s = truth.beats_s[last : last + 2]
    starts_s = np.array([window.start_s for window in face.windows])
    assert marked(face)[(starts_s < start_s - 1) & (starts_s + 10 > end_s + 1)].all()
    assert not marked(face)[(starts_s > end_s + 2) | (starts_s + 10 < start_s - 2)].any()
    assert face.variability.n_left_out == 1
    assert max(face.variability.intervals_ms) < 1000


def test_an_early_beat_is_smaller_and_is_not_taken_for_a_breath(heart):
    traces, truth = heart("premature", duration_s=60)
    face = face_of(traces)
    is_early = np.diff(face.beats_s) < 0.8 * 60 / 72
    heights = np.array(face.beat_heights[1:])
    assert 4 <= is_early.sum() <= 10
    assert heights[is_early].mean() == pytest.approx(0.67, abs=0.08)
    assert face.variability.n_left_out == (is_early | np.r_[False, is_early[:-1]]).sum()
    assert face.breathing_per_min == pytest.approx(truth.breathing_per_min, abs=1)


def test_early_beats_that_recur_are_no_breathing(lay):
    intervals_s = np.resize([0.8, 0.8, 0.8, 0.8, 0.5, 1.1], 90) * np.random.default_rng(0).normal(1, 0.01, 90)
    face = face_of(lay(beat_by_beat(np.arange(1800) / 30, intervals_s.cumsum() - 3)))
    assert face.rate_bpm == pytest.approx(75, abs=1)
    assert face.breathing_per_min is None


@pytest.mark.parametrize("breaths_hz", [0.1, 0.18])
def test_deep_breathing_is_regular(lay, breaths_hz):
    intervals_s = 0.95 + 0.2 * np.sin(2 * np.pi * breaths_hz * 0.95 * np.arange(50))
    face = face_of(lay(beat_by_beat(TIME_S, intervals_s.cumsum() - 3)))
    assert not marked(face).any()
    assert face.variability.sdnn_ms == pytest.approx(200 / 2**0.5, rel=0.06)


@pytest.mark.parametrize("rate_bpm", [26, 30, 34])
def test_a_pulse_below_the_band_is_not_doubled(lay, rate_bpm):
    intervals_s = 60 / rate_bpm * np.random.default_rng(0).normal(1, 0.02, 30)
    traces = lay(beat_by_beat(TIME_S, intervals_s.cumsum() - 3))
    face = face_of(traces)
    assert (face.rate_bpm, face.reason) == (None, reasons.OUT_OF_BAND)
    assert [window.candidate_bpm for window in face.windows] == pytest.approx([rate_bpm] * 31, abs=2.5)
    assert not marked(face).any()
    assert face_of(traces, band=(20, 220)).rate_bpm == pytest.approx(rate_bpm, abs=1)


def test_a_count_in_doubt_is_withheld_for_the_rhythm(heart):
    traces, _ = heart("irregular", rate_bpm=100, noise=0.3)
    withheld = [window for window in face_of(traces).windows if window.irregular and window.rate_bpm is None]
    assert len(withheld) >= 3
    assert {window.reason for window in withheld} == {reasons.IRREGULAR}


def test_a_method_that_misreads_a_clear_irregular_pulse_is_blamed_itself(heart):
    assert face_of(heart("bigeminy")[0], method="ruben").reason == reasons.ELSEWHERE


def test_a_weak_pulse_falls_back_on_the_oscillator(heart):
    traces, _ = heart("premature", noise=1.0)
    alone = face_of(traces, method=rppg_torch.methods.Joint(heart=Heart(upsets=0)))
    assert face_of(traces).windows == alone.windows


def test_without_upsets_bigeminy_is_not_counted(heart):
    traces, truth = heart("bigeminy", rate_bpm=85)
    face = face_of(traces, config={"method_options": {"heart": {"upsets": 0}}})
    assert not marked(face).any()
    assert errors_bpm(face, truth, "candidate_bpm").min() > 30


@pytest.mark.parametrize("seed", range(6))
def test_noise_is_never_marked_whatever_its_spectrum_or_jolts(lay, seed):
    random = np.random.default_rng(seed)
    band = signal.butter(2, [1.0, 1.5 + seed / 3], "band", fs=30, output="sos")
    jolts = random.normal(size=1200) * (random.random(1200) < 0.05)
    for noise in (signal.sosfiltfilt(band, random.normal(size=1200)), signal.lfilter([1], [1, -0.9], jolts)):
        assert not marked(face_of(lay(noise / noise.std() / 3))).any()


def test_a_narrow_band_and_a_prior_on_the_rate_reach_the_single_beats(heart):
    class Slow(RateTerm):
        def value_at(self, rate_bpm, time_s):
            return 30.0 * (rate_bpm > 55)

    class Near(RateTerm):
        def value_at(self, rate_bpm, time_s):
            return 30.0 * ((rate_bpm - 85).abs() > 15)

    traces, method = heart("bigeminy", rate_bpm=85)[0], rppg_torch.methods.Joint()
    method.model.cost["slow"] = Slow()
    near = rppg_torch.methods.Joint()
    near.model.cost["near"] = Near()  # it rules out both of the intervals, but not their mean
    assert face_of(traces, method=near).rate_bpm == pytest.approx(85, abs=2)
    for face in (face_of(traces, method=method), face_of(traces, band=(35, 55))):
        assert [window.candidate_bpm for window in face.windows] == pytest.approx([42.5] * 31, abs=2)


def test_the_models_rate_is_the_commands_and_has_its_gradients(heart):
    traces = heart("irregular", duration_s=20, noise=0.15)[0]
    colour, model = traces.colour.double().requires_grad_(), JointModel().double()
    model.heart.free_spread = torch.tensor(0.33, dtype=torch.float64, requires_grad=True)
    rates_bpm = model(colour, 30).rate_bpm([0, 5, 10], 10)
    windows = face_of(traces, hop=5).windows
    assert all(window.irregular for window in windows)
    assert rates_bpm[0].tolist() == pytest.approx([window.candidate_bpm for window in windows], abs=0.02)
    tensors = colour, model.heart.free_spread
    for tensor, gradient in zip(tensors, torch.autograd.grad(rates_bpm.sum(), tensors), strict=True):
        nudge, ends = 1e-5 * torch.randn(tensor.shape, generator=torch.Generator().manual_seed(0)).sign(), []
        with torch.no_grad():
            for sign in (1, -2):
                tensor += sign * nudge
                ends.append(model(colour, 30).rate_bpm([0, 5, 10], 10).sum().item())
            tensor += nudge
        assert ends[0] != ends[1]
        assert (gradient * nudge).sum().item() == pytest.approx((ends[0] - ends[1]) / 2, rel=0.05)


@pytest.mark.parametrize("method", ["joint", "pos"])
def test_results_do_not_depend_on_the_batch(heart, method):
    batch = [
        heart("bigeminy", duration_s=12)[0],
        heart("irregular", duration_s=32, fps=29.9)[0],
        heart("pause", duration_s=47)[0],
        heart("regular", noise=1.0)[0],
    ]
    valid = batch[1].valid.clone()
    valid[:, 400:440] = False
    batch[1], estimator = replace(batch[1], valid=valid), Estimator(Config(method=method))
    for traces, face in zip(batch, results_of(estimator, batch), strict=True):
        [alone] = results_of(estimator, [traces])
        assert [vars(one) for one in face.windows] == [
            pytest.approx(vars(one), abs=0.02) for one in alone.windows
        ]
        np.testing.assert_allclose(face.beats_s, alone.beats_s, atol=1e-3)
        assert face.variability.rmssd_ms == pytest.approx(alone.variability.rmssd_ms, abs=0.1)


def test_a_contact_sensors_early_beats_are_found():
    truth = simulate.truth(simulate.Scene(rhythm="bigeminy", duration_s=30, fps=100))

    def inner(beats_s):
        return beats_s[(beats_s > 0.3) & (beats_s < 29.5)]

    np.testing.assert_allclose(inner(find_beats(truth.pulse, 100).numpy()), inner(truth.beats_s), atol=0.04)


def test_the_mark_reaches_the_files_the_report_and_the_command(heart, tmp_path, cli):
    heart("premature")[0].save(tmp_path / "traces.npz")
    run = cli("fit", tmp_path / "traces.npz", "--out", tmp_path / "out")
    result = Result.load(tmp_path / "out")
    n_marked = marked(result.faces[0]).sum()
    assert n_marked > 10
    assert f"Irregular in {n_marked} of 31 windows" in run.out
    header, *rows = (tmp_path / "out/rates.csv").read_text().splitlines()
    assert header.endswith("reason,face,format,irregular")
    assert sum(row.endswith(",True") for row in rows) == n_marked
    page = render_report(result)
    assert f"In {n_marked} of 31 windows the beats are unevenly spaced" in page
    assert '"interval_ms"' in page  # for the timeline
    assert result.faces[0].variability == face_of(tmp_path / "traces.npz").variability


def test_a_stream_marks_an_irregular_pulse_in_video():
    scene = simulate.Scene(
        rhythm="bigeminy", width=192, height=144, face_size=0.5, fps=15, duration_s=16, noise=0.7
    )
    stream = Stream()
    *_, reading = (stream.push(rgb, time_s) for rgb, time_s in simulate.frames(scene))
    assert reading.irregular
    assert reading.rate_bpm == pytest.approx(simulate.truth(scene).rate_between(6, 16), abs=5)


@pytest.mark.parametrize(
    ("name", "is_irregular"),
    [("irregular_a802s", True), ("irregular_b664s", True), ("regular_b228s", False), ("fast_v371l", False)],
)
def test_real_hearts(data, lay, name, is_irregular):
    ppg, pulses_s = (
        np.loadtxt(data / "rhythms" / name / file, skiprows=1, delimiter=",", usecols=-1)
        for file in ("ppg.csv", "pulses.csv")
    )
    face = face_of(lay(signal.resample_poly((ppg - ppg.mean()) / ppg.std() / 3, 12, 25)))
    assert marked(face).mean() == pytest.approx(float(is_irregular), abs=0.15)
    assert len(face.beats_s) == pytest.approx(len(pulses_s), rel=0.05)
