"""Jiang et al., table I: the Kalman filter against ICA, one rate for 30 s of the face's box."""

import numpy as np
from papers.experiment import Clip, Condition, Experiment, pulse_of, read_rates

from rppg_torch.errors import InputError
from rppg_torch.evaluation.metrics import rate_metrics
from rppg_torch.simulate import Scene

_PAPERS_RATES_BPM = (75, 72, 73, 76, 86, 85, 115, 91, 60, 66, 68, 76, 75, 68, 69)


def measure(clip: Clip) -> list[float]:
    """Each method's error as a percentage of the rate, both read by the Lomb periodogram."""
    traces, start_s = clip.traces("box"), np.zeros(1)
    reference_bpm = clip.reference().rate_between(start_s, start_s + traces.duration_s)
    if np.isnan(reference_bpm).all():
        raise InputError(f"Its reference does not cover the first {traces.duration_s:.0f} s.")
    pulses = (pulse_of(traces, "ica", algorithm="jade"), pulse_of(traces, "kalman"))
    rates_bpm = (read_rates(pulse, traces.fps, "lomb", start_s, traces.duration_s) for pulse in pulses)
    return [rate_metrics(reference_bpm, rate_bpm)["mape_percent"] for rate_bpm in rates_bpm]


_PAPER = "14.9 and 6.4"
_PHONE = [
    Scene(seed=seed, rate_bpm=rate, duration_s=30, fps=15, motion=0.02, jitter_ms=5, melanin=0.2)
    for seed, rate in enumerate(_PAPERS_RATES_BPM)
]

KALMAN = Experiment(
    title="Kalman against ICA (Jiang et al., table I)",
    columns=("ICA, % error", "Kalman, % error"),
    measure=measure,
    conditions=[Condition("swaying, 15 fps", _PHONE, _PAPER)],
    paper=_PAPER,
)
