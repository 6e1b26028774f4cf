"""The signals beside the skin: the head's motion, the room's light, and the user's regressors.

Each is brought to the model's clock and band as the colours are, so that it can be compared with them.
"""

import torch
from torch import Tensor

from rppg_torch.dsp.tensors import mean_where
from rppg_torch.model.observation.colours import ROUNDING, UNIT, observe_colours, sum_within_band
from rppg_torch.signals import Signals, shares

_CHANGING_SHARE = 0.1  # of its frames. A patch that changes in fewer is saturated, or frozen by a codec


def observe_head(signals: Signals, band_bpm: tuple[float, float]) -> Tensor | None:
    """`Signals.motion` within the band, `(batch, 4, time)`. It is zero where there is no head."""
    if signals.motion is None:
        return None
    return sum_within_band(_changes_seen(signals.motion, signals), signals.fps, band_bpm)


def observe_room(signals: Signals, band_bpm: tuple[float, float], comb_period: Tensor) -> Tensor | None:
    """The green of the rest of the picture, `(batch, 1, time)`. It is zero where none of that changes."""
    if signals.surroundings is None:
        return None
    seen, patches = signals.seen[:, None], signals.surroundings.clamp(min=0).log1p()
    both_seen = seen[..., 1:] & seen[..., :-1]
    changes = _changes_seen(patches, signals) / UNIT
    is_changing = mean_where((changes != 0).to(changes.dtype), both_seen) > _CHANGING_SHARE
    weight = shares(liveliness(mean_where(changes.square(), both_seen), is_changing.to(changes.dtype)), 1)
    light = Signals.of((weight * patches).sum(1).expm1()[:, None, None], signals.fps, valid=seen)
    return observe_colours(light, band_bpm, comb_period).values[:, 0]


def observe_regressors(signals: Signals, band_bpm: tuple[float, float]) -> Tensor | None:
    """`Signals.regressors` within the band, `(batch, signal, time)`, whatever their units were."""
    if signals.regressors is None:
        return None
    changes = _changes_seen(signals.regressors, signals)
    largest = changes.detach().abs().amax(-1, keepdim=True)
    return sum_within_band(changes / torch.where(largest > 0, largest, 1.0), signals.fps, band_bpm)


def liveliness(variance: Tensor, visible: Tensor) -> Tensor:
    """Weights for `(batch, row, 1)` variances: less for noisy rows, and none for one that never changes."""
    is_alive = (variance > ROUNDING) * visible.amax(-1, keepdim=True)
    typical = mean_where((variance + ROUNDING).log().mT, is_alive.mT).exp()
    return is_alive * variance / (variance + typical / 4).square()


def _changes_seen(x: Tensor, signals: Signals) -> Tensor:
    """The changes of `(batch, row, time)`. They are zero where no skin was seen, or a value is missing."""
    is_known = x.isfinite() & signals.seen[:, None]
    return torch.where(is_known[..., 1:] & is_known[..., :-1], torch.where(is_known, x, 0.0).diff(), 0.0)
