"""`observe`: the colours, less what the head, the room and the user's regressors explain."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.tensors import fade_out
from rppg_torch.model.combination.signature import is_green
from rppg_torch.model.observation.colours import ROUNDING, UNIT, Colours, observe_colours, restore_clock
from rppg_torch.model.observation.regression import Regression, explained_part
from rppg_torch.model.observation.witnesses import observe_head, observe_regressors, observe_room
from rppg_torch.signals import Signals, green_of, shares

_LEAST_SWAY = 3e-3  # face widths. The pulse itself nods the eight UBFC-rPPG heads by 0.5e-3 to 1.2e-3
_LEAST_FLICKER = 0.5  # thousandths. The pulse shows in the rooms of those videos with 0.1 at most
# How much more a lamp changes the face than the room: surely, and at the most. Less is allowed where that
# change has the colour of blood.
_MOST_GAIN, _MOST_GAIN_LIKE_BLOOD = (4.0, 8.0), (2.0, 3.0)


@dataclass(frozen=True, eq=False)
class Observation(Colours):
    """`Colours` whose `values` no longer hold what the regressors explain.

    Attributes:
        explained: Like `values`, what was taken from them; `None` stands for nothing.
        head: `(batch, 4, time)`, from `observe_head`.
        room: `(batch, 1, time)`, from `observe_room`.
    """

    explained: Tensor | None
    head: Tensor | None
    room: Tensor | None


def observe(
    signals: Signals,
    band_bpm: tuple[float, float],
    regression: Regression,
    *,
    removes_gop_pattern: bool = True,
) -> Observation:
    """The user's regressors always count. The head and the room count where they have a large rhythm."""
    period = None if removes_gop_pattern else torch.zeros_like(signals.weight[:, 0], dtype=torch.long)
    colours = observe_colours(signals, band_bpm, period)
    head, room = observe_head(signals, band_bpm), observe_room(signals, band_bpm, colours.comb_period)
    lamp = None if room is None else room * _is_lamps(room, colours.values, signals.weight)
    offered = [(observe_regressors(signals, band_bpm), 0.0), (head, _LEAST_SWAY), (lamp, _LEAST_FLICKER)]
    given = [(rows, least) for rows, least in offered if rows is not None]
    if not given:
        return Observation(**vars(colours), explained=None, head=None, room=None)
    explained = explained_part(
        colours.values.flatten(1, 2),
        shares(signals.weight).repeat_interleave(colours.values.shape[2], 1),
        torch.cat([rows for rows, _ in given], 1),
        torch.cat([rows.new_full(rows.shape[1:2], least) for rows, least in given]),
        pad(colours.seen > 0, (1, 0)).to(colours.seen.dtype),
        colours.fps,
        regression,
    )
    if explained is not None:
        explained = explained.view_as(colours.values)
        colours = replace(colours, values=colours.values - explained)
    return Observation(**vars(colours), explained=explained, head=head, room=room)


def _is_lamps(room: Tensor, values: Tensor, weight: Tensor) -> Tensor:
    """`(batch, 1, 1)`, from 0 to 1. What is far larger on the face is the pulse of a neck or an arm."""
    face = torch.einsum("br,brct->bct", shares(weight), values)
    gains = (face * room).sum(-1, keepdim=True) / (room.square().sum(-1, keepdim=True) + ROUNDING)
    gain = green_of(gains)
    as_blood = fade_out(gain, *_MOST_GAIN_LIKE_BLOOD)
    return fade_out(gain, *_MOST_GAIN).lerp(as_blood, is_green(gains[..., 0].abs())[..., None])


def without_explained(signals: Signals, band_bpm: tuple[float, float]) -> Signals:
    """For a method that has no noise model: the colours, less what the user's regressors explain."""
    if signals.regressors is None:
        return signals
    observation = observe(replace(signals, motion=None, surroundings=None), band_bpm, Regression())
    assert observation.explained is not None  # a user's regressors always count
    darkening = UNIT * restore_clock(observation.explained, observation.factor, signals.colour.shape[-1])
    colour = signals.colour + (1 + signals.colour) * darkening.expm1() * signals.valid[:, :, None]
    return replace(signals, colour=colour, regressors=None)
