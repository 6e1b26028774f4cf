import numpy as np
import pytest

from rppg_torch import FaceResult, Result, Traces, UsageError, Window
from rppg_torch.result import Pulse

WINDOWS = [Window(0, 10, candidate_bpm=71, reason="Too dark."), Window(1, 11, candidate_bpm=72)]
FACE = FaceResult(None, "Too dark.", WINDOWS, Pulse(np.arange(3) / 30, np.array([1, np.nan, 2])), [0.4, 1.2])


def test_a_result_as_pandas_frames():
    result = Result("pos", 11, [FACE, FACE])
    windows = result.to_pandas()
    assert (windows.candidate_bpm.tolist(), windows.face.tolist()) == ([71, 72] * 2, [0, 0, 1, 1])
    assert windows.rate_bpm.dtype == float and windows.reason[0] == "Too dark."
    assert result.to_pandas("pulse").value.sum() == 6
    assert FACE.to_pandas("beats").to_dict("list") == {"beat_s": [0.4, 1.2]}
    assert list(Result("pos", 11, []).to_pandas()) == list(windows)
    with pytest.raises(UsageError, match="Did you mean 'pulse'"):
        result.to_pandas("pulses")


def test_times_stay_off_a_device_without_float64(monkeypatch):
    traces, moved = Traces.from_colour(np.ones((3, 5)), fps=30), []
    monkeypatch.setattr("torch.Tensor.to", lambda tensor, device: moved.append(tensor.dtype) or tensor)
    assert traces.to("mps").time_s is traces.time_s
    assert sorted(map(str, moved)) == ["torch.bool", "torch.float32", "torch.float32"]
