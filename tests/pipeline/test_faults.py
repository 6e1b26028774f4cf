"""Inputs that break other tools: slow and fast pulses, difficult skin and light, size, and no pulse."""

from dataclasses import replace

import cv2
import numpy as np
import pytest

import rppg_torch
from rppg_torch import simulate
from rppg_torch.simulate.scene import pulseless_scene

PULSES = {
    "42 bpm": {"rate_bpm": 42},
    "110 bpm": {"rate_bpm": 110},
    "170 bpm": {"rate_bpm": 170},
    "200 bpm": {"rate_bpm": 200},
    "strong second harmonic": {"rate_bpm": 48, "second_harmonic": 1.4},
    "ramp": {"rate_bpm": 60, "end_rate_bpm": 100, "duration_s": 30},
    "weak, with bursts": {"pulse_amplitude": 0.004, "burst": 0.08, "duration_s": 30},
    "dim": {"light": 0.25, "noise": 2},
    "dark skin": {"melanin": 0.7},
    "exposure steps": {"exposure_step": 0.1},
    "coloured light": {"light_colour": (1, 0.7, 0.4)},
    "monochrome": {"grey": True},
    "talking": {"talking": 1, "motion": 0.01},
    "10 fps": {"fps": 10},
    "120 fps": {"fps": 120, "duration_s": 8},
    "dropped frames": {"fps": 30, "dropped": 0.2, "jitter_ms": 4},
    "five seconds": {"duration_s": 5},
}


@pytest.mark.parametrize("name", PULSES)
def test_the_true_rate_is_reported(small, name):
    scene = small(**PULSES[name])
    truth, [face] = simulate.truth(scene), rppg_torch.fit(simulate.frames(scene)).faces
    for window in face.windows:
        assert window.rate_bpm == pytest.approx(truth.rate_between(window.start_s, window.end_s), abs=2)
        assert window.low_bpm < window.rate_bpm < window.high_bpm


@pytest.mark.parametrize("seed", range(54))
def test_no_clip_without_a_pulse_gets_a_rate(small, tmp_path, seed):
    _, scene = pulseless_scene(seed, small(duration_s=12 + seed % 5))
    simulate.write_clip(tmp_path / "clip.mkv", scene)
    [face] = rppg_torch.fit(tmp_path / "clip.mkv").faces
    assert face.rate_bpm is None
    assert all(window.rate_bpm is None and window.reason for window in face.windows)
    assert face.reason
    assert (face.beats_s, face.variability.sdnn_ms, face.breathing_per_min) == ([], None, None)


@pytest.mark.parametrize(
    ("settings", "advice"),
    [
        ({"flicker": 0.02}, "steady"),
        ({"light": 0.12, "noise": 0.5}, "more light"),
        ({"shake": 0.05}, "less motion"),
    ],
)
def test_the_reason_says_what_to_change(small, settings, advice):
    [face] = rppg_torch.fit(simulate.frames(small(pulse_amplitude=0, **settings))).faces
    assert advice in face.reason


@pytest.mark.parametrize("method", rppg_torch.methods.METHODS)
@pytest.mark.parametrize("level", [0, 130])
def test_constant_frames_give_no_number(method, level):
    frames = np.full((120, 48, 64, 3), level, np.uint8)
    [face] = rppg_torch.fit(frames, fps=15, roi=(8, 8, 40, 32), method=method, regions="grid").faces
    assert face.rate_bpm is None
    assert "never changes" in face.reason
    assert all(window.candidate_bpm is None for window in face.windows)


def test_a_colour_method_on_grey_video_says_so(small):
    traces = rppg_torch.extract(simulate.frames(small(grey=True)))
    if traces.colour.shape[1] == 3:
        assert "needs colour" in rppg_torch.fit(traces, method="pos").faces[0].reason
    with pytest.raises(rppg_torch.UsageError, match="needs colour"):
        rppg_torch.fit(rppg_torch.Traces.from_colour(traces.colour[:, :1], fps=15), method="pos")


def test_there_is_no_rate_while_the_face_is_away(small):
    [face] = rppg_torch.fit(simulate.frames(small(duration_s=30, away_s=(12, 17)))).faces
    rates_bpm = {window.start_s: window.rate_bpm for window in face.windows}
    assert [rates_bpm[start] for start in (0, 2, 18, 20)] == pytest.approx([72] * 4, abs=2)
    assert all(rates_bpm[start] is None for start in range(6, 14))
    away = (face.pulse.time_s > 12.2) & (face.pulse.time_s < 16.8)
    assert np.isnan(face.pulse.value[away]).all()
    assert not any(12.2 < beat_s < 16.8 for beat_s in face.beats_s)


def test_two_people_each_get_their_own_rate(small):
    left, right = small(rate_bpm=60, face_size=0.42), small(rate_bpm=96, face_size=0.55, seed=1)
    pairs = zip(simulate.frames(left), simulate.frames(right), strict=True)
    result = rppg_torch.fit(((np.hstack([a, b]), time_s) for (a, time_s), (b, _) in pairs), faces=2)
    assert [face.rate_bpm for face in result.faces] == pytest.approx([96, 60], abs=2)


def test_vitals_on_clean_video(small):
    scene = small(duration_s=40, fps=30, variability_ms=25, breathing_per_min=13, noise=0.7)
    truth, [face] = simulate.truth(scene), rppg_torch.fit(simulate.frames(scene)).faces
    beats_s = np.array(face.beats_s)
    matched_s = truth.beats_s[np.abs(beats_s[:, None] - truth.beats_s).argmin(1)]
    assert np.sqrt(np.mean((np.diff(beats_s) - np.diff(matched_s)) ** 2)) < 0.016
    assert face.variability.sdnn_ms == pytest.approx(1000 * np.diff(matched_s).std(), rel=0.2)
    assert face.variability.lf_hf is None
    assert face.breathing_per_min == pytest.approx(13, abs=1)


def test_a_noisy_pulse_gives_variability_within_its_interval_and_no_breathing(small):
    scene = small(duration_s=40, pulse_amplitude=0.002, noise=3, breathing_depth=0)
    [face] = rppg_torch.fit(simulate.frames(scene)).faces
    assert face.rate_bpm == pytest.approx(72, abs=2)
    low_ms, high_ms = face.variability.rmssd_interval_ms
    assert low_ms < 1000 * np.sqrt(np.mean(np.diff(simulate.truth(scene).beats_s, 2) ** 2)) < high_ms
    assert face.breathing_per_min is None
    assert face.breathing_reason


def test_a_rectangle_of_skin_alone_gives_its_pulse_and_not_a_lamp():
    random, wave = (
        np.random.default_rng(0),
        np.sin(2 * np.pi * 1.2 * np.arange(180) / 15)[:, None, None, None],
    )
    skin = np.array([0.7, 0.5, 0.4]) * random.uniform(0.7, 1.1, (4, 4, 3)).repeat(12, 0).repeat(12, 1)
    rates_bpm = [
        rppg_torch.fit(
            skin * (1 - 0.005 * np.array(colour) * wave) + random.normal(0, 0.004, (180, 48, 48, 3)),
            fps=15,
            roi=(0, 0, 48, 48),
        ).rate_bpm
        for colour in ([0.33, 0.77, 0.53], [1, 1, 1])
    ]
    assert rates_bpm == [pytest.approx(72, abs=1), None]


@pytest.mark.parametrize(
    ("lamp", "regions"), [({"flicker_colour": (0.43, 1, 0.69)}, "grid"), ({"grey": True}, "box")]
)
def test_the_rest_of_the_picture_gives_a_lamp_away(small, lamp, regions):
    scene = small(pulse_amplitude=0, flicker=0.005, **lamp)
    [face] = rppg_torch.fit(simulate.frames(scene), regions=regions).faces
    assert face.rate_bpm is None
    assert "steady" in face.reason


def test_a_pulse_that_fills_every_region_is_no_lamp_if_the_room_is_still(small):
    scene = small(pulse_amplitude=0, face_size=0.35)

    def frames():
        for rgb, time_s in simulate.frames(scene):
            frame, (height, width) = rgb / 255, rgb.shape[:2]
            head = frame[height // 5 : -height // 5, width // 2 - height // 4 : width // 2 + height // 4]
            head *= 1 - 0.005 * np.array([0.33, 0.77, 0.53]) * np.sin(2 * np.pi * 1.2 * time_s)
            yield frame, time_s

    traces = rppg_torch.extract(frames())
    assert rppg_torch.fit(traces).rate_bpm == pytest.approx(72, abs=1)
    assert rppg_torch.fit(replace(traces, surroundings=None)).rate_bpm is None


def test_a_clear_pulse_in_time_with_the_key_frames_is_still_a_pulse(small, tmp_path):
    scene = small(rate_bpm=60, variability_ms=0, breathing_depth=0, key_interval_s=1, pulse_amplitude=0.015)
    simulate.write_clip(tmp_path / "clip.mp4", scene)
    assert rppg_torch.fit(tmp_path / "clip.mp4").rate_bpm == pytest.approx(60, abs=1)


@pytest.mark.parametrize("size", [(1920, 1080), (3840, 2160)])
def test_large_frames_give_the_true_rate(small, size):
    scene = small(width=256, duration_s=8, fps=10)
    frames = ((cv2.resize(rgb, size), time_s) for rgb, time_s in simulate.frames(scene))
    assert rppg_torch.fit(frames).rate_bpm == pytest.approx(simulate.truth(scene).rate_bpm, abs=2)


def test_an_hour_is_followed_to_its_end():
    time_s = np.arange(3600 * 10) / 10
    pulse = np.cos(2 * np.pi * (time_s + time_s**2 / 14400))  # from 60 to 90 bpm
    colour = 120 - np.outer([0.2, 0.5, 0.3], pulse) + np.random.default_rng(0).normal(0, 0.1, (1, 3, 36000))
    windows = rppg_torch.fit(rppg_torch.Traces.from_colour(colour, fps=10)).faces[0].windows
    assert windows[-1].end_s == pytest.approx(3600)
    assert [w.rate_bpm for w in windows] == pytest.approx(
        [60 + (w.start_s + 5) / 120 for w in windows], abs=1
    )
