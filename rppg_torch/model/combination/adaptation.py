"""Correct the combination's weights by the pulse that the rest of the clip shows.

The first weights assume where the pulse lies, and its colour. Where either is wrong, cancelling the noise
cancels some of the pulse too. A regression on the pulse itself needs neither, but would also fit the noise to
it. So no moment has a part in its own weights.
"""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.demodulation import blur
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.combination.noise import Noise

_N_FOLDS, _BLOCK_S = 6, 2.0  # blocks are dealt to the folds in turn
_FOCUS_S = 0.07  # a blur that leaves the noise at the rates of a heart, which is the noise that matters
_RIDGE = 1.5  # the precision of the prior on a correction. `scripts/study_ablation.py` tries other values
_COLOUR_FLOOR = 0.1  # of a region's mean variance, so that its quietest colour is not made the most of
_TINY = 1e-9


def adapt(
    combined: Tensor, precision: Tensor, pilot: Tensor, noise: Noise, gain: Tensor, fps: float
) -> Tensor:
    """Add to a combination what brings it nearest to the pilot, at the same response to the pulse.

    Args:
        combined: `(batch, change)`, from `noise.combine`.
        precision: Likewise.
        pilot: `(batch, change)`, the pulse that is expected of `combined`, at any scale.
        noise: The changes, and each region's noise.
        gain: `(batch, region)`, as in the combination.
        fps: Changes a second.
    """
    root = precision.sqrt()
    rows = torch.cat([(combined * root)[:, None], _standardised(noise, gain)], 1)
    is_seen = (pilot != 0)[:, None]
    focused, target = (_dealt(blur(x, fps, _FOCUS_S) * is_seen, fps) for x in (rows, (pilot * root)[:, None]))
    grams, crosses = focused @ focused.mT, focused @ target.mT
    gram, cross, energy = (x.sum(1, keepdim=True) - x for x in (grams, crosses, target @ target.mT))
    # The less of the pulse there is to learn from, the more the first weights stand.
    response, own = cross[..., :1, :] + _TINY, gram[..., :1, :1] + _TINY
    ridge = _RIDGE * own * energy / (response.square() + _TINY) + _TINY
    penalty = pad(ridge[..., 0].expand(-1, -1, rows.shape[1] - 1), (1, 0), value=_TINY)
    cross = torch.cat([response, cross[..., 1:, :]], -2)
    factor = torch.linalg.cholesky_ex(gram + penalty.diag_embed()).L
    half = torch.linalg.solve_triangular(factor, cross, upper=False)
    weights = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    weights = weights * response / half.square().sum(-2, keepdim=True)
    fold = torch.arange(root.shape[-1], device=root.device) // round(_BLOCK_S * fps) % _N_FOLDS
    return (weights[..., 0] @ rows).take_along_dim(fold[None, None], 1)[:, 0] / root


def _standardised(noise: Noise, gain: Tensor) -> Tensor:
    """The changes in units of their own noise and weighted by skin, `(batch, region * channel, change)`."""
    variance = noise.own.diagonal(dim1=-2, dim2=-1)
    floor = (_COLOUR_FLOOR * variance.mean(-1, keepdim=True)).expand_as(variance).diag_embed()
    whitener = torch.linalg.inv_ex(torch.linalg.cholesky_ex(noise.own + floor).L).inverse
    share = (gain.abs() / gain.abs().sum(-1, keepdim=True) + _TINY).sqrt()
    return ((share[..., None, None] * whitener) @ noise.changes).flatten(1, 2)


def _dealt(rows: Tensor, fps: float) -> Tensor:
    """From `(batch, row, change)` to `(batch, fold, row, change of that fold)`."""
    rounds = in_steps(rows, _N_FOLDS * round(_BLOCK_S * fps)).unflatten(-1, (_N_FOLDS, -1))
    return rounds.movedim(3, 1).flatten(3)
