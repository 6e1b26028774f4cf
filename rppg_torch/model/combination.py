"""The means by which `model.accounts` weighs the regions and channels into one signal.

`measure_noise` finds their covariance without knowing the pulse's rate, `Noise.combine` gives the maximum
ratio combination, and `adapt` corrects its weights by the pulse that the rest of the clip shows.
"""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from rppg_torch.dsp.filters import blur, local_mean
from rppg_torch.dsp.tensors import mean_where
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.colour import along_colour
from rppg_torch.model.observation import ROUNDING, Colours
from rppg_torch.model.tunable import Scalar
from rppg_torch.signals import shares

_UNSEEN = 1e-6  # the precision of a moment with no data. Above zero, it keeps every system definite
_BURST_S = 0.2
_ANY_PULSE_WIDTH_S = 0.05  # a blur that halves 225 bpm
_DIRECT_SIZE = 48


@dataclass(frozen=True)
class NoiseModel:
    """The constants of the noise.

    Attributes:
        skin_power: A region's expected gain is its share of skin to this power.
        front_end_power: The front end's precision is trusted to this power.
        face_share: Of the variance, which follows the whole face's local energy.
        region_share: And which follows the region's own.
        channel_independence: Of each channel's variance, which is taken to be its own.
        shared: Of what a region has in common with the whole face, which is not its own noise.
        quietest: Of the typical variance. A region far below it has been frozen by a codec or by clipping.
        candidates: For each covariance, a factor of the shrinkage, and the passes that take the pulse out of
            it. A single region has only the middle one.
        removes_gop_pattern: Whether a codec's pattern is taken out of the colours beforehand.
    """

    skin_power: Scalar = 0.75
    front_end_power: Scalar = 0.75
    face_share: Scalar = 0.5
    region_share: Scalar = 0.2
    channel_independence: Scalar = 0.03
    shared: Scalar = 0.95
    quietest: Scalar = 0.05
    candidates: tuple[tuple[float, int], ...] = ((1 / 16, 0), (1 / 4, 1), (2.0, 3))
    removes_gop_pattern: bool = True


@dataclass(frozen=True, eq=False)
class Combination:
    """The regions as one signal.

    Attributes:
        changes: `(batch, change)`, that signal.
        precision: Likewise, the trust in it.
        response: `(batch, region)`, how much of its pulse comes from each region, at any scale.
    """

    changes: Tensor
    precision: Tensor
    response: Tensor

    @property
    def region_weights(self) -> Tensor:
        """`response` as shares. A region that serves to cancel the others' noise has none."""
        return shares(self.response.clamp(min=0))

    def towards(self, other: "Combination", share: Tensor) -> "Combination":
        """The combination whose weights lie a `(batch, 1)` share of the way to those of `other`."""
        changes, response = self.changes.lerp(other.changes, share), self.response.lerp(other.response, share)
        return Combination(changes, self.precision, response)


@dataclass(frozen=True, eq=False)
class Noise:
    """The changes of all regions, each scaled by the root of its precision, share one covariance.

    Attributes:
        changes: `(batch, region, channel, change)`, so scaled.
        root: `(batch, region, change)`, that root.
        own: `(batch, region, channel, channel)`, each region's covariance alone.
        inverse_covariance: `(batch, region * channel, region * channel)`.
    """

    changes: Tensor
    root: Tensor
    own: Tensor
    inverse_covariance: Tensor

    @cached_property
    def matched(self) -> Tensor:
        """`changes` times the inverse covariance."""
        return (self.inverse_covariance @ self.changes.flatten(1, 2)).view_as(self.changes)

    @cached_property
    def energy(self) -> Tensor:
        """`(batch,)`, the squared length of `changes` in units of the noise."""
        return (self.changes * self.matched).sum((1, 2, 3))

    def combine(self, gain: Tensor, signature: Tensor) -> Combination:
        """The maximum ratio combination of the changes, for a pulse of these gains and this colour."""
        rows = along_colour(self.inverse_covariance, signature)
        return self._weighted(rows @ self.changes.flatten(1, 2), rows, gain, signature)

    def recombine(self, gain: Tensor, signature: Tensor) -> Combination:
        """As `combine`, but from `matched`, which repays its cost over many calls."""
        rows, responses = (
            along_colour(x, signature) for x in (self.inverse_covariance, self.matched.flatten(1, 2))
        )
        return self._weighted(responses, rows, gain, signature)

    def _weighted(self, responses: Tensor, rows: Tensor, gain: Tensor, signature: Tensor) -> Combination:
        scaled = gain[..., None] * self.root
        by_region = scaled * (along_colour(rows.mT, signature) @ scaled)
        precision = by_region.sum(1)
        return Combination((scaled * responses).sum(1) / precision, precision, by_region.sum(-1))


def measure_noise(
    observation: Colours, gain: Tensor, signature: Tensor, shrinkage: Scalar, model: NoiseModel
) -> list[Noise]:
    """The noise for each of a few multiples of the `shrinkage` towards regions that are independent.

    A covariance that holds the pulse helps to cancel it. So all of the combination that is slow enough to
    be a pulse is taken out of it.
    """
    changes, visible, seen = observation.values.diff(), observation.visible, observation.seen
    root = _precision(changes, observation, gain, model).sqrt()
    changes = changes * (root * (visible > 0))[:, :, None]
    own = _own_noise(changes, visible, gain, model)
    rows, prior = changes.flatten(1, 2), _block_diagonal(own)
    scatter, n_seen = rows @ rows.mT, seen.sum(-1).clamp(min=1)[:, None, None]

    def shrunk(scatter: Tensor, shrinkage: Scalar) -> Noise:
        imagined = shrinkage * rows.shape[1]
        inverse = _inverse(torch.lerp(prior, scatter / n_seen, n_seen / (n_seen + imagined)))
        return Noise(changes, root, own, inverse)

    def without_pulse(guess: Noise) -> Tensor:
        pulse = blur(guess.combine(gain, signature).changes * seen, observation.fps, _ANY_PULSE_WIDTH_S)
        by_region = gain[..., None] * root * pulse[:, None]
        half = by_region @ rows.mT - _by_colour(by_region @ by_region.mT, signature).mT / 2
        removed = _by_colour(half, signature)
        return scatter - removed - removed.mT

    results, middle = [], len(model.candidates) // 2
    for factor, n_passes in model.candidates if gain.shape[-1] > 1 else [model.candidates[middle]]:
        guess = shrunk(scatter, factor * shrinkage)
        for _ in range(n_passes):
            guess = shrunk(without_pulse(guess), factor * shrinkage)
        results.append(guess)
    return results


def _by_colour(x: Tensor, signature: Tensor) -> Tensor:
    """From `(batch, region, n)` to `(batch, region * channel, n)`."""
    return (x[:, :, None] * signature[:, None, :, None]).flatten(1, 2)


def _block_diagonal(blocks: Tensor) -> Tensor:
    return blocks.movedim(1, -1).diag_embed(dim1=1, dim2=3).flatten(3).flatten(1, 2)


def _inverse(covariance: Tensor) -> Tensor:
    """Unlike `cholesky_inverse`, this does not make the host wait for the device."""
    root = _inverse_factor(covariance)
    return root.mT @ root


def _inverse_factor(covariance: Tensor) -> Tensor:
    """The inverse of the Cholesky factor. Halving turns most of the work into products, which run faster."""
    size = covariance.shape[-1]
    if size <= _DIRECT_SIZE:
        identity = torch.eye(size, dtype=covariance.dtype, device=covariance.device)
        return torch.linalg.solve_triangular(torch.linalg.cholesky_ex(covariance).L, identity, upper=False)
    half = size // 2
    first = _inverse_factor(covariance[:, :half, :half])
    below = covariance[:, half:, :half] @ first.mT
    second = _inverse_factor(torch.baddbmm(covariance[:, half:, half:], below, below.mT, alpha=-1))
    return torch.cat([pad(first, (0, size - half)), torch.cat([-second @ (below @ first), second], -1)], 1)


def _precision(changes: Tensor, observation: Colours, skin: Tensor, model: NoiseModel) -> Tensor:
    """The front end's precision, lowered where the whole face is restless, and where one region is."""
    visible = observation.visible
    precision = observation.variance**-model.front_end_power
    precision = precision / (mean_where(precision, visible) + ROUNDING)
    energy = local_mean(changes.square().sum(2) * precision, visible, observation.fps, _BURST_S)
    level = (energy.clamp(min=0) + 1e-2 * mean_where(energy, visible).abs() + ROUNDING).log()
    level = level - mean_where(level, visible)
    face = mean_where(level.mT, (skin[..., None] * visible).mT).mT
    # A region's own energy counts little while it is near the usual, and in proportion once it is far above.
    own = (1 - model.region_share + model.region_share * (2 * (level - face)).exp()).sqrt()
    scale = (1 - model.face_share + model.face_share * face.exp()) * own
    return visible * precision / scale + _UNSEEN


def _own_noise(changes: Tensor, visible: Tensor, skin: Tensor, model: NoiseModel) -> Tensor:
    """Each region's covariance of changes over its channels, `(batch, region, channel, channel)`."""
    # A region is itself one part of the face, so the fewer there are, the less it shares with others.
    shared = (changes.new_ones(()) * model.shared).clamp(max=1 - 1 / skin.shape[-1])
    scatter = changes @ changes.mT - shared * _shared_scatter(changes, skin)
    covariance = scatter / visible.sum(-1).clamp(min=1)[..., None, None]
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    level = variance.mean(-1, keepdim=True)
    typical = torch.where(level > ROUNDING, level, torch.nan).nanmedian(1, keepdim=True).values
    least = model.quietest * typical.nan_to_num(0.0) + ROUNDING
    floor = least.square() / (level + least)  # `least` for a frozen region, and nearly nothing for a live one
    return covariance + (model.channel_independence * variance + floor).diag_embed()


def _shared_scatter(changes: Tensor, skin: Tensor) -> Tensor:
    """The part of each region's scatter that the face's mean colour explains: light, shading and pulse."""
    quietness = skin / (changes.square().sum((2, 3)) + ROUNDING)
    mean = torch.einsum("br,brct->bct", quietness / quietness.sum(-1, keepdim=True), changes)
    gram = mean @ mean.mT
    ridge = 1e-3 * gram.diagonal(dim1=-2, dim2=-1) + ROUNDING
    cross = (changes.flatten(1, 2) @ mean.mT).unflatten(1, changes.shape[1:3])
    return cross @ torch.linalg.inv_ex(gram + ridge.diag_embed()).inverse[:, None] @ cross.mT


# --- Adapting the weights to the clip's own pulse -----------------------------------------------------------
# The first weights assume where the pulse lies, and its colour. Where either is wrong, cancelling the noise
# cancels some of the pulse too. A regression on the pulse itself needs neither, but would also fit the noise
# to it. So no moment has a part in its own weights.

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
