"""Confidence, intervals, reasons and breathing, on traces whose faults are known."""

from dataclasses import replace

import numpy as np
import pytest
import torch
from scipy import ndimage, stats

import rppg_torch
from rppg_torch import Traces, simulate
from rppg_torch.model import JointModel
from rppg_torch.model.mixture import RateMixture
from rppg_torch.traces import Absence
from rppg_torch.vitals import reasons
from rppg_torch.vitals.breathing import breathing_per_min
from rppg_torch.vitals.confidence import calibration

BLOOD = np.c_[[0.33, 0.77, 0.53]]


def traces_of(pulse, noise, *, n_regions=1, seed=0):
    grain = np.random.default_rng(seed).normal(0, 1, (n_regions, 3, len(pulse))) * noise
    return Traces.from_colour(
        torch.tensor(np.c_[[150, 110, 90]] * (1 - BLOOD * pulse + grain)).float(), fps=30
    )


def windows_of(traces, **options):
    return rppg_torch.fit(traces, **options).faces[0].windows


def wave(duration_s, rate_bpm=72):
    return 2e-3 * np.sin(2 * np.pi * rate_bpm / 60 * np.arange(30 * duration_s) / 30)


def belief(weight, centre_bpm):
    return RateMixture(torch.tensor(weight), torch.tensor(centre_bpm), torch.full((len(weight),), 0.5))


def test_a_belief_agrees_with_scipy_and_reaches_a_likely_slip_or_harmonic():
    alone = belief([1.0], [70.0])
    np.testing.assert_allclose(alone.interval(220), stats.logistic(70, 0.5).interval(0.95), atol=0.03)
    assert alone.near(torch.tensor(74.0)) == pytest.approx(stats.logistic(70, 0.5).sf(69), abs=1e-4)
    for rival_bpm in (76.0, 140.0):
        assert belief([0.99, 0.01], [70.0, rival_bpm]).interval(220)[1] < 73
        assert belief([0.85, 0.15], [70.0, rival_bpm]).interval(220)[1] > rival_bpm


def test_confidence_is_local():
    traces = traces_of(wave(60) * (np.arange(1800) < 900), np.where(np.arange(1800) < 900, 1e-3, 1e-2))
    windows = windows_of(traces)
    assert min(window.confidence for window in windows[:20]) > 0.9
    assert not any(window.rate_bpm for window in windows[35:])


def test_confidence_is_that_of_the_candidate_whichever_method_gives_it():
    class Invents(torch.nn.Module):
        def forward(self, colour, fps):
            return torch.sin(2 * torch.pi * 1.6 * torch.arange(colour.shape[-1]) / fps).expand(
                len(colour), -1
            )

    for pulse, reason in ((wave(20), reasons.ELSEWHERE), (0 * wave(20), reasons.NO_PULSE)):
        for window in windows_of(traces_of(pulse, 1e-3), method=Invents()):
            assert window.candidate_bpm == pytest.approx(96, abs=1)
            assert (window.confidence < 0.05, window.reason) == (True, reason)


@pytest.mark.parametrize("n_regions", [1, 6])
def test_noise_as_large_as_a_pulse_gets_no_rate(n_regions):
    for seed in range(6):
        windows = windows_of(traces_of(0 * wave(60), 5e-3, n_regions=n_regions, seed=seed))
        assert {window.reason for window in windows} == {reasons.NO_PULSE}


def test_smoothed_noise_seldom_gets_a_rate_and_a_smoothed_pulse_does():
    def share_given(pulse):
        white, steps = np.random.default_rng(0).normal(0, 1, (2, 10, 1, 1800))
        greens = ndimage.uniform_filter1d(128 * (1 - pulse) + 0.3 * white + 0.1 * steps.cumsum(-1), 10)
        tables = (Traces.from_colour(torch.tensor(green).float(), fps=30) for green in greens)
        return np.mean([bool(window.rate_bpm) for table in tables for window in windows_of(table)])

    assert share_given(0 * wave(60)) < 0.06
    assert share_given(2 * wave(60)) > 0.9


def test_steps_of_exposure_cost_only_their_own_samples():
    traces = traces_of(wave(30), 2e-3, n_regions=4)
    stepped = replace(traces, colour=traces.colour * (1 - 0.08 * (torch.arange(900) // 130 % 2)))
    for plain, window in zip(windows_of(traces), windows_of(stepped), strict=True):
        assert window.rate_bpm == pytest.approx(plain.rate_bpm, abs=0.2)


@pytest.mark.parametrize("is_told", [False, True], ids=["found", "from the front end"])
def test_a_hand_over_some_regions_costs_only_their_samples(is_told):
    noise = np.full((12, 1, 900), 4e-3)
    for turn in range(4):  # every region is covered at some time, and no time is free of it
        noise[3 * turn : 3 * turn + 3, :, 225 * turn : 225 * (turn + 1)] = 0.1
    traces, precision = traces_of(wave(30), noise, n_regions=12), torch.tensor(noise[:, 0] ** -2.0)
    pulse = JointModel()(traces.colour, 30, precision=precision if is_told else None).pulse[0]
    assert np.corrcoef(pulse, wave(30))[0, 1] > 0.95


def test_a_frozen_picture_is_named():
    traces, absence = traces_of(wave(30), 1e-3), torch.zeros(900, dtype=torch.uint8)
    absence[600:] = Absence.FROZEN
    windows = windows_of(replace(traces, valid=(absence == 0)[None], absence=absence))
    assert all(window.rate_bpm for window in windows[:11])
    assert {window.reason for window in windows[14:]} == {reasons.FROZEN}


@pytest.mark.parametrize("digits", ["%.2f", "%.8f"])
@pytest.mark.parametrize("is_held", [True, False])
def test_a_table_whose_gap_was_filled_reads_as_one_with_the_gap(tmp_path, is_held, digits):
    filled, missing = (traces_of(wave(40), 1e-3).colour[0].T.numpy() for _ in range(2))
    filled[599:840] = np.linspace(filled[599], filled[599 if is_held else 839], 241)
    missing[600:840] = np.nan
    for name, rows in {"filled": filled, "missing": missing}.items():
        np.savetxt(tmp_path / f"{name}.csv", rows, digits, delimiter=",", header="r,g,b", comments="")
    result = rppg_torch.fit(tmp_path / "filled.csv", fps=30)
    windows = result.faces[0].windows
    assert [one.rate_bpm for one in windows] == [
        one.rate_bpm for one in windows_of(tmp_path / "missing.csv", fps=30)
    ]
    assert all(window.rate_bpm for window in windows[:11])
    assert windows[19].reason == reasons.FROZEN
    assert result.warnings == [
        "The colours were held or interpolated for 8.0 s, which was left out, first at 20.0 s."
    ]


def test_filled_rows_are_found_in_one_region_of_traces_and_across_missing_rows():
    colour = traces_of(wave(20), 1e-3, n_regions=2).colour
    colour[1, :, 300:] = colour[1, :, 299:300]
    colour[1, :, 310::20] = torch.nan
    traces = rppg_torch.extract(Traces.from_colour(colour, fps=30))
    assert traces.valid[0].all()
    assert traces.valid[1].tolist() == [True] * 300 + [False] * 300
    assert len(rppg_torch.extract(traces).warnings) == 1


@pytest.mark.parametrize(
    "colour",
    [
        traces_of(wave(30) / 2, 2e-4).colour.round(),
        traces_of(wave(30, 40) / 10 + np.linspace(0, 0.2, 900), 0).colour,
        traces_of(wave(30) / 4, 1e-4 + 1e-2 * (np.arange(900) > 850)).colour / 255,
        torch.full((3, 900), 100.0).index_fill(1, torch.tensor(450), torch.nan),
    ],
    ids=["coarse", "faint and noiseless", "from 0 to 1", "constant"],
)
def test_measured_colours_are_not_taken_for_filled_ones(colour):
    traces = Traces.from_colour(colour, fps=30)
    assert torch.equal(rppg_torch.extract(traces).valid, traces.valid)


def test_a_rhythm_of_harmonics_alone_is_withheld_as_such():
    windows = windows_of(traces_of(0.1 * wave(30, 55) + wave(30, 110) + 0.5 * wave(30, 165), 2e-3))
    assert {window.reason for window in windows} == {reasons.WEAK_FUNDAMENTAL}


@pytest.mark.parametrize(("rate_bpm", "band"), [(32, (40, 220)), (50, (80, 200))])
def test_the_harmonic_of_a_pulse_below_the_band_is_not_reported(rate_bpm, band):
    traces = traces_of(wave(30, rate_bpm) + 0.6 * wave(30, 2 * rate_bpm), 5e-4)
    assert {window.reason for window in windows_of(traces, band=band)} == {reasons.OUT_OF_BAND}
    assert [one.rate_bpm for one in windows_of(traces, band=(25, 200))] == pytest.approx(
        [rate_bpm] * 21, abs=1
    )


def test_a_background_that_never_changes_is_no_witness():
    lamp = 1 + 0.006 * torch.sin(2 * torch.pi * 1.5 * torch.arange(600) / 30)
    traces = traces_of(0 * wave(20), 1e-3, n_regions=16)
    traces = replace(traces, colour=traces.colour * lamp)
    alone, before_a_backdrop = (
        windows_of(replace(traces, surroundings=x)) for x in (None, torch.full((20, 600), 110.0))
    )
    assert [window.confidence for window in before_a_backdrop] == [window.confidence for window in alone]
    assert not any(window.rate_bpm for window in alone)


@pytest.mark.parametrize(("rate_bpm", "per_min"), [(55, 9), (72, 15), (140, 36)])
def test_breathing_is_read_from_the_pulse_alone_and_only_if_it_is_there(rate_bpm, per_min):
    scene = simulate.Scene(duration_s=60, rate_bpm=rate_bpm, breathing_per_min=per_min)
    found = [
        rppg_torch.fit(traces_of(7e-3 * simulate.truth(one).pulse, 3e-4)).faces[0].breathing_per_min
        for one in (scene, replace(scene, breathing_depth=0))
    ]
    assert found == [pytest.approx(per_min, abs=1), None]


@pytest.mark.parametrize("depth", [0, 1])
def test_a_head_that_sways_gives_no_breathing_and_hides_none(depth):
    truth = simulate.truth(simulate.Scene(duration_s=60, breathing_per_min=12, breathing_depth=depth))
    pose = 0.03 * np.sin(2 * np.pi * np.outer([0.13, 0.33, 0.4, 0.1], truth.time_s))
    shading = [0.1, 0.3, 0.05, 0] @ pose
    traces = replace(traces_of(7e-3 * truth.pulse + shading, 3e-4), motion=torch.tensor(pose).float())
    [face] = rppg_torch.fit(traces).faces
    assert face.rate_bpm == pytest.approx(72, abs=2)
    assert face.breathing_per_min == (pytest.approx(12, abs=1) if depth else None)


def breathing_of(per_min, baseline, odd_beats=0):
    """From two minutes of beats. `per_min` is a function of time, and `baseline` of the breath's angle."""
    random, beats_s = np.random.default_rng(0), np.arange(0, 120, 0.75)
    angle = 2 * np.pi * np.cumsum(per_min(beats_s[1:]) * 0.75 / 60)
    signals = np.stack([np.sin(angle), np.cos(angle), baseline(angle)]) + random.normal(
        0, 0.7, (3, len(angle))
    )
    signals[:2, random.choice(len(angle), odd_beats)] -= 20
    return breathing_per_min(beats_s, list(signals))


def test_breathing_may_drift():
    assert breathing_of(lambda time_s: 15 + 2.5 * np.sin(time_s / 12), np.sin) == pytest.approx(15, abs=1.5)


def test_neither_a_harmonic_nor_odd_beats_are_taken_for_breathing():
    found = breathing_of(
        lambda time_s: 12 + 0 * time_s, lambda angle: np.sin(angle) + 3 * np.sin(2 * angle), 4
    )
    assert found == pytest.approx(12, abs=1)


def test_noise_is_seldom_taken_for_breathing():
    random, beats_s = np.random.default_rng(1), np.arange(0, 60, 0.8)
    noises = random.normal(size=(200, 3, len(beats_s) - 1))
    noises[:, 2] = noises[:, 2].cumsum(-1)
    assert sum(breathing_per_min(beats_s, list(noise)) is not None for noise in noises) <= 10


@pytest.mark.parametrize(
    "name", ["subject_06", "subject_08", "subject_20"]
)  # no green; dim green; red clipped
def test_a_real_fingertip_lit_from_behind_gets_its_rate(data, name):
    beats_s = np.loadtxt(data / "welltory" / name / "beats.csv", skiprows=1)
    found_bpm = rppg_torch.fit(data / "welltory" / name / "colour.csv").rate_bpm
    assert found_bpm == pytest.approx(60 / np.diff(beats_s).mean(), abs=2)


@pytest.mark.parametrize("level", [(230, 30, 70), (200, 0, 0)])
def test_a_red_thing_under_a_flickering_lamp_gets_no_rate(level):
    flicker = 0.05 * np.sin(2 * np.pi * 1.3 * np.arange(900) / 30)
    colour = np.c_[list(level)] * np.random.default_rng(0).normal(1 + np.tile(flicker, (3, 1)), 1e-3)
    assert rppg_torch.fit(Traces.from_colour(colour.astype("f4"), fps=30)).rate_bpm is None


@pytest.mark.parametrize("depth", [(0, 0.01, 0), (0.01, 0, 0), (0, 0, 0.01), (0.01, 0.01, 0.01)])
def test_a_sinusoid_far_above_the_noise_is_never_blamed_on_noise(depth):
    swing = np.outer(depth, wave(20, 75) / 2e-3)
    colour = np.random.default_rng(0).normal(np.c_[[150, 110, 90]] * (1 - swing), 0.05)
    [face] = rppg_torch.fit(Traces.from_colour(colour.astype("f4"), fps=30)).faces
    assert face.rate_bpm == pytest.approx(75, abs=1) if face.rate_bpm else "noise" not in face.reason


def test_one_probability_decides_whether_a_rate_is_given():
    noise = np.geomspace(5e-4, 2e-2, 3600)
    windows = [one for seed in range(3) for one in windows_of(traces_of(wave(120), noise, seed=seed))]
    given, withheld = (
        [one.confidence for one in windows if bool(one.rate_bpm) == kind] for kind in (True, False)
    )
    assert max(withheld) < calibration()["least_confidence"] <= min(given)


def test_a_channel_that_is_dead_does_not_make_a_picture_that_never_changes():
    colour = np.c_[[200, 0, 0]] * np.random.default_rng(0).normal(1, 2e-3, (3, 600))
    assert rppg_torch.fit(Traces.from_colour(colour.astype("f4"), fps=30)).faces[0].reason == reasons.NO_PULSE


def test_a_face_that_is_gone_half_of_the_time_says_so_first():
    traces = traces_of(0 * wave(60), 2e-3)
    reason = rppg_torch.fit(replace(traces, valid=(torch.arange(1800) < 900)[None])).faces[0].reason
    assert reason.startswith(reasons.FACE_GONE) and reason.endswith(reasons.NO_PULSE)


@pytest.mark.parametrize("method", ["face-average", "kalman", "ica", "pca"])
def test_a_steady_pulse_is_read_though_a_neck_shows_it_in_the_background(method):
    pulse = 4.5 * (wave(25) + 0.3 * wave(25, 144))
    room = 100 * (
        1 - np.outer(np.full(20, 0.25), pulse) + np.random.default_rng(1).normal(0, 3e-3, (20, 750))
    )
    traces = replace(traces_of(pulse, 2e-4), surroundings=torch.tensor(room).float())
    assert rppg_torch.fit(traces, method=method).rate_bpm == pytest.approx(72, abs=2)
