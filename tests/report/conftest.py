import numpy as np
import pytest

from rppg_torch.result import Diagnostics, FaceResult, Pulse, Variability, Window


def _face(duration_s=30, *, rate_bpm=72.0, trusted=lambda start_s: True, diagnostics=True) -> FaceResult:
    time_s = np.arange(30 * duration_s) / 30
    windows = [
        Window(start_s, start_s + 10, rate_bpm, rate_bpm, rate_bpm - 2, rate_bpm + 2, 0.9)
        if trusted(start_s)
        else Window(start_s, start_s + 10, None, 55.0, 40.0, 90.0, 0.1, "Hold still.")
        for start_s in range(duration_s - 9)
    ]
    corners = np.array([[0, 0], [10, 0], [10, 10], [0, 10]])
    known = Diagnostics(
        picture=np.full((40, 40, 3), 150, np.uint8),
        polygons=np.stack([corners + 5, corners + 20]),
        region_weights=np.array([0.25, 0.75]),
        motion_noise=np.cos(time_s / 3),
        history={"likelihood": np.array([9.0, 4, 3]), "markov": np.array([1.0, 2, -1])},
    )
    has_rate = any(window.rate_bpm for window in windows)
    return FaceResult(
        rate_bpm=rate_bpm if has_rate else None,
        reason=None if has_rate else "Add more light.",
        windows=windows,
        pulse=Pulse(time_s, np.cos(2 * np.pi * rate_bpm / 60 * time_s)),
        beats_s=np.arange(0, duration_s, 60 / rate_bpm).tolist(),
        variability=Variability(sdnn_ms=61.0, rmssd_ms=38.0, reason="LF/HF needs two minutes."),
        breathing_per_min=14.5,
        diagnostics=known if diagnostics else Diagnostics(),
    )


@pytest.fixture
def make_face():
    """Make the result of a face whose pulse is a pure tone."""
    return _face
