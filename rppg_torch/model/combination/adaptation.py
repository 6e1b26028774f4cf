"""Correct the combination's weights by the pulse that the rest of the clip shows.

The first weights assume where the pulse lies, and its colour. Where either is wrong, cancelling the noise
cancels some of the pulse too. A regression on the pulse itself needs neither, but would also fit the noise to
it. So no moment has a part in its own weights.
"""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from rppg_torch.dsp.filters import blur
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.combination.noise import Combination, Noise
from rppg_torch.model.tunable import Scalar

_N_FOLDS, _BLOCK_S = 6, 2.0  # blocks are dealt to the folds in turn
_FOCUS_S = 0.07  # a blur that leaves the noise at the rates of a heart, which is the noise that matters
_TINY = 1e-9


@dataclass(frozen=True)
class Adaptation:
    """The constants of the adaptation.

    Attributes:
        ridge: The precision of the prior on a correction, at the usual spreads of gain and colour.
        colour_floor: Of a region's mean variance, so that its quietest colour is not made the most of.
    """

    ridge: Scalar = 1.5
    colour_floor: Scalar = 0.1


def adapt(
    first: Combination,
    pilot: Tensor,
    noise: Noise,
    gain: Tensor,
    signature: Tensor,
    fps: float,
    freedom: tuple[Scalar, Scalar],
    settings: Adaptation,
) -> Combination:
    """Add to a combination what brings it nearest to the pilot, at the same response to the pulse.

    Args:
        first: From `noise.combine`.
        pilot: `(batch, change)`, the pulse that is expected of it, at any scale. Zero where nothing was seen.
        noise: The changes, and each region's noise.
        gain: `(batch, region)`, as in the combination.
        signature: `(batch, channel)`, likewise.
        fps: Changes a second.
        freedom: How far a region's weights may move along the pulse's colour, which mends its gain, and
            across it, which mends its colour. Both are multiples of the usual.
        settings: The constants.
    """
    root, is_seen = first.precision.sqrt(), (pilot != 0)[:, None]
    scaling = _scaling(noise.own, gain, signature, freedom, settings.colour_floor)
    rows = torch.cat([(first.changes * root)[:, None], (scaling @ noise.changes).flatten(1, 2)], 1)
    focused, target = (_dealt(blur(x, fps, _FOCUS_S) * is_seen, fps) for x in (rows, (pilot * root)[:, None]))
    weights = _regress(focused, target, settings.ridge)
    fold = torch.arange(root.shape[-1], device=root.device) // round(_BLOCK_S * fps) % _N_FOLDS
    changes = (weights @ rows).take_along_dim(fold[None, None], 1)[:, 0] / root

    # What each region now gives to a pulse of the assumed gains and colour, summed as in `first.response`.
    to_pulse = gain[..., None] * (scaling @ signature[:, None, :, None])[..., 0]
    correction = (weights[..., 1:].unflatten(-1, to_pulse.shape[1:]) * to_pulse[:, None]).sum(-1)
    region_trust, own_trust = (_dealt(x * root[:, None], fps).sum(-1) for x in (noise.root, root[:, None]))
    kept = (weights[..., :1] * own_trust).sum(1) / own_trust.sum(1)
    return Combination(changes, first.precision, kept * first.response + (correction * region_trust).sum(1))


def _regress(rows: Tensor, target: Tensor, ridge: Scalar) -> Tensor:
    """Each fold's weights of the rows, `(batch, fold, row)`, from a ridge regression on the other folds.

    The first row is the first combination. It has no penalty, and its response to the target is kept.
    """
    # The Gram matrices are large, so they are changed in place.
    by_fold = rows @ rows.mT, rows @ target.mT, target @ target.mT
    gram, cross, energy = (x.sub_(x.sum(1, keepdim=True)).neg_() for x in by_fold)
    response, own_energy = cross[..., :1, :] + _TINY, gram[..., :1, :1] + _TINY
    # The less of the pulse there is to learn from, the more the first weights stand.
    penalty = ridge * own_energy * energy / (response.square() + _TINY) + _TINY
    penalties = pad(penalty[..., 0].expand(-1, -1, rows.shape[2] - 1), (1, 0), value=_TINY)
    cross = torch.cat([response, cross[..., 1:, :]], -2)
    gram.diagonal(dim1=-2, dim2=-1).add_(penalties)
    factor = torch.linalg.cholesky_ex(gram).L
    half = torch.linalg.solve_triangular(factor, cross, upper=False)
    weights = torch.linalg.solve_triangular(factor.mT, half, upper=True)
    return (weights * response / half.square().sum(-2, keepdim=True))[..., 0]


def _scaling(
    own: Tensor, gain: Tensor, signature: Tensor, freedom: tuple[Scalar, Scalar], colour_floor: Scalar
) -> Tensor:
    """`(batch, region, channel, channel)`, which puts a region's changes in the units of the ridge.

    Those are the units of its own noise, weighted by its skin, and stretched by the `freedom`.
    """
    variance = own.diagonal(dim1=-2, dim2=-1)
    floor = (colour_floor * variance.mean(-1, keepdim=True)).expand_as(variance).diag_embed()
    whitener = torch.linalg.inv_ex(torch.linalg.cholesky_ex(own + floor).L).inverse
    direction = normalize(whitener @ signature[:, None, :, None], dim=-2)
    along = direction * (direction.mT @ whitener)
    share = (gain.abs() / gain.abs().sum(-1, keepdim=True) + _TINY).sqrt()
    return share[..., None, None] * (freedom[0] * along + freedom[1] * (whitener - along))


def _dealt(rows: Tensor, fps: float) -> Tensor:
    """From `(batch, row, change)` to `(batch, fold, row, change of that fold)`."""
    rounds = in_steps(rows, _N_FOLDS * round(_BLOCK_S * fps)).unflatten(-1, (_N_FOLDS, -1))
    return rounds.movedim(3, 1).flatten(3)
