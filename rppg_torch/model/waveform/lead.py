"""How far a change of the cost moves the waveform's phase."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.tensors import mean_where, squared
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.posterior.grid import Grid
from rppg_torch.model.waveform.state import JointState

_FAINT = 0.1  # of the usual overlap of the two waveforms. Where one fades further, its phase means nothing


def phase_lead(state: JointState, usual: JointState, seen: Tensor, grid: Grid) -> Tensor:
    """The cycles by which the fundamental of `state` leads that of `usual`, `(batch, step)`.

    It is summed from the first sample on, over the changes that were `seen`, so it may pass a whole cycle.
    """
    own, other = (torch.complex(*one.oscillators[:, 0].unbind(-1)) for one in (state, usual))
    relative = own * other.conj()  # its angle is the lead
    turn = relative[:, 1:] * relative[:, :-1].conj()
    turn = turn / (mean_where(squared(relative[:, 1:]), seen) + 1e-30)
    # A cycle slips where the overlap passes through zero. Counting no turn there makes the slip gradual.
    inertia = _FAINT**3 / (_FAINT**2 + squared(turn))
    gained = torch.atan2(turn.imag, turn.real + inertia) / (2 * math.pi) * (seen > 0)
    lead = pad(in_steps(gained, grid.hop).flatten(1).cumsum(-1), (1, 0))
    middles = (lead[:, :-1] + lead[:, 1:]) / 2
    return in_steps(middles, grid.hop).mean(-1)
