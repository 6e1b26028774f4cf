"""The verdict on a bare waveform, which has no colour, regions or surroundings to ask.

It may have been band-passed, and then the posterior's own odds mean little: against one power law, filtered
noise is a strong rhythm. So each measure here compares the rhythm with the signal's own spectrum beside it,
or asks for what no filter gives to noise. `scripts/calibration/fit_pulse_calibration.py` fits their weights.
"""

import json
from collections.abc import Mapping
from functools import cache
from importlib import resources
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import blur
from rppg_torch.dsp.ragged import Spans
from rppg_torch.dsp.tensors import squared
from rppg_torch.dsp.windows import OVERLAP, spectra_of
from rppg_torch.model.count import Count
from rppg_torch.model.mixture import Doubt, RateMixture
from rppg_torch.model.posterior import Posterior
from rppg_torch.model.tunable import Scalar
from rppg_torch.signals import Signals
from rppg_torch.vitals.confidence import Cause, WindowTable, calibration, is_seen_enough, is_trusted
from rppg_torch.vitals.evidence import LockIn, Measures, below_band

_FRAME_S = 9.6  # of the spectra
_SPECTRUM_S = 15.0  # the standard deviation of the time over which they are averaged
_BESIDE_HZ = 0.5  # on each side of the rate. A pulse's peak fills under half of that, and a pass band more
_FEWEST_SLIPS = 1e-3  # of a cycle in each step
_MOST_LOG_RATIO = 6.0  # beyond this, a ratio of powers is only that of the rounding
_TINY = 1e-9


@cache
def pulse_calibration() -> dict[str, Any]:
    """The fitted weights of the measures, and the constants of the `RateMixture`."""
    return json.loads(resources.files("rppg_torch.vitals").joinpath("pulse_calibration.json").read_text())


def measures_of(posterior: Posterior, count: Count) -> Measures:
    """What speaks for a pulse in each window, `(batch, window)`. None depends on the signal's scale."""
    lock, white = LockIn(posterior), _unweighted(posterior)

    def steadiness(order: int) -> Tensor:
        """The harmonic's power over its own scatter. The amplitude of filtered noise comes and goes."""
        power, by_chance = lock.power(white, order)
        return count.mean((power / by_chance).log1p().clamp(max=_MOST_LOG_RATIO))

    return {
        "prominence": count.mean(_prominence(posterior)),
        "fundamental": steadiness(1),
        # In Gaussian noise, however it was filtered, no harmonic keeps step with the fundamental.
        "second_harmonic": steadiness(2),
        "third_harmonic": steadiness(3),
        # The others are of the half minute around. These are the window's own, and tell where a pulse stops.
        "slips": (count.mean(posterior.slip.abs()) + _FEWEST_SLIPS).log(),
        "single_beats": count.singly,
    }


def is_pulse(measures: Measures, weights: Mapping[str, Scalar]) -> Tensor:
    """The probability that the rhythm of each window is a pulse."""
    terms = torch.stack([weights[name] * values for name, values in measures.items()])
    return (weights["bias"] + terms.sum(0)).sigmoid().nan_to_num()


def shows_pulse(posterior: Posterior, spans: Spans) -> Tensor:
    """`(batch, window)`, true where the rhythm is a pulse, surely enough for a rate."""
    measures = measures_of(posterior, Count.of(posterior, spans))
    return is_trusted(is_pulse(measures, pulse_calibration()["weights"]), calibration())


def is_within_band(posterior: Posterior, count: Count) -> Tensor:
    """A rate at the very edge lies somewhere beyond it, and one with a rhythm at its half is a harmonic."""
    lower = count.mean(below_band(LockIn(posterior), _unweighted(posterior), posterior))
    slowest_bpm, fastest_bpm = posterior.prior.band_bpm
    return (count.rate_bpm > slowest_bpm) & (count.rate_bpm < fastest_bpm) & (lower < 1)


def judge_pulse(signals: Signals, posterior: Posterior, spans: Spans, candidate_bpm: Tensor) -> WindowTable:
    """The table of a batch of bare waveforms, for the `(batch, window)` rates that their posterior counts."""
    count, fitted = Count.of(posterior, spans), pulse_calibration()
    measures, is_inside = measures_of(posterior, count), is_within_band(posterior, count)
    mixture, is_seen = (
        RateMixture.of(Doubt.of(posterior, count), fitted["error"]),
        is_seen_enough(signals, spans),
    )
    passes = is_pulse(measures, fitted["weights"])
    confidence = (passes * mixture.near(candidate_bpm) * is_inside * is_seen).nan_to_num().clamp(0, 1)
    has_pulse = is_trusted(passes, calibration()) & candidate_bpm.isfinite()
    is_irregular = count.is_irregular & is_seen & has_pulse
    cause = torch.full_like(candidate_bpm, Cause.FADED, dtype=torch.long)
    for holds, plainer in (  # each takes precedence over those before it
        (is_irregular, Cause.IRREGULAR),
        (~is_inside, Cause.BAND),
        (~has_pulse, Cause.NOISE),
        (~is_seen, Cause.AWAY),
        (is_trusted(confidence, calibration()), Cause.NONE),
    ):
        cause = torch.where(holds, plainer, cause)
    low_bpm, high_bpm = mixture.interval_around(candidate_bpm, posterior.prior.band_bpm[1])
    return WindowTable(candidate_bpm, low_bpm, high_bpm, confidence, cause, is_irregular)


def _prominence(posterior: Posterior) -> Tensor:
    """The log of the power at the rate, over the median of the spectrum beside it.

    A running median passes under a narrow peak, but follows the edges of a pass band, however steep.
    """
    hop = round(_FRAME_S * posterior.fps / OVERLAP)
    frame_s, spectra = OVERLAP * hop / posterior.fps, spectra_of(posterior.white[:, None], hop)[..., 0]
    power = blur(squared(spectra), posterior.fps / hop, _SPECTRUM_S).clamp(min=0).mT + _TINY
    reach = round(_BESIDE_HZ * frame_s)
    floor = pad(power, (reach, reach), "reflect").unfold(-1, 2 * reach + 1, 1).median(-1).values
    # The middle of the first frame lies one hop before the first sample.
    frame = (posterior.time_s * posterior.fps / hop + 1).round().long().clamp(max=power.shape[1] - 1)
    place = (posterior.rate_hz * frame_s).clamp(0, power.shape[-1] - 2)[..., None]
    lower, upper = ((power / floor)[:, frame].gather(-1, place.long() + above) for above in (0, 1))
    return lower.lerp(upper, place.frac())[..., 0].log().clamp(-1, _MOST_LOG_RATIO)


def _unweighted(posterior: Posterior) -> Tensor:
    """The white signal, in which a pulse keeps its size through a burst of noise."""
    return posterior.white * (posterior.precision + 1e-3).rsqrt()
