"""Kumar et al. (2015), section 6: DistancePPG's gain in SNR over face averaging."""

from typing import Any

import numpy as np
from papers.experiment import Clip, Condition, Experiment, pulse_of

from rppg_torch.errors import InputError
from rppg_torch.evaluation.waveforms import waveform_snr_db
from rppg_torch.simulate import Scene
from rppg_torch.traces import Traces

# The paper's blocks hold 400 pixels and ours 34, so this much noise a pixel matches 1.5 levels in its video.
_SHARP_NOISE = 0.45


def measure(clip: Clip) -> tuple[float, float, float, float]:
    """Waveform SNRs against the contact signal (eq. 16), and the gain of the last over the first.

    The plain mean of the planar regions parts the effect of tracking them from that of weighting them.
    """
    average = _snr_db(clip, clip.traces("box"), "face-average")
    unweighted = _snr_db(clip, clip.traces("planar"), "face-average")
    weighted = _snr_db(clip, clip.traces("planar"), "distanceppg")
    return average, unweighted, weighted, weighted - average


def _snr_db(clip: Clip, traces: Traces, method: str) -> float:
    contact = clip.reference().waveform_at(traces.time_s.numpy())
    if np.isnan(contact).all():
        raise InputError("It has no contact waveform.")
    return waveform_snr_db(pulse_of(traces, method).numpy(), contact, traces.fps)


def _condition(label: str, paper: str, noise: float = _SHARP_NOISE, **settings: Any) -> Condition:
    scenes = [Scene(seed=seed, rate_bpm=rate, noise=noise, **settings) for seed, rate in enumerate((66, 84))]
    return Condition(label, scenes, paper)


COMBINING = Experiment(
    title="DistancePPG against face averaging (Kumar et al. 2015, section 6)",
    columns=("Face averaging, dB", "Planar mean, dB", "DistancePPG, dB", "Gain, dB"),
    measure=measure,
    conditions=[
        _condition("fair skin", "4.1 dB over all tones"),
        _condition("medium skin", "4.1 dB over all tones", melanin=0.4),
        _condition("dark skin", "6 to 7 dB", melanin=0.8),
        _condition("fair skin, dim light", "1.9 dB", light=0.25),
        _condition("dark skin, dim light", "6.5 dB", melanin=0.8, light=0.25),
        _condition("dark skin, small face", "not tried", melanin=0.8, noise=1.5),
        _condition("swaying", "4.5 dB over all motions", motion=0.03),
        _condition("talking", "4.5 dB over all motions", motion=0.02, talking=1),
    ],
    paper="4.1 dB still, 4.5 dB moving",
)
