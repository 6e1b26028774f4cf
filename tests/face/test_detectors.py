import cv2
import numpy as np
import pytest
import torch
from skimage import data as samples

from rppg_torch import InputError, UsageError, extract
from rppg_torch.face import DETECTORS, Detection, detectors, track


def test_mtcnn_finds_the_eyes(astronaut):
    [face] = DETECTORS["mtcnn"](astronaut, 40)
    assert face.landmarks[:2] == pytest.approx(np.array([(108, 101), (151, 104)]), abs=3)
    assert face.landmarks[2, 1] < face.landmarks[3:, 1].min()


@pytest.mark.parametrize("name", DETECTORS)
def test_a_face_is_found_and_a_texture_is_not(name, astronaut):
    [(x, y, width, height)] = track([(astronaut, 0.0)], detector=name)
    assert (x + width / 2, y + height / 2) == pytest.approx((128, 116), abs=10)
    assert width == pytest.approx(100, abs=20)
    assert list(track([(samples.brick()[:200, :200], 0.0)], detector=name)) == [None]


def test_noise_in_the_dark_is_no_face():
    noise = np.random.default_rng(0).poisson(2, (10, 120, 160, 3)).astype(np.uint8)
    assert not any(track((frame, 0.0) for frame in noise))


@pytest.mark.parametrize("light", [1, 0.1])
def test_every_portrait(light, data):
    for path in (data / "portraits").glob("*.jpg"):
        [box] = track([((cv2.imread(str(path))[..., ::-1] * light).astype(np.uint8), 0.0)])
        assert box is not None, path.name


def test_weights_load_without_touching_the_seed():
    state = torch.get_rng_state()
    detectors.load_network.__wrapped__("pnet")
    assert torch.equal(state, torch.get_rng_state())


def test_other_weights_are_refused(monkeypatch):
    monkeypatch.setitem(detectors._SHA256, "pnet", "0" * 64)
    with pytest.raises(InputError, match="not the expected file"):
        detectors.load_network.__wrapped__("pnet")


def test_a_users_own_detector():
    def find_red(rgb, min_face_px):
        rows, columns = np.nonzero(rgb[..., 0] > rgb[..., 2].astype(int) + 60)
        return [Detection((columns.min(), rows.min(), np.ptp(columns) + 1, np.ptp(rows) + 1))]

    frames = np.zeros((5, 200, 300, 3), np.uint8)
    frames[:, 40:164, 150:250] = (200, 120, 90)
    traces = extract(frames, fps=30, regions="box", options={"detector": find_red})
    assert traces.colour[0, :, -1].tolist() == pytest.approx([200, 120, 90], rel=0.05)


@pytest.mark.parametrize(
    ("detector", "message"),
    [
        ("mtcn", "Did you mean 'mtcnn'"),
        (lambda rgb, size: [(1, 2, 3, 4)], "face.Detection"),
        (lambda rgb, size: None, "face.Detection"),
        (lambda rgb, size: [Detection((0, 0, 9, 9), np.zeros((68, 2)))], r"\(5, 2\)"),
    ],
)
def test_a_bad_detector_is_named(detector, message, astronaut):
    with pytest.raises(UsageError, match=message):
        extract([astronaut], fps=30, options={"detector": detector})
