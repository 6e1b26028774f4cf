import numpy as np
import pytest

from rppg_torch import simulate
from rppg_torch.face import DETECTORS

QUIET = {"duration_s": 4, "fps": 4, "motion": 0, "noise": 0, "breathing_depth": 0, "pulse_amplitude": 0}


def pictures(**settings):
    return np.array([rgb for rgb, _ in simulate.frames(simulate.Scene(**QUIET | settings))])


def test_a_turn_moves_the_nose_more_than_the_eyes_and_changes_the_shading():
    front, right, _, left = pictures(turn_deg=35, turn_every_s=4)[::4]
    marks = [DETECTORS["mtcnn"](rgb, 60)[0].landmarks[:, 0] for rgb in (left, front, right)]
    eyes, nose = np.array([(x[:2].mean(), x[2]) for x in marks]).T
    assert (np.diff(eyes) > 10).all() and (np.diff(nose - eyes) > 2).all()
    lit = [
        rgb[140:150, int(x) - 20 : int(x) + 20].mean()
        for rgb, x in zip((left, right), nose[::2], strict=True)
    ]
    assert lit[1] > 1.05 * lit[0]
    assert np.abs(front.astype(int) - pictures()[0]).max() <= 1
    assert np.array_equal(right[:, :60], front[:, :60])


def test_a_hand_crosses_the_face_and_is_gone():
    is_changed = np.abs(pictures(hand_every_s=4).astype(int) - pictures()).max(-1) > 5
    assert not is_changed[:5].any() and not is_changed[12:].any()
    assert is_changed[8, 110:170, 135:185].mean() > 0.7
    before, middle, after = (np.nonzero(is_changed[index, :200])[1].mean() for index in (7, 8, 9))
    assert before < middle < after and middle == pytest.approx(160, abs=15)
