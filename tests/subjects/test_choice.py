"""Which person is measured, and in which video track."""

import json

import numpy as np
import pytest

import rppg_torch
from rppg_torch import UsageError, extract, extract_faces, fit
from rppg_torch.traces import save_traces


def beside(*clips):
    return [np.hstack(pictures) for pictures in zip(*clips, strict=True)]


@pytest.fixture(scope="module")
def with_poster(studio):
    poster = studio.face(pulse_amplitude=0, motion=0, breathing_depth=0, face_size=0.62, roll_deg=5)
    return beside(poster, studio.face(face_size=0.35))


@pytest.fixture(scope="module")
def two_people(studio, person):
    return beside(studio.face(face_size=0.35, rate_bpm=110, seed=1), person)


def test_a_person_is_preferred_to_a_larger_picture_by_every_method(studio, with_poster):
    for method in ("joint", "face-average"):
        result = fit(with_poster, fps=studio.fps, method=method)
        assert result.rate_bpm == pytest.approx(84, abs=3)
        [warning] = result.warnings
        assert "largest face shows no pulse" in warning and "--face" in warning
    assert fit(with_poster, fps=studio.fps, face=1).rate_bpm is None


def test_several_faces_stay_in_order_of_size_and_stored_ones_are_chosen_alike(studio, with_poster, tmp_path):
    save_traces(tmp_path / "both.npz", extract_faces(with_poster, fps=studio.fps, faces=2).faces)
    poster, person = fit(tmp_path / "both.npz", faces=2).faces
    assert poster.rate_bpm is None
    assert (
        fit(tmp_path / "both.npz").rate_bpm == fit(tmp_path / "both.npz", face=2).rate_bpm == person.rate_bpm
    )
    assert person.rate_bpm == pytest.approx(fit(with_poster, fps=studio.fps).rate_bpm, abs=0.1)
    with pytest.raises(UsageError, match="by its number"):
        fit(tmp_path / "both.npz", face="left")


def test_a_person_far_smaller_than_the_picture_is_found(studio):
    size = {"width": 400, "height": 400}
    poster = studio.face(
        pulse_amplitude=0, motion=0, breathing_depth=0, duration_s=0.1, face_size=0.45, **size
    )[0]
    person = studio.face(face_size=0.43, width=120, height=400)
    frames = beside(studio.shot([poster] * len(person)), person)
    assert fit(frames, fps=studio.fps).rate_bpm == pytest.approx(84, abs=3)


@pytest.mark.parametrize(
    ("face", "bpm"), [(None, 84), (2, 110), ("left", 110), ("right", 84), ((90, 80), 110), ("0.8,0.5", 84)]
)
def test_a_user_chooses_whom_to_measure(studio, two_people, face, bpm):
    assert fit(two_people, fps=studio.fps, face=face).rate_bpm == pytest.approx(bpm, abs=3)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"face": 0}, "from 1"),
        ({"face": "middle"}, "left, right"),
        ({"face": 3}, "only 2 faces"),
        ({"face": (900, 10)}, "outside the 384 x 160"),
        ({"face": (190, 5)}, "No face is near 190,5. Faces were found at"),
        ({"face": 1, "faces": 2}, "one person"),
        ({"face": 1, "roi": "frame"}, "one region"),
        ({"track": 1}, "Only a video file"),
        ({"track": -1}, "from 0"),
    ],
)
def test_a_bad_choice_is_named(studio, two_people, options, cause):
    with pytest.raises(UsageError, match=cause):
        extract_faces(two_people[:24], fps=studio.fps, **options)


def test_the_track_with_the_person_is_used(studio, person, write_tracks, tmp_path, cli):
    depth = [np.full_like(rgb, 128) for rgb in person]
    screen = studio.face(pulse_amplitude=0, seed=3)
    infrared = studio.face(grey=True, rate_bpm=100)
    path = write_tracks(tmp_path / "four.mkv", depth, screen, infrared, person)
    result = fit(path)
    assert result.rate_bpm == pytest.approx(84, abs=3) and "Used track 3" in result.warnings[0]
    chosen = json.loads(cli("fit", path, "--track", 2, "--json").out)
    assert chosen["faces"][0]["rate_bpm"] == pytest.approx(100, abs=3) and not chosen["warnings"]
    with pytest.raises(rppg_torch.NoFaceError):
        extract(path, track=0)
    refused = cli("fit", path, "--track", 4)
    assert refused.code == 2 and "tracks 0 to 3" in refused.err


def test_nothing_is_said_of_times_that_were_replaced(studio, person, write_tracks, tmp_path):
    path = write_tracks(tmp_path / "raw.h264", person[:12])
    assert "assumed" in extract(path).warnings[0]
    assert not extract(path, timestamps=np.arange(12) / 11).warnings + extract(path, fps=11).warnings
