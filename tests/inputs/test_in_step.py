"""Boxes, masks, landmarks and regressors stay in step with the frames, or are refused."""

import av
import cv2
import numpy as np
import pytest

import rppg_torch
from rppg_torch import RppgError, extract

FPS, N_FRAMES, FIRST = 10, 40, 15
UNIX_S = 1.7e9
RAMP = np.dstack([*np.mgrid[:48, :160], np.zeros((48, 160))]).astype(np.uint8)  # green is x
FRAMES = [RAMP + np.uint8([0, 0, number]) for number in range(N_FRAMES)]
EVERY, LATE = range(N_FRAMES), range(FIRST, N_FRAMES)
PARTS = [{}, {"end": 3}, {"start": 2, "end": 3.5}]


def left(frame):
    return 10 + 2 * frame


def box(frame):
    return f"{left(frame)},10,20,20"


def corners(frame):
    return f"{left(frame)},10,{left(frame) + 20},10,{left(frame) + 20},30,{left(frame)},30"


def mask(frame):
    return cv2.rectangle(np.zeros((48, 160), np.uint8), (left(frame), 10), (left(frame) + 19, 29), 255, -1)


def write(path, lines):
    path.write_text("\n".join(lines) + "\n")
    return path


def film(path, pictures, fps=FPS):
    with av.open(str(path), "w") as video:
        stream = video.add_stream("libx264rgb", fps, {"qp": "0"}, width=160, height=48, pix_fmt="rgb24")
        for rgb in pictures:
            video.mux(stream.encode(av.VideoFrame.from_ndarray(rgb, format="rgb24")))
        video.mux(stream.encode())
    return path


def assert_in_step(source=FRAMES, *, first=0, **options):
    """Each frame from `first` on was pooled in its own place, and none before it."""
    traces = extract(source, regions="box", **options)
    frame, seen = (traces.time_s.numpy() * FPS).round(), traces.valid[0].numpy()
    assert seen.tolist() == (frame >= first).tolist()
    assert traces.colour[0, 1].numpy()[seen] == pytest.approx(left(frame[seen]) + 9.5, abs=0.4)


LAYOUTS = {
    "empty rows": lambda names, row: [names, *["," * names.count(",")] * FIRST, *map(row, LATE)],
    "empty rows, no header": lambda names, row: [*["," * names.count(",")] * FIRST, *map(row, LATE)],
    "blank lines": lambda names, row: [names, *[""] * FIRST, *map(row, LATE)],
    "dashes": lambda names, row: [names, *["-" + ",-" * names.count(",")] * FIRST, *map(row, LATE)],
    "numbers": lambda names, row: [f"Frame #,{names}", *(f"{n},{row(n)}" for n in LATE)],
    "numbers from 1": lambda names, row: [f"frameNum,{names}", *(f"{n + 1},{row(n)}" for n in LATE)],
    "pandas": lambda names, row: [f",{names}", *(f"{n},{row(n)}" for n in LATE)],
    "file names": lambda names, row: [f"image,{names}", *(f"f_{n}.png,{row(n)}" for n in LATE)],
    "faster times": lambda names, row: [f"t,{names}", *(f"{n * 25},{row(n / 4)}" for n in range(60, 160))],
    "slower times": lambda names, row: [f"time_s,{names}", *(f"{n / FPS},{row(n)}" for n in LATE[::3])],
    "another rate's numbers": lambda names, row: [
        f"frame,time,{names}",
        *(f"{n},{n / 20},{row(n / 2)}" for n in range(30, 80)),
    ],
}


@pytest.mark.parametrize("layout", LAYOUTS)
def test_a_table_that_starts_late_keeps_step(tmp_path, layout):
    boxes = write(tmp_path / "boxes.csv", LAYOUTS[layout]("x,y,w,h", box))
    points = write(tmp_path / "points.csv", LAYOUTS[layout]("x0,y0,x1,y1,x2,y2,x3,y3", corners))
    for part in PARTS:
        assert_in_step(fps=FPS, first=FIRST, roi=boxes, **part)
        assert_in_step(fps=FPS, first=FIRST, landmarks=points, **part)


def test_one_row_of_dashes_is_units_or_a_frame_as_the_length_shows(tmp_path):
    for first in (0, 1):
        boxes = write(tmp_path / "boxes.csv", ["x,y,w,h", "-,-,-,-", *map(box, EVERY[first:])])
        assert_in_step(fps=FPS, first=first, roi=boxes)


def test_times_may_be_on_the_frames_own_clock_or_span_them(tmp_path):
    late, whole = (
        write(tmp_path / name, ["time_s,x,y,w,h", *(f"{UNIX_S + n / 20},{box(n / 2)}" for n in rows)])
        for name, rows in (("late.csv", range(30, 80)), ("whole.csv", range(80)))
    )
    assert_in_step(timestamps=UNIX_S + np.arange(N_FRAMES) / FPS, first=FIRST, roi=late)
    assert_in_step(fps=FPS, roi=whole, end=3)
    with pytest.raises(RppgError, match="on another clock"):
        extract(FRAMES, fps=FPS, roi=late)


def test_numbers_win_over_times_by_a_wrong_header(tmp_path):
    rows = [f"{n + 1},{n / 25},{box(n)}" for n in EVERY]
    assert_in_step(fps=FPS, roi=write(tmp_path / "all.csv", ["frame,timestamp,x,y,w,h", *rows]))
    with pytest.raises(RppgError, match="Remove the frame numbers or the times"):
        extract(FRAMES, fps=FPS, roi=write(tmp_path / "some.csv", ["frame,timestamp,x,y,w,h", *rows[:20]]))


def folder(path, pictures):
    path.mkdir()
    for name, picture in pictures.items():
        cv2.imwrite(str(path / f"{name}.png"), picture)
    return path


def test_masks_are_placed_by_their_names(tmp_path):
    for part in PARTS:
        late = folder(tmp_path / str(len(part)), {f"cam1_{n:04}": mask(n) for n in LATE})
        assert_in_step(fps=FPS, first=FIRST, mask=late, **part)
    assert_in_step(iter(FRAMES), fps=FPS, first=FIRST, mask=late)
    for kind, name in {"numbers": lambda n: 5 + n, "times": lambda n: f"{UNIX_S + n / FPS:.3f}"}.items():
        frames = folder(tmp_path / f"frames by {kind}", {name(n): FRAMES[n][..., ::-1] for n in EVERY})
        masks = folder(tmp_path / f"masks by {kind}", {name(n): mask(n) for n in LATE})
        assert_in_step(frames, fps=FPS, first=FIRST, mask=masks)


def test_a_video_of_masks_goes_by_its_count_or_else_by_its_times(tmp_path):
    def masks(numbers, fps):
        return film(tmp_path / "masks.mkv", [np.dstack([mask(n)] * 3) for n in numbers], fps)

    assert_in_step(fps=FPS, mask=masks(EVERY, 25), end=3)
    assert_in_step(fps=FPS, mask=masks(np.repeat(EVERY, 2).tolist(), 20), end=3)
    with pytest.raises(RppgError, match="25 rows, but the input has 40"):
        extract(FRAMES, fps=FPS, mask=masks(LATE, FPS), end=2)


@pytest.mark.parametrize("n_rows", [36, 80])
@pytest.mark.parametrize("part", PARTS)
def test_the_wrong_length_is_refused_in_a_part_too(tmp_path, part, n_rows):
    video = film(tmp_path / "clip.mp4", FRAMES)
    for source in (lambda: FRAMES, lambda: iter(FRAMES), lambda: video):
        for given in (
            {"roi": [(10, 10, 20, 20)] * n_rows},
            {"mask": np.ones((n_rows, 48, 160))},
            {"mask": (mask(0) for _ in range(n_rows))},
            {"landmarks": [[(10, 10), (50, 10), (30, 40)]] * n_rows},
            {"roi": "frame", "regressors": np.sin(np.arange(n_rows))},
        ):
            with pytest.raises(RppgError, match=r"rows, but the input has 40|nothing for frame 36"):
                extract(source(), fps=FPS, regions="box", **given, **part)


def test_rows_up_to_the_end_that_was_asked_for_are_enough():
    assert_in_step(fps=FPS, roi=[(left(n), 10, 20, 20) for n in range(30)], end=3)


def test_numbers_past_the_last_frame_are_refused(tmp_path):
    boxes = write(tmp_path / "boxes.csv", ["frame,x,y,w,h", *(f"{n},{box(n / 2)}" for n in range(80))])
    with pytest.raises(RppgError, match="goes on to frame 79, but the input has 40"):
        extract(FRAMES, fps=FPS, roi=boxes, end=2)


@pytest.mark.parametrize("layout", ["empty rows", "blank lines", "numbers", "numbers from 1", "pandas"])
def test_regressors_that_start_late_keep_step(tmp_path, layout):
    table = write(tmp_path / "acc.csv", LAYOUTS[layout]("ax,ay", lambda n: f"{np.sin(n)},{np.cos(n)}"))
    traces = extract(FRAMES, fps=FPS, roi="frame", regions="box", regressors=table, start=1, end=3.5)
    assert traces.regressors[0, :5].isnan().all()
    assert np.corrcoef(traces.regressors[0, 5:], np.sin(np.arange(FIRST, 35)))[0, 1] > 0.9999


def test_a_regressor_for_each_frame_follows_uneven_frames():
    time_s = np.delete(np.arange(44) / FPS, [5, 6, 20, 21])
    traces = extract(FRAMES, timestamps=time_s, roi="frame", regions="box", regressors=time_s)
    assert np.corrcoef(traces.regressors[0], traces.time_s)[0, 1] > 0.99999


def test_a_manifests_rows_are_checked_alike(tmp_path):
    film(tmp_path / "clip.mp4", FRAMES)
    write(tmp_path / "boxes.csv", ["x,y,w,h", *map(box, range(60))])
    write(tmp_path / "acc.csv", ["ax", *map(str, np.sin(np.arange(60)))])
    rows = ["a,clip.mp4,boxes.csv,,3", "b,clip.mp4,frame,acc.csv,3"]
    manifest = write(tmp_path / "study.csv", ["recording,video,roi,regressors,end_s", *rows])
    for row in rppg_torch.measure(manifest, cache=tmp_path / "cache", workers=0).recordings:
        assert "60 rows, but the input has 40" in row["reason"]
