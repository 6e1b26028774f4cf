import gc
import tracemalloc

import numpy as np
import pytest
import torch

from rppg_torch import InputError, UsageError
from rppg_torch.face import Recorder
from rppg_torch.inputs import Frame


def test_a_window_holds_the_end_of_the_whole_record(moved):
    whole, window = Recorder(), Recorder(keep_s=1.01)
    for index in range(40):
        frame = Frame.from_array(moved(index / 4), index / 10)
        whole.push(frame)
        window.push(frame)
    [everything], [latest] = whole.traces(), window.traces()
    assert latest.time_s.tolist() == pytest.approx(everything.time_s[-11:].tolist())
    assert torch.equal(latest.colour, everything.colour[..., -11:])
    assert latest.surroundings.shape[-1] == 11


def test_memory_is_constant_with_a_window(astronaut):
    recorder, used = Recorder(keep_s=1, roi=(0, 0, 200, 200)), []
    tracemalloc.start()
    for index in range(600):
        recorder.push(Frame.from_array(astronaut, index / 10))
        if index in (199, 599):
            gc.collect()
            used.append(tracemalloc.get_traced_memory()[0])
    tracemalloc.stop()
    assert used[1] - used[0] < 20_000  # 400 more samples would take 700,000 bytes


def test_outlines_follow_the_face_and_a_face_that_left_is_forgotten(moved):
    recorder = Recorder("forehead", keep_s=1)
    assert (recorder.traces(), recorder.outlines()) == ([], [])
    for index in range(5):
        recorder.push(Frame.from_array(moved(5 * index), index / 10))
    [outline] = recorder.outlines()
    x, y, width, height = outline.box
    assert x + width / 2 == pytest.approx(148, abs=5)
    assert outline.polygons.shape == (21, 4, 2)
    assert y < outline.polygons[..., 1].min() < outline.polygons[..., 1].max() < y + height / 3

    blank = np.zeros((256, 256, 3), np.uint8)
    recorder.push(Frame.from_array(blank, 0.5))
    assert recorder.outlines() == [None]
    assert not recorder.traces()[0].valid[:, -1].any()
    recorder.push(Frame.from_array(blank, 2.0))
    assert (recorder.traces(), recorder.outlines()) == ([], [])


def test_a_reused_buffer_changes_nothing(moved):
    fresh, reusing, buffer = Recorder(), Recorder(), moved()
    for index in range(12):
        buffer[:] = moved(index)
        fresh.push(Frame.from_array(moved(index), index / 10))
        reusing.push(Frame.from_array(buffer, index / 10))
    assert torch.equal(fresh.traces()[0].colour, reusing.traces()[0].colour)


@pytest.mark.parametrize(
    "options", [{"faces": 0}, {"faces": 1.5}, {"keep_s": 0}, {"faces": 2, "roi": (0, 0, 9, 9)}]
)
def test_bad_arguments(options):
    with pytest.raises(UsageError):
        Recorder(**options)


def test_a_time_that_is_not_a_number(astronaut):
    with pytest.raises(InputError, match="finite"):
        Recorder().push(Frame.from_array(astronaut, float("nan")))


def test_asking_for_traces_on_the_way_changes_nothing(moved):
    once, often = Recorder("changes"), Recorder("changes")
    for index in range(40):
        frame = Frame.from_array(moved(8 * np.sin(index / 4)), index / 30)
        once.push(frame)
        often.push(frame)
        if index % 7 == 3:
            assert (often.traces()[0].precision[:, 1:] > 0).all()
    assert torch.equal(once.traces()[0].colour, often.traces()[0].colour)
