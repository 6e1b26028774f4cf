"""How far the single beats are to be believed in place of the oscillator."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d

from rppg_torch.dsp.tensors import fade_out, phasor, squared
from rppg_torch.model.beats.constants import BeatModel
from rppg_torch.model.beats.feet import Feet
from rppg_torch.model.beats.steps import Steps
from rppg_torch.model.beats.train import Cut
from rppg_torch.signals import BAND_BPM

_CONTEXT_S, _NEARBY_S, _LOCAL_S = 12.0, 2.0, 1.2  # standard deviations
_UNCLEAR_SAY = 0.05  # what an unclear moment counts for in the rhythm around it
_PAST_THE_BAND = 1.1  # from the edge of a band that the user narrowed to this far past it, beats fade out
_PAST_THE_MISFIT = 1.15  # likewise from the misfit that is allowed
_N_HARMONICS = 6
_TINY = 1e-3


def is_skewed_like_a_pulse(steps: Steps, model: BeatModel) -> Tensor:
    """From 0 to 1, `(batch, step)`. Where it is zero, no beat need be sought."""
    asymmetry = steps.of(steps.signal.asymmetry(_CONTEXT_S))[..., steps.signal.factor // 2]
    return fade_out(asymmetry, *model.asymmetry[::-1]) * (steps.posterior.seen > 0)


def share_of_beats(cut: Cut, feet: Feet, is_skewed: Tensor, steps: Steps, model: BeatModel) -> Tensor:
    """`Train.share`: the probability that the intervals are free, so far as there are beats to go by."""
    signal = steps.signal
    power = steps.around(steps.of(signal.values.square()).mean(-1), _CONTEXT_S).clamp(min=0) + _TINY
    misfit, oscillator_misfit = steps.of(cut.misfit).mean(-1), 1 - _periodic_power(steps) / power
    usual_misfit = steps.around(misfit, _CONTEXT_S).clamp(min=0) / power + _TINY

    def per_beat(x: Tensor, width_s: float) -> Tensor:
        total, n_beats = (steps.around(steps.of(one).sum(-1), width_s) for one in (x, cut.feet))
        return total.clamp(min=0) / (n_beats.clamp(min=0) + _TINY)

    # Noise can be cut into beats too, at any intervals. But its slope is not skewed, and its beats are in
    # doubt. They have more freedom than the oscillator, so they must leave far less than it, or very little.
    allowed = (model.misfit_ratio * oscillator_misfit).clamp(*model.allowed_misfit)
    are_beats = (
        is_skewed
        * fade_out(per_beat(feet.doubt, _CONTEXT_S), *model.doubt)
        * fade_out(usual_misfit / allowed, 1, _PAST_THE_MISFIT)
    )
    # Even humps, in a signal that the oscillator explains, are its second harmonic.
    are_needed = torch.maximum(
        fade_out((per_beat(feet.change.square(), _NEARBY_S) + 1e-6).sqrt(), *model.change[::-1]),
        fade_out(oscillator_misfit / usual_misfit, *model.advantage[::-1]),
    )
    # A burst of noise is no reason to leave the oscillator, nor to return to it.
    is_clear = fade_out(steps.around(misfit, _LOCAL_S) / power, *model.local_misfit)
    is_free = steps.of(cut.is_free).mean(-1)
    is_lasting = fade_out(steps.around(is_free, _CONTEXT_S, is_clear + _UNCLEAR_SAY), *model.lasting[::-1])
    is_upset = max_pool1d(fade_out(is_free, *model.upset[::-1]) * is_clear, 3, 1, 1)  # and a step each side
    return are_beats * are_needed * torch.maximum(is_upset, is_lasting)


def _periodic_power(steps: Steps) -> Tensor:
    """`(batch, step)`: the power of the signal that keeps step with the oscillator's phase."""
    signal = steps.signal
    turns = steps.posterior.sampled(signal.fps, signal.values.shape[-1], first=signal.factor / 2)[0]
    orders = torch.arange(1, _N_HARMONICS + 1, dtype=turns.dtype, device=turns.device)[:, None, None]
    swings = steps.of((signal.values * phasor(-orders * turns)).flatten(0, 1)).mean(-1)
    return 2 * squared(steps.around(swings.unflatten(0, (_N_HARMONICS, -1)), _CONTEXT_S)).sum(0)


def is_in_band(rate_hz: Tensor, steps: Steps) -> Tensor:
    """A narrow band rules other rhythms out. The default one does not keep a slower pulse from being seen."""
    rate_bpm, (low_bpm, high_bpm) = 60 * steps.around(rate_hz, _CONTEXT_S), steps.posterior.prior.band_bpm
    is_inside = fade_out(rate_bpm, high_bpm, high_bpm * _PAST_THE_BAND)
    if low_bpm <= BAND_BPM[0]:
        return is_inside
    return is_inside * fade_out(rate_bpm, low_bpm, low_bpm / _PAST_THE_BAND)
