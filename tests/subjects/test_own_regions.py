"""A user's boxes, masks, landmarks and front ends."""

import tracemalloc

import cv2
import numpy as np
import pytest
import torch

from rppg_torch import RppgError, UsageError, extract, fit
from rppg_torch.face import DETECTORS, Box, FrontEnd, Patch, Recorder
from rppg_torch.inputs import Frame

ONE_MEAN = {"fps": 12, "regions": "box"}
RAMP = np.dstack([*np.mgrid[:96, :160], np.full((96, 160), 50)]).astype(np.uint8)  # red is y, and green is x


def middles(roi, n_frames=3, **options):
    """The x and y at which each frame of the ramp was pooled."""
    frames = [RAMP + np.uint8([0, 0, index]) for index in range(n_frames)]
    colour = extract(frames, roi=roi, **ONE_MEAN | options).colour[0]
    return colour[[1, 0]].T.numpy() + 0.5


def test_each_box_is_pooled_in_its_own_frame_whatever_its_shape():
    boxes = np.array([(10, 20, 40, 30), (60, 5, 20, 80), (100, 50, 60, 10)])
    assert middles(boxes) == pytest.approx(boxes[:, :2] + boxes[:, 2:] / 2, abs=0.1)
    frames = [RAMP + np.uint8([0, 0, index]) for index in range(3)]
    cells = extract(frames, fps=12, roi=boxes, regions="grid", options={"rows": 2, "columns": 1}).colour
    assert (cells[1, 0] - cells[0, 0]).numpy() == pytest.approx(boxes[:, 3] / 2, abs=0.2)


@pytest.mark.parametrize(
    ("roi", "middle"),
    [
        ("frame", (80, 48)),
        ((0.0, 0.0, 1.0, 1.0), (80, 48)),
        ((0.5, 0.25, 0.25, 0.5), (100, 48)),
        (torch.tensor([[0.5, 0.25, 0.25, 0.5]] * 3), (100, 48)),
        ((0, 0, 1, 1), (0.5, 0.5)),
    ],
)
def test_fractions_of_the_frame(roi, middle):
    assert middles(roi)[-1] == pytest.approx(middle, abs=0.3)


@pytest.mark.parametrize(
    "lines",
    [
        ["10,20,40,30", "20,20,40,30", "30,20,40,30"],
        ["Height;Width;Y;X", "30;40;20;10,0", "30;40;20;20,0", "30;40;20;30,0"],
        ["frame\tleft\ttop\tright\tbottom", "2\t30\t20\t70\t50", "0\t10\t20\t50\t50"],
        ["frame,cx,cy,w,h", "1,30,35,40,30", "2,40,35,40,30", "3,50,35,40,30"],
        [
            "frame,FaceRectX,FaceRectY,FaceRectWidth,FaceRectHeight",
            *(f"{n},{10 + 10 * n},20,40,30" for n in range(3)),
        ],
    ],
)
def test_tables_of_boxes(lines, tmp_path):
    (tmp_path / "boxes.csv").write_text("\n".join(lines))
    assert middles(tmp_path / "boxes.csv") == pytest.approx(np.array([(30, 35), (40, 35), (50, 35)]), abs=0.1)


def test_a_frame_with_no_box_is_left_out_and_keeps_its_place(tmp_path):
    (tmp_path / "boxes.csv").write_text("x,y,w,h\n10,20,40,30\n,,,\n30,20,40,30\n40,20,40,30\n")
    for roi in (tmp_path / "boxes.csv", [(10, 20, 40, 30), None, (30, 20, 40, 30), (40, 20, 40, 30)]):
        traces = extract([RAMP + np.uint8(n) for n in range(4)], roi=roi, **ONE_MEAN)
        assert traces.valid[0].tolist() == [True, False, True, True] and "in 1 frame" in traces.warnings[0]
        assert traces.colour[0, 1, 3] == pytest.approx(62.5, abs=0.1)


def test_moving_skin_is_read_by_boxes_masks_or_points(studio, wanderer):
    frames, boxes = wanderer
    corners = boxes[:, None, :2] + boxes[:, None, 2:] * [(0, 0), (1, 0), (1, 1), (0, 1)]
    masks = studio.masks_of(boxes)
    for region in (
        {"roi": boxes},
        {"mask": masks},
        {"mask": iter(masks), "roi": "frame"},
        {"landmarks": corners},
    ):
        result = fit(frames, fps=studio.fps, **region)
        assert result.rate_bpm == pytest.approx(84, abs=3) and not result.warnings


def test_boxes_and_masks_count_from_the_first_frame_of_a_video(studio, wanderer, write_tracks, tmp_path):
    frames, boxes = wanderer
    path = write_tracks(tmp_path / "clip.mp4", frames)
    for region in ({"roi": boxes}, {"mask": studio.masks_of(boxes)}):
        whole, piece = (extract(path, regions="box", start=start, **region) for start in (None, 3))
        torch.testing.assert_close(piece.colour, whole.colour[..., 36:])


@pytest.mark.parametrize("tracker", ["dense", "klt", "points"])
def test_a_region_that_is_asked_to_be_tracked_is(studio, wanderer, tracker):
    frames, boxes = wanderer
    for region in ({"roi": boxes[0]}, {"mask": studio.masks_of(boxes)[0]}):
        traces = extract(frames, fps=studio.fps, options={"tracker": tracker}, **region)
        assert np.abs(56 * traces.motion[0].numpy() - (boxes[:, 0] + 28)).max() < 4
        assert fit(traces).rate_bpm == pytest.approx(84, abs=3)
    assert extract(frames[:24], fps=studio.fps, roi=boxes[0]).motion[0].std() == 0


@pytest.mark.parametrize("regions", ["changes", "grid", "box", "skin-range"])
def test_nothing_outside_a_mask_counts(studio, regions):
    y, x = np.mgrid[:40, :56]
    mask = (np.hypot(x - 28, y - 20) < 19) & (np.hypot(x - 28, y - 20) > 7)
    lamp = 1 + 0.05 * studio.blood(120)
    frames = studio.shot(
        [np.where(mask[..., None], x, x * y) for x, y in zip(studio.skin(), lamp, strict=True)]
    )
    traces = extract(frames, fps=studio.fps, mask=mask, regions=regions)
    green = (traces.pixels @ traces.colour[:, 1]).numpy() / float(traces.pixels.sum())
    waves = np.column_stack([studio.blood(84), studio.blood(120), np.ones(len(green))])
    pulse, leak, _ = np.linalg.lstsq(waves, green / green.mean())[0]
    assert pulse == pytest.approx(-0.008, rel=0.1) and abs(leak) < 0.01 * 0.05


def test_masks_in_every_form_give_the_same_traces(studio, wanderer, write_tracks, tmp_path):
    frames, masks = wanderer[0][:6], studio.masks_of(wanderer[1][:6])
    white = masks.astype(np.uint8) * 255
    np.save(tmp_path / "masks.npy", masks)
    np.savez_compressed(tmp_path / "masks.npz", skin=masks.astype(np.uint8))
    (tmp_path / "folder").mkdir()
    for number, mask in enumerate(white):
        cv2.imwrite(str(tmp_path / "folder" / f"{number + 8}.png"), np.dstack([0 * mask] * 3 + [mask]))
    write_tracks(tmp_path / "masks.mp4", [np.dstack([mask] * 3) for mask in white])
    expected = extract(frames, mask=masks, **ONE_MEAN).colour
    for mask in (
        *(tmp_path / x for x in ("masks.npy", "masks.npz", "folder", "masks.mp4")),
        list(white),
        torch.tensor(masks * 0.9),
    ):
        assert torch.equal(extract(frames, mask=mask, **ONE_MEAN).colour, expected)
    fixed = [
        extract(frames, mask=x, **ONE_MEAN).colour
        for x in (masks[0], masks[0].tolist(), tmp_path / "folder/8.png")
    ]
    assert torch.equal(fixed[0], fixed[1]) and torch.equal(fixed[0], fixed[2])


def test_masks_are_not_kept(tmp_path):
    def peak_bytes(n_frames):
        np.save(tmp_path / "masks.npy", np.ones((n_frames, 200, 300), bool))
        frames = (np.full((200, 300), 100 + number % 2, np.uint8) for number in range(n_frames))
        tracemalloc.start()
        extract(frames, mask=tmp_path / "masks.npy", **ONE_MEAN)
        peak = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return peak

    assert peak_bytes(300) - peak_bytes(100) < 0.05 * 200 * 200 * 300


def with_row(row, value):
    return [value if number == row else (10, 20, 40, 30) for number in range(4)]


@pytest.mark.parametrize(
    ("region", "cause"),
    [
        ({"roi": with_row(2, (10, 20, -5, 30))}, "in frame 2.*size above 0"),
        ({"roi": with_row(1, (10, np.nan, 5, 30))}, "in frame 1.*finite"),
        ({"roi": with_row(3, (500, 20, 5, 30))}, "in frame 3, which lies outside the 160 x 96"),
        ({"roi": with_row(3, (0, 0, 1e9, 30))}, "in frame 3, which is far larger"),
        ({"roi": with_row(2, (1, 2, 3))}, "in frame 2"),
        ({"roi": with_row(0, (10, 20, 40, 30))[:3]}, "nothing for frame 3"),
        ({"roi": np.full((4, 4), np.nan)}, "no box for any frame"),
        ({"roi": np.ones((4, 5))}, "four numbers"),
        ({"roi": (0.5, 0.5, 0.7, 0.2)}, "reaches outside"),
        ({"roi": "whole"}, "whole"),
        ({"mask": np.ones((3, 96, 160))}, "nothing for frame 3"),
        ({"mask": [np.ones((96, 160))] * 2 + [np.ones((48, 80))] * 2}, "80 x 48 pixels in frame 2"),
        ({"mask": [np.ones((96, 160)), np.full((96, 160), np.nan)]}, "NaN value in frame 1"),
        ({"mask": np.zeros((96, 160))}, "no pixel as skin"),
        ({"mask": np.zeros((4, 96, 160))}, "empty in every frame"),
        ({"mask": 3}, "must be an array"),
        ({"landmarks": np.ones((4, 2, 2))}, "at least 3 points"),
        ({"landmarks": [[(10, 10), (50, 10), (30, 40)]] * 2 + [[(0, 0)] * 3] * 2}, "in frame 2, all points"),
        ({"landmarks": np.ones((4, 5, 2)), "roi": "frame"}, "one of them"),
        ({"roi": "frame", "options": {"tracker": "detect"}}, "only faces"),
    ],
)
def test_a_bad_region_is_named_with_its_frame(region, cause):
    with pytest.raises(RppgError, match=cause):
        extract([RAMP] * 4, **ONE_MEAN, **region)


def test_one_box_or_mask_too_many_gets_a_warning_in_a_part_too():
    for region in ({"roi": [(10, 20, 40, 30)] * 5}, {"mask": np.ones((5, 96, 160))}):
        assert "Check that they match" in extract([RAMP] * 4, **ONE_MEAN, **region).warnings[0]
        assert "Check that they match" in extract([RAMP] * 4, end=0.2, **ONE_MEAN, **region).warnings[0]


@pytest.mark.parametrize("layout", ["five", "dlib", "mediapipe", "openface"])
def test_a_faces_landmarks_place_the_cells_as_the_detector_does(studio, person, layout, tmp_path):
    recorder = Recorder()
    recorder.push(Frame.from_array(person[0], 0))
    expected = recorder.outlines()[0].polygons
    [found] = DETECTORS["mtcnn"](person[0], 40)
    places = {
        "five": [[0], [1], [2], [3], [4]],
        "mediapipe": [[33, 133], [362, 263], [1], [61], [291]],
    }.get(layout, [range(36, 42), range(42, 48), [30], [48], [54]])
    points = np.random.default_rng(0).uniform(60, 120, ({"five": 5, "mediapipe": 478}.get(layout, 68), 2))
    for indices, point in zip(places, found.landmarks, strict=True):
        points[list(indices)] = point
    given = np.array([points, np.add(points, (5, 0))])
    if layout == "mediapipe":
        given = np.dstack([given / (192, 160), np.zeros((2, 478))])
    if layout == "openface":
        names = ["frame", "success", *(f"{axis}_{n}" for axis in "xyX" for n in range(68))]
        rows = [[n + 1, 1, *one.T.ravel(), *one[:, 0] * 9] for n, one in enumerate(given)]
        np.savetxt(given := tmp_path / "openface.csv", rows, "%g", ", ", header=", ".join(names), comments="")
    recorder = Recorder("grid", landmarks=given)
    for number in range(2):
        recorder.push(Frame.from_array(person[number], number / 12))
        assert np.abs(recorder.outlines()[0].polygons - (5 * number, 0) - expected).max() < 5


class Cheeks(FrontEnd):
    def start(self, roi):
        self.patches = [Patch(Box(x, 0.0, 0.2, 0.2), 8, 8) for x in (-0.35, 0.15)]

    def pool(self, frame, pose):
        return [frame.colour(patch.lattice(pose)).mean((0, 1)) for patch in self.patches]


def test_a_front_end_of_ones_own(studio, person):
    result = fit(person, fps=studio.fps, regions=(own := Cheeks()))
    assert result.rate_bpm == pytest.approx(84, abs=3) and not result.warnings
    assert result.settings["regions"] == "Cheeks" and result.faces[0].maps.snr_db.shape == (1, 2)
    assert not hasattr(own, "patches")


def test_a_wrong_front_end_is_named():
    class Flat:
        def pool(self, frame, pose):
            return frame.rgb().mean((0, 1))[: 3 if frame.time_s < 0.1 else 2]

    with pytest.raises(UsageError, match=r"Flat.pool must return .* \(1, 3\); got \(1, 2\) at 0.17 s"):
        extract([RAMP] * 4, fps=12, roi="frame", regions=Flat())
    with pytest.raises(UsageError, match="an object with a method pool"):
        extract([RAMP] * 4, fps=12, regions=Cheeks)
