"""Whatever skin is bare gives the rate, and nothing else does."""

import itertools
from dataclasses import replace

import av
import numpy as np
import pytest
import torch

from rppg_torch import NoFaceError, extract, fit
from rppg_torch.estimator import Batches
from rppg_torch.extraction.records import Candidates
from rppg_torch.face.candidates import Candidate
from rppg_torch.model.inference import Assumptions
from rppg_torch.subjects import choose

BELOW_THE_EYES, OVER_THE_EYES = np.s_[76:132, 58:134], np.s_[38:78, 50:142]


def covered(studio, frames, part, colour):
    """Cloth with pleats, or with `None` a hand of the face's own colour. Neither has a pulse."""
    colour = np.median(frames[0][80:95, 70:122], (0, 1)) if colour is None else np.array(colour)
    pictures = np.array(frames)
    cloth = np.broadcast_to(
        colour * (1 + 0.04 * np.sin(np.arange(160) / 2))[:, None, None], pictures.shape[1:]
    )
    pictures[:, *part] = studio.shot([cloth[part]] * len(frames), noise=1.5)
    return pictures


@pytest.mark.parametrize(
    ("part", "colour", "melanin"),
    [
        (BELOW_THE_EYES, (235, 235, 235), 0.0),
        (BELOW_THE_EYES, (130, 180, 220), 0.7),
        (BELOW_THE_EYES, (60, 44, 33), 0.0),
        (BELOW_THE_EYES, None, 0.0),
        (OVER_THE_EYES, (30, 30, 34), 0.0),
        (OVER_THE_EYES, (230, 230, 230), 0.7),
    ],
    ids=[
        "white mask",
        "blue mask on dark skin",
        "beard",
        "hand",
        "black headset",
        "white headset on dark skin",
    ],
)
def test_a_covered_face_is_read_from_what_is_bare(studio, part, colour, melanin):
    frames = covered(studio, studio.face(melanin=melanin), part, colour)
    assert fit(frames, fps=studio.fps).rate_bpm == pytest.approx(84, abs=3)


def test_a_masks_cells_have_no_weight(studio, person):
    frames = covered(studio, person, BELOW_THE_EYES, (130, 180, 220))
    points = np.tile([[77, 62], [115, 62], [96, 82], [80, 102], [112, 102]], (len(frames), 1, 1))
    weight = extract(frames, fps=studio.fps, landmarks=points).weight.view(8, 8)
    assert weight[5:7, 2:6].max() < 0.01 and weight[1, 2:6].min() > 0.5


def real_face(data, subject):
    with av.open(str(data / f"ubfc-rppg/subject{subject}/vid.mp4")) as video:
        return np.array(
            [one.to_ndarray(format="rgb24") for one in itertools.islice(video.decode(video=0), 420)]
        )


def test_only_the_pulse_tells_a_hand_from_the_face_behind_it(data):
    traces = extract(data / "ubfc-rppg/subject17/vid.mp4", end=16)
    colour = traces.colour.clone()
    grain = torch.randn(colour[24:].shape, generator=torch.Generator().manual_seed(0))
    colour[24:] = colour[24:].mean(-1, keepdim=True) + 0.05 * grain
    behind_a_hand = replace(traces, colour=colour)
    assert fit(behind_a_hand).rate_bpm is None

    def chosen(face):
        found = Candidates([Candidate(face, "face")], may_be_covered=True)
        return choose([found], Assumptions(), Batches(torch.zeros(()))).extraction

    bare = chosen(behind_a_hand)
    assert fit(bare.faces[0]).rate_bpm == pytest.approx(fit(traces).rate_bpm, abs=3)
    assert "Only the upper part of the face" in bare.warnings[0]
    assert not chosen(traces).warnings


@pytest.mark.parametrize(
    ("glow", "depth"),
    [
        ((55, 48, 42), (0.02, 0.035, 0.022)),
        ((330, 60, 15), (0.012, 0.03, 0.02)),
        ((200, 0, 0), (0.02, 0, 0)),
        ((40, 90, 50), (0.012, 0.028, 0.02)),
    ],
    ids=["daylight", "a torch that blows out red", "red alone", "a green white balance"],
)
def test_a_fingertip_on_the_lens_is_the_whole_frame(studio, glow, depth):
    y, x = np.mgrid[-1:1:48j, -1:1:64j]
    level = (1 - 0.2 * (x * x + y * y))[..., None] * glow
    frames = studio.shot([level * (1 - np.multiply(depth, value)) for value in studio.blood(66)])
    result = fit(frames, fps=studio.fps)
    assert result.rate_bpm == pytest.approx(66, abs=3)
    assert "whole frame" in result.warnings[0]


def test_a_crop_of_skin_is_measured(studio, person):
    result = fit([rgb[36:56, 76:116] for rgb in person], fps=studio.fps)
    assert result.rate_bpm == pytest.approx(84, abs=3) and "No face" in result.warnings[0]


@pytest.mark.parametrize("colour", [(190, 140, 120), (85, 55, 40)], ids=["light", "dark"])
def test_skin_that_moves_is_found_and_followed(studio, colour):
    frames, boxes = studio.wandering(colour=colour)
    traces = extract(frames, fps=studio.fps)
    assert "patch of skin" in traces.warnings[0]
    assert np.corrcoef(traces.motion[0], boxes[:, 0])[0, 1] > 0.99
    assert fit(traces).rate_bpm == pytest.approx(84, abs=3)


def test_the_pulse_tells_skin_from_wood_of_its_colour(studio):
    pictures = [np.vstack([studio.room(), np.full((48, 192, 3), (50, 70, 110))]) for _ in studio.blood()]
    for index, (picture, patch) in enumerate(zip(pictures, studio.skin(), strict=True)):
        left = 60 + round(2 * np.sin(index / 9))
        picture[133:173, left : left + 56] = patch
    result = fit(studio.shot(pictures), fps=studio.fps)
    assert result.rate_bpm == pytest.approx(84, abs=3) and "y 15" in result.warnings[0]


@pytest.mark.parametrize("view", ["room", "blank wall", "grey room"])
@pytest.mark.parametrize("lamp", [(0, 0, 0), (1, 1, 1), (1, 0.7, 0.4)], ids=["steady", "white", "warm"])
def test_a_room_with_nobody_in_it_has_no_subject(studio, view, lamp):
    room = np.full((48, 64, 3), (200, 170, 140)) if view == "blank wall" else studio.room()
    frames = studio.shot([room * (1 + 0.01 * value * np.array(lamp)) for value in studio.blood()])
    frames = [rgb[..., 1] for rgb in frames] if view == "grey room" else frames
    with pytest.raises(NoFaceError, match="no skin with a pulse"):
        extract(frames, fps=studio.fps)


def test_a_rhythm_that_keeps_a_clocks_time_is_no_skins(studio):
    wave = np.sin(2 * np.pi * 1.3 * np.arange(120) / studio.fps)
    frames = studio.shot(
        [np.full((48, 64, 3), (200, 170, 140)) * (1 - 0.005 * x * np.array([0.45, 1, 0.7])) for x in wave]
    )
    assert not fit(frames, fps=studio.fps).faces
    assert fit(frames, fps=studio.fps, roi="frame").rate_bpm == pytest.approx(78, abs=1)


@pytest.mark.parametrize(
    ("part", "colour"), [(np.s_[285:368, 286:410], (235, 235, 235)), (np.s_[230:296, 278:418], (30, 30, 34))]
)
def test_a_real_face_is_read_under_a_cover(data, part, colour):
    frames = real_face(data, 20)
    bare = fit(frames, fps=30).rate_bpm
    frames[:, *part] = colour
    assert fit(frames, fps=30).rate_bpm == pytest.approx(bare, abs=2)
