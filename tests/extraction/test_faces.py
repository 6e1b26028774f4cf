"""Faces that come, go, turn, shrink and share the frame."""

import cv2
import numpy as np
import pytest
import torch

from rppg_torch import extract, extract_faces


def side_by_side(*clips):
    return [(np.hstack([rgb for rgb, _ in frames]), frames[0][1]) for frames in zip(*clips, strict=True)]


def seen_s(traces):
    return traces.time_s[traces.valid.any(0)].numpy()


@pytest.fixture(scope="module")
def stranger(film):
    """Someone else: the portrait mirrored, with a longer face, darker skin, glasses and another pulse."""
    frames = []
    for rgb, time_s in film(rate_bpm=120, melanin=0.5, seed=1):
        other = cv2.resize(rgb[10:-10, ::-1], (192, 144))
        for x in (81, 111):
            cv2.ellipse(other, (x, 68), (13, 10), 0, 0, 360, (20, 20, 20), 2, cv2.LINE_AA)
        frames.append((other, time_s))
    return frames


def test_black_first_frames(clip, rate_of):
    traces = extract([(rgb * (time_s >= 1), time_s) for rgb, time_s in clip])
    assert traces.start_s == 0
    assert 1 <= seen_s(traces)[0] <= 1.3
    assert traces.colour.isfinite().all()
    assert rate_of(traces) == pytest.approx(84, abs=2)


def test_a_face_leaves_and_returns_elsewhere(film, rate_of):
    here = film(duration_s=15, away_s=(5, 10), position=(0.3, 0.5))
    there = film(duration_s=15, away_s=(5, 10), position=(0.7, 0.55), face_size=0.38)
    [traces] = extract_faces(here[:110] + there[110:], faces=3).faces
    seen = seen_s(traces)
    assert seen[seen < 7].max() == pytest.approx(5, abs=0.1)
    assert 10 <= seen[seen > 7].min() <= 11
    assert rate_of(traces.segment(0, 5)) == pytest.approx(84, abs=3)
    assert rate_of(traces.segment(10, 15)) == pytest.approx(84, abs=3)


def test_a_face_that_slides_half_out_of_frame(film, rate_of):
    frames = film(duration_s=8, width=288)
    lefts = np.minimum(72 + 2 * np.arange(len(frames)), 144)
    traces = extract([(rgb[:, x : x + 144], t) for (rgb, t), x in zip(frames, lefts, strict=True)])
    by_column = traces.valid[:, -1].reshape(8, 8)
    assert not by_column[:, :3].any()
    assert by_column[:, 6:].all()
    assert rate_of(traces.segment(3)) == pytest.approx(84, abs=3)


@pytest.mark.parametrize("x", [0.0, 0.06])
def test_a_face_that_starts_half_out_of_frame(x, film, rate_of):
    traces = extract(film(position=(x, 0.5)))
    assert 0.3 < traces.valid.float().mean() < 0.8
    assert rate_of(traces) == pytest.approx(84, abs=2)


@pytest.mark.parametrize("degrees", [30, -30, 55])
def test_a_rolled_face(degrees, film, rate_of, clip):
    traces = extract(film(roll_deg=degrees))
    roll = traces.motion[2].mean() - extract(clip[:2]).motion[2].mean()
    assert abs(np.degrees(roll.item())) == pytest.approx(abs(degrees), abs=6)
    assert rate_of(traces) == pytest.approx(84, abs=2)


def test_a_face_40_pixels_wide(film, rate_of):
    traces = extract(film(width=640, height=480, face_size=40 / 480, duration_s=5))
    assert traces.valid.all()
    assert rate_of(traces) == pytest.approx(84, abs=2)


@pytest.mark.parametrize(
    "settings",
    [
        {"light": 0.15, "noise": 4, "melanin": 0.5},
        {"exposure_step": 0.4, "exposure_every_s": 1},
        {"flicker": 0.2},
        {"motion": 0.1, "talking": 1},
        {"shake": 0.1, "fps": 10},
    ],
    ids=str,
)
def test_hard_light_and_motion_never_break_the_track(settings, film):
    [traces] = extract_faces(film(**settings), faces=2).faces
    assert traces.valid.any(0).all()


def test_two_people_each_keep_their_own_pulse(film, rate_of):
    frames = side_by_side(film(face_size=0.35, rate_bpm=66), film(face_size=0.5, rate_bpm=110, seed=1))
    larger, smaller = extract_faces(frames, faces=2).faces
    assert (rate_of(larger), rate_of(smaller)) == pytest.approx((110, 66), abs=2)
    only = extract_faces(frames)
    assert torch.equal(only.faces[0].colour, larger.colour)
    assert "--faces 2" in only.warnings[0]


def test_a_twin_does_not_stand_in_for_a_face_that_left(film):
    frames = side_by_side(film(face_size=0.5, away_s=(3, 5)), film(face_size=0.4))
    seen = seen_s(extract(frames))
    assert not ((seen > 3.05) & (seen < 5)).any()
    assert seen[-1] > 5.8


def test_a_larger_face_that_comes_later_is_first(film, rate_of):
    late = film(duration_s=14, face_size=0.5, away_s=(0, 2), rate_bpm=110)
    assert rate_of(extract(side_by_side(late, film(duration_s=14, face_size=0.3)))) == pytest.approx(
        110, abs=2
    )


def test_a_cut_to_another_person_starts_another_face(clip, stranger):
    faces = extract_faces(clip[:45] + stranger[45:], faces=2).faces
    spans = sorted((seen_s(face)[0], seen_s(face)[-1]) for face in faces)
    assert np.array(spans) == pytest.approx(np.array([(0, 2.93), (3, 5.93)]), abs=0.05)


def test_real_people_are_told_apart_and_known_again(data):
    portraits = [cv2.imread(str(path))[..., ::-1] for path in sorted((data / "portraits").glob("*.jpg"))]
    small = [cv2.resize(portrait, (180, 220), interpolation=cv2.INTER_AREA) for portrait in portraits]
    frames = [np.roll(picture, shift, 1) for shift in (0, 25) for picture in small for _ in range(5)]
    faces = extract_faces(frames, fps=10, faces=12).faces
    assert len(faces) == len(portraits)
    for face in faces:
        turns = (seen_s(face) * 10).round() // 5
        assert len(set(turns)) == 2 and len(set(turns % len(portraits))) == 1


@pytest.mark.parametrize(
    ("name", "share_seen"),
    [
        ("dark.mp4", 1),
        ("dim.mp4", 1),
        ("WolfgangLanger_Pexels.mp4", 1),
        ("face_noface.mov", 0.37),
        ("no_face.mp4", 0),
    ],
)
def test_real_clips(name, share_seen, data):
    faces = extract_faces(data / "no-reference" / name, faces=1, end=6.5).faces
    shares = [face.valid.any(0).float().mean().item() for face in faces]
    assert shares == pytest.approx([share_seen] if share_seen else [], abs=0.06)
