import struct

import numpy as np
import pytest

from rppg_torch import InputError
from rppg_torch.live.access import Limits
from rppg_torch.live.cameras import Canvas


def message(*, version=1, time_s=1.0, size=(64, 48), crop=(8, 4, 3, 2), extra=0):
    return struct.pack("<Hd6H", version, time_s, *size, *crop) + bytes(range(3 * crop[2] * crop[3] + extra))


@pytest.fixture
def canvas():
    canvas = Canvas(Limits())
    canvas.paste(struct.pack("<Hd6H", 1, 0.0, 64, 48, 0, 0, 64, 48) + b"\xc8" * (64 * 48 * 3))
    return canvas


def test_a_crop_lands_in_place_and_the_rest_stays(canvas):
    expected = np.full((48, 64, 3), 200)
    expected[4:6, 8:11] = np.arange(18).reshape(2, 3, 3)
    rgb, time_s = canvas.paste(message())
    assert time_s == 1
    assert np.array_equal(rgb, expected)


@pytest.mark.parametrize(
    ("bad", "cause"),
    [
        (b"", "format"),
        (message(version=2), "format"),
        (message(size=(4000, 48)), "limit of 640"),
        (message(size=(48, 64)), "size changed"),
        (message(crop=(63, 0, 3, 2)), "within the frame"),
        (message(crop=(0, 0, 0, 2)), "within the frame"),
        (message(extra=-1), "length"),
        *[(message(time_s=time_s), "times") for time_s in (0, -1, 1e9, float("nan"))],
    ],
)
def test_a_bad_message_is_refused_with_its_cause(canvas, bad, cause):
    with pytest.raises(InputError, match=cause):
        canvas.paste(bad)


@pytest.mark.parametrize(
    ("box", "crop"),
    [
        ((20, 20, 10, 10), [16, 16, 24, 24]),
        ((55, -5, 20, 20), [48, 0, 16, 24]),
        ((500, 0, 10, 10), [0, 0, 64, 48]),
        (None, [0, 0, 64, 48]),
    ],
)
def test_the_next_crop_surrounds_the_face_within_the_frame(canvas, box, crop):
    assert canvas.crop_around(box) == crop
