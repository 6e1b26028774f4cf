"""Ruben (2015), tables 3.1 to 3.3: a KLT-tracked forehead against segmentation, under motion."""

from itertools import product

import numpy as np
from papers.experiment import Clip, Condition, Experiment, pulse_of, read_rates

from rppg_torch.errors import InputError
from rppg_torch.evaluation.metrics import accurate_time
from rppg_torch.simulate import Scene

_WINDOW_S = 10.0
_READERS = {"peaks-ar": "Peaks", "fft": "FFT", "autocorrelation": "PSD"}
_FRONT_ENDS = {"forehead": "KLT", "segment": "segments"}


def measure(clip: Clip) -> list[float]:
    """The percentage of the time for which the green channel's rate is within 5 bpm."""
    return [_accurate_percent(clip, regions, reader) for reader, regions in product(_READERS, _FRONT_ENDS)]


def _accurate_percent(clip: Clip, regions: str, reader: str) -> float:
    traces = clip.traces(regions, tracker="klt")
    starts_s = np.arange(traces.duration_s - _WINDOW_S)
    reference_bpm = clip.reference().rate_between(starts_s, starts_s + _WINDOW_S)
    if np.isnan(reference_bpm).all():
        raise InputError(f"It has no window of {_WINDOW_S:g} s with a reference.")
    rate_bpm = read_rates(pulse_of(traces, "green"), traces.fps, reader, starts_s, _WINDOW_S)
    share, _ = accurate_time(reference_bpm, rate_bpm, hop_s=1.0)
    return 100 * share


_PAPER = "11, 15; 9, 9; 10, 17"  # the means over its four subjects
_INTERVIEW = [
    Scene(seed=seed, rate_bpm=rate, end_rate_bpm=rate + 8, duration_s=30, motion=0.04, talking=1, burst=0.05)
    for seed, rate in enumerate((62, 70, 78, 86))
]

COMPENSATION = Experiment(
    title="KLT against segmentation (Ruben 2015, tables 3.1 to 3.3)",
    columns=tuple(f"{reader}, {way}, %" for reader, way in product(_READERS.values(), _FRONT_ENDS.values())),
    measure=measure,
    conditions=[Condition("talking and moving", _INTERVIEW, _PAPER)],
    paper=_PAPER,
)
