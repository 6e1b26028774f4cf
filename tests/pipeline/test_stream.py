import re

import numpy as np
import pytest

from rppg_torch import Stream, UsageError, simulate
from rppg_torch.vitals import reasons
from rppg_torch.vitals.confidence import Cause


def replay(scene, **options):
    stream = Stream(**options)
    return [stream.push(rgb, time_s) for rgb, time_s in simulate.frames(scene)]


@pytest.mark.parametrize("method", ["joint", "kalman"])
def test_a_rate_comes_soon_and_is_right(small, method):
    readings = replay(small(duration_s=12), method=method)
    first = next(reading for reading in readings if reading.rate_bpm)
    assert 4.5 < first.time_s < 8
    assert all(reading.reason for reading in readings if reading.rate_bpm is None)
    last = readings[-1]
    assert last.rate_bpm == pytest.approx(72, abs=2)
    assert last.low_bpm < last.rate_bpm < last.high_bpm
    assert len(last.polygons) == len(last.region_weights)


def test_the_current_pulse_follows_the_truth_and_needs_no_future(small):
    scene = small(duration_s=12)
    pulse = np.array([reading.pulse for reading in replay(scene)], dtype=float)
    assert np.corrcoef(pulse[90:], simulate.truth(scene).pulse[90:])[0, 1] > 0.8


def test_the_rate_goes_when_the_face_does_and_memory_is_bounded(small):
    readings = replay(small(duration_s=34, fps=10, away_s=(10, 14)))
    assert readings[99].rate_bpm
    assert all(reading.rate_bpm is None and reading.box is None for reading in readings[120:140])
    assert readings[-1].rate_bpm == pytest.approx(72, abs=2)
    assert np.ptp(readings[-1].waveform_time_s) <= 25


def test_a_photograph_never_gets_a_rate(small):
    assert not any(reading.rate_bpm for reading in replay(small(pulse_amplitude=0, duration_s=16)))


def test_slow_frames_narrow_the_band_and_then_give_advice(small):
    assert replay(small(fps=6))[-1].rate_bpm == pytest.approx(72, abs=2)
    assert "Too few frames" in replay(small(fps=3))[-1].reason


def test_time_cannot_go_back():
    stream, frame = Stream(), np.zeros((48, 64, 3), np.uint8)
    stream.push(frame, 1.0)
    with pytest.raises(UsageError, match="in order"):
        stream.push(frame, 0.5)


def test_a_smaller_newcomer_is_measured_without_waiting_for_the_first_to_be_forgotten(small):
    first = small(duration_s=14, away_s=(12, 14))
    second = small(duration_s=10, face_size=0.42, light_colour=(0.6, 1, 1.2), rate_bpm=100)
    stream = Stream()
    for offset_s, scene in ((0, first), (14, second)):
        for rgb, time_s in simulate.frames(scene):
            reading = stream.push(rgb, offset_s + time_s)
    assert reading.rate_bpm == pytest.approx(100, abs=2)


def test_a_stream_is_still_measuring_at_first_and_never_advises_what_a_viewer_cannot_do(small):
    readings = replay(small(duration_s=14, pulse_amplitude=0))
    assert {one.reason for one in readings if one.time_s < 11} == {reasons.WARMING_UP}
    assert readings[-1].reason.startswith("No pulse shows yet")
    of_windows = [wording.recorded for wording in reasons.WITHHELD.values()]
    assert set(reasons.WITHHELD) == set(Cause) - {Cause.NONE}
    for reason in of_windows:
        assert not re.search("bit rate|clip|--|Record|reader", reasons.while_live(reason, is_starting=False))
