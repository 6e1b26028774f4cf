import numpy as np
import pytest

from rppg_torch import extract
from rppg_torch.face import DETECTORS, track
from rppg_torch.face.pose import Pose
from rppg_torch.face.search import Finder
from rppg_torch.face.tracking.corners import KltTracker
from rppg_torch.inputs import Frame


class Counting:
    def __init__(self):
        self.n_calls = 0

    def __call__(self, rgb, min_face_px):
        self.n_calls += 1
        return DETECTORS["mtcnn"](rgb, min_face_px)


def test_motion_is_the_motion_that_was_applied(moved):
    phase = np.linspace(0, 2 * np.pi, 60)
    x, y, degrees, scale = (
        20 * np.sin(phase),
        9 * np.sin(2 * phase),
        12 * np.sin(phase),
        1 + 0.1 * np.sin(phase),
    )
    traces = extract(map(moved, x, y, degrees, scale), fps=30)
    width = (traces.pixels.sum().item() / 1.24) ** 0.5
    centre = (traces.motion[0] + 1j * traces.motion[1]).numpy() * width - (128.5 + 118.5j)
    expected = centre[0] * scale * np.exp(1j * np.radians(degrees)) + x + 1j * y
    assert np.abs(centre - expected).max() < 0.5
    motion = (traces.motion - traces.motion[:, :1]).numpy()
    assert np.degrees(motion[2]) == pytest.approx(degrees, abs=0.5)
    assert np.exp(motion[3]) == pytest.approx(scale, abs=0.01)


def test_a_shake_of_a_third_of_a_pixel_is_followed(moved):
    x = 0.3 * np.sin(2 * np.pi * 1.2 * np.arange(60) / 30)
    centres = [box.centre.real for box in track((moved(shift), index / 30) for index, shift in enumerate(x))]
    assert np.std(centres - x) < 0.05


def test_a_still_picture_gives_flat_traces_and_needs_no_detector(astronaut):
    detector = Counting()
    traces = extract([astronaut] * 70, fps=10, options={"detector": detector})
    assert traces.colour.std(-1).max() < 1e-3
    assert detector.n_calls == 3  # to find the face, to confirm it, and to look once for smaller ones


def test_drift_is_mended_without_a_step(astronaut, moved):
    finder = Finder("mtcnn")
    [true] = finder.search(Frame.from_array(astronaut, 0), 50)
    tracker = KltTracker(finder, Frame.from_array(astronaut, 0), true)
    tracker._pose = Pose(true.centre + 0.2 * true.axis, true.axis)
    error = np.array(
        [tracker.follow(Frame.from_array(astronaut, n / 30)).distance(true) for n in range(1, 200)]
    )
    assert error[0] == pytest.approx(0.2, abs=0.01)
    assert error[-1] < 0.06
    assert np.abs(np.diff(error)).max() < 0.005
    assert np.abs(np.diff(error, 2)).max() < 0.001


def test_a_face_that_fades_away_is_given_up(astronaut):
    wall = np.roll(astronaut, 128, 1)[::-1]
    shares = np.clip(np.arange(60) / 15 - 1, 0, 1)
    traces = extract([(astronaut * (1 - share) + wall * share) / 255 for share in shares], fps=10)
    assert 1.5 <= traces.time_s[traces.valid.any(0)][-1] < 3


@pytest.mark.parametrize("tracker", ["points", "detect"])
def test_the_other_trackers_follow(tracker, moved):
    x = np.linspace(0, 40, 12)
    boxes = list(track(((moved(shift), index / 30) for index, shift in enumerate(x)), tracker=tracker))
    assert [box.centre.real - boxes[0].centre.real for box in boxes] == pytest.approx(x, abs=4)


@pytest.mark.parametrize(("last_scale", "n_again"), [(1.05, 0), (1.15, 1), (1.27, 2)])
def test_the_point_tracker_detects_again_when_the_size_changes(last_scale, n_again, moved):
    detector = Counting()
    frames = [(moved(scale=scale), index / 30) for index, scale in enumerate(np.linspace(1, last_scale, 30))]
    boxes = list(track(frames, tracker="points", detector=detector))
    assert detector.n_calls == 2 + n_again
    assert boxes[-1].width / boxes[0].width == pytest.approx(last_scale, abs=0.08)
