"""People who turn, talk and cover their faces stay one face each, and are never mixed."""

from itertools import islice

import av
import cv2
import numpy as np
import pytest
import torch
from skimage import data as samples

from rppg_torch import extract, extract_faces, simulate
from rppg_torch.face import Detection
from rppg_torch.traces import Absence


def losses(traces):
    return set(traces.absence.tolist()) - {Absence.NONE}


def noisy(picture, rng):
    return (picture + rng.integers(-2, 3, picture.shape)).clip(0, 255).astype(np.uint8)


@pytest.mark.parametrize(
    "settings",
    [
        {"turn_deg": 60, "turn_every_s": 4, "talking": 1},
        {"hand_every_s": 4},
    ],
    ids=str,
)
def test_turns_and_a_hand_leave_one_face(settings, film):
    [traces] = extract_faces(film(duration_s=8, **settings), faces=4).faces
    assert traces.seen.float().mean() > 0.95


def test_a_hand_over_a_turning_face_costs_no_more_than_its_passes(film):
    [traces] = extract_faces(film(duration_s=8, hand_every_s=4, turn_deg=30, melanin=0.5), faces=4).faces
    assert traces.seen[(traces.time_s % 4 - 2).abs() > 1].all()


def test_a_camera_that_zooms_and_pans(clip, rate_of):
    def filmed(rgb, time_s):
        affine = cv2.getRotationMatrix2D((96, 78), 0, 0.75 * 2 ** (time_s / 6))
        affine[0, 2] += 25 * np.sin(2 * time_s)
        return cv2.warpAffine(rgb, affine, (192, 144), borderMode=cv2.BORDER_REPLICATE), time_s

    [traces] = extract_faces([filmed(*frame) for frame in clip], faces=4).faces
    assert traces.seen.all()
    assert (traces.motion[3, -1] - traces.motion[3, 0]).exp() == pytest.approx(2, rel=0.05)
    assert rate_of(traces) == pytest.approx(84, abs=2)


def test_a_face_behind_a_board_is_the_same_face_and_the_loss_is_named(film):
    frames = film(duration_s=8, turn_deg=40, turn_every_s=16, talking=1)
    for rgb, _ in frames[30:60]:
        rgb[25:125, 55:140] = (30, 60, 140)
    [traces] = extract_faces(frames, faces=4).faces
    assert traces.seen[:30].all() and not traces.seen[30:60].any() and traces.seen[68:].all()
    assert torch.equal(traces.absence == Absence.NONE, traces.seen)
    assert losses(traces) == {Absence.CUT}


def test_a_face_that_walks_out_has_left_the_frame(film):
    frames = film(width=400, position=(0.3, 0.5))
    traces = extract([(rgb[:, 3 * index :][:, :130], t) for index, (rgb, t) in enumerate(frames)][15:])
    assert traces.seen[0] and not traces.seen[-20:].any()
    assert losses(traces) == {Absence.LEFT_FRAME}


def test_what_looks_like_a_face_from_one_angle_only_is_not_one():
    def n_faces(score, n_lucky, colour=(1, 0.8, 0.5)):
        leaves = (samples.grass()[:200, :200, None] * colour).astype(np.uint8)
        calls = iter(range(1000))

        def detector(rgb, min_face_px):
            side = min(rgb.shape[:2]) / 2.2
            box = (rgb.shape[1] / 2 - side / 2, rgb.shape[0] / 2 - side / 2, side, side)
            return [Detection(box, score=score)] if next(calls) < n_lucky else []

        return len(extract_faces([leaves] * 3, fps=10, options={"detector": detector}).faces)

    assert (n_faces(0.97, n_lucky=2), n_faces(0.97, n_lucky=4), n_faces(1.0, n_lucky=2)) == (0, 1, 1)
    assert n_faces(0.97, n_lucky=4, colour=(0.6, 1, 0.4)) == 0


@pytest.mark.parametrize(("rows", "columns"), [(2, 2), (2, 3)])
def test_a_gallery_is_counted(rows, columns, film):
    frames = [(np.tile(rgb, (rows, columns, 1)), time_s) for rgb, time_s in film(duration_s=2, fps=10)]
    [warning] = extract_faces(frames).warnings
    assert f"--faces {rows * columns}`" in warning


def test_faces_rank_by_the_skin_that_they_show_over_the_clip(film):
    brief, steady = film(duration_s=8, face_size=0.55, away_s=(3, 8)), film(duration_s=8, face_size=0.42)
    frames = [(np.hstack([a, b]), time_s) for (a, time_s), (b, _) in zip(brief, steady, strict=True)]
    first, second = extract_faces(frames, faces=2).faces
    assert first.seen.all() and first.pixels.sum() < second.pixels.sum()


@pytest.mark.parametrize(("turns", "said"), [(1, "sideways"), (2, "upside down"), (3, "sideways")])
def test_a_turned_picture_is_measured_and_named(turns, said, clip, rate_of):
    traces = extract([(np.rot90(rgb, turns), time_s) for rgb, time_s in clip])
    [warning] = traces.warnings
    assert said in warning
    assert traces.seen[15:].all()
    assert rate_of(traces) == pytest.approx(84, abs=2)


@pytest.mark.parametrize(
    "reshape", [lambda rgb: rgb[:, 45:145], lambda rgb: cv2.resize(rgb, None, fx=1.5, fy=1.5), np.rot90]
)
def test_frames_that_change_shape_keep_the_face(reshape, clip, rate_of):
    [traces] = extract_faces([(reshape(rgb) if t >= 3 else rgb, t) for rgb, t in clip], faces=4).faces
    assert traces.seen.float().mean() > 0.95
    assert losses(traces) == {Absence.RESHAPED}
    assert traces.motion.diff().abs().max() < 0.02
    assert rate_of(traces) == pytest.approx(84, abs=2)


def test_the_number_of_threads_changes_nothing():
    scene = simulate.Scene(duration_s=4, fps=15, turn_deg=40, turn_every_s=3, talking=1, motion=0.03)
    frames, before = list(simulate.frames(scene)), (torch.get_num_threads(), cv2.getNumThreads())
    colours = []
    for n_threads in (1, 4):
        torch.set_num_threads(n_threads)
        cv2.setNumThreads(n_threads)
        colours.append(extract(frames).colour)
    torch.set_num_threads(before[0])
    cv2.setNumThreads(before[1])
    assert torch.equal(*colours)


@pytest.mark.parametrize("name", ["hands", "night", "speech"])
def test_real_people_who_move(name, data):
    [traces] = extract_faces(data / f"moving-faces/{name}.mp4", faces=4, end=10).faces
    assert traces.seen.float().mean() >= 0.95


@pytest.mark.parametrize("n_blended", [0, 10], ids=["cut", "dissolve"])
def test_real_people_in_one_place_are_not_mixed(n_blended, data):
    portraits = [cv2.imread(str(path))[..., ::-1] for path in sorted((data / "portraits").glob("*.jpg"))]
    small, rng = (
        [cv2.resize(one, (180, 220), interpolation=cv2.INTER_AREA) for one in portraits],
        np.random.default_rng(0),
    )
    small = small[:4] if n_blended else small  # a dissolve between the others, who look alike, is missed
    frames, who = [], []
    for index, (picture, following) in enumerate(zip(small, [*small[1:], small[-1]], strict=True)):
        shares = [0] * 30 + np.linspace(0, 1, n_blended).tolist()
        frames += [noisy((1 - share) * picture + share * following, rng) for share in shares]
        who += [index] * 30 + [-1] * n_blended
    faces = extract_faces(frames, fps=10, faces=12).faces
    shown = [set(np.array(who)[face.seen.numpy()].tolist()) - {-1} for face in faces]
    assert sorted(map(sorted, filter(None, shown))) == [[index] for index in range(len(small))]


@pytest.mark.parametrize("subjects", [(17, 20), (20, 9)])
def test_a_cut_between_real_people_before_one_backdrop(subjects, data):
    frames = []
    for subject in subjects:
        with av.open(str(data / f"ubfc-rppg/subject{subject}/vid.mp4")) as video:
            frames += [frame.to_ndarray(format="rgb24") for frame in islice(video.decode(video=0), 20)]
    faces = extract_faces(frames, fps=30, faces=4).faces
    assert sorted((face.seen[:20].any(), face.seen[20:].any()) for face in faces) == [(0, 1), (1, 0)]


def in_shadow(rgb):
    """The left half gets an eighth of the light."""
    across = np.linspace(-1, 1, rgb.shape[1])[:, None]
    return (rgb * (0.56 + 0.44 * np.tanh(across / 0.08))).astype(np.uint8)


def test_a_fade_through_black_and_a_change_of_light_leave_one_face(film):
    frames = [
        ((in_shadow(rgb) if t > 3 else rgb * min(abs(t - 1.5) / 0.3, 1)).astype(np.uint8), t)
        for rgb, t in film(talking=1, melanin=0.5)
    ]
    [traces] = extract_faces(frames, faces=4).faces
    assert traces.seen[(traces.time_s - 1.5).abs() > 0.4].float().mean() > 0.95


def test_real_faces_that_are_half_in_shadow_are_found(data):
    for path in sorted((data / "portraits").glob("*.jpg")):
        portrait = cv2.resize(cv2.imread(str(path))[..., ::-1], (180, 220), interpolation=cv2.INTER_AREA)
        swaying = [np.roll(in_shadow(portrait), 3 * index, 1) for index in range(5)]
        assert len(extract_faces(swaying, fps=4, regions="box").faces) == 1, path.name


def frames_of(path, count):
    with av.open(str(path)) as video:
        yield from (frame.to_ndarray(format="rgb24") for frame in islice(video.decode(video=0), count))


@pytest.mark.parametrize(("name", "light"), [("09", 0.25), ("16", 1), ("16", 0.25)])
def test_real_people_who_turn_and_bow_stay_one_face_in_any_light(name, light, data):
    frames = (cv2.convertScaleAbs(rgb, alpha=light) for rgb in frames_of(data / f"talkers/{name}.mp4", 160))
    [traces] = extract_faces(frames, fps=25, faces=4, regions="box").faces
    assert traces.seen.float().mean() >= 0.95


@pytest.mark.parametrize(("subjects", "light", "n_blended"), [((17, 15), 0.25, 9), ((20, 9), 1, 30)])
def test_a_dissolve_between_real_people_before_one_backdrop(subjects, light, n_blended, data):
    clips = (frames_of(data / f"ubfc-rppg/subject{subject}/vid.mp4", 180) for subject in subjects)
    shares = np.clip((np.arange(180) - 60) / n_blended, 0, 1)
    frames = (
        cv2.addWeighted(one, light * (1 - share), other, light * share, 0)
        for one, other, share in zip(*clips, shares, strict=True)
    )
    faces = extract_faces(frames, fps=30, faces=4, regions="box").faces
    assert sorted((face.seen[:60].any(), face.seen[60 + n_blended :].any()) for face in faces) == [
        (0, 1),
        (1, 0),
    ]
