"""Spatial subspace rotation (2SR): the pulse as the turning of the skin pixels' cloud in RGB space."""

import torch
from torch import Tensor
from torch.nn.functional import fold, normalize

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import keep_band
from rppg_torch.dsp.ragged import extent, is_before
from rppg_torch.dsp.tensors import mean_where
from rppg_torch.methods.base import Method
from rppg_torch.methods.pooled import DARKEST_LEVEL, VARIANCE_FLOOR, is_coloured, pool_regions
from rppg_torch.signals import BAND_BPM, Estimate, Signals, shares

_LEAST_VARIANCE = 0.01  # in square levels; added across the cloud, which one region leaves with no width
_POWER_STEPS = 2  # from the mean colour, whose direction is all but the first eigenvector


class Ssr(Method):
    """In each frame, decompose the 3 x 3 correlation matrix of the skin's colours into `l1, l2, l3` and
    `u1, u2, u3`. In a window that starts at frame `s` and moves one sample at a time, form

    `SR(t) = sqrt(l1(t)) u1(t)' (u2(s) u2(s)' / sqrt(l2(s)) + u3(s) u3(s)' / sqrt(l3(s)))` and
    `p = SR_red - SR_green std(SR_red) / std(SR_green)`. The windows' `p` are centred and added up.

    The matrix is that of the regions' colours. With `skin-spread`, it equals that of the skin's pixels.

    Args:
        band_bpm: The rates that are searched.
        interval_s: The window's length, which should hold half a beat or more.
    """

    source = "Wang, Stuijk and de Haan 2016"
    regions = "skin-spread"
    reader = "fft"
    needs_colour = True
    ignores_padding = True

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, interval_s: float = 1.0) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("interval_s", interval_s, 0.1, 20)
        self.interval_s = interval_s

    def estimate(self, signals: Signals) -> Estimate:
        weight = signals.weight[..., None] * signals.valid
        seen = weight.sum(-2) > 0
        mean = pool_regions(signals.colour, weight, seen)
        departures = signals.colour - mean[:, None]
        products = (departures[:, :, :, None] * departures[:, :, None]).flatten(2, 3)
        covariance = pool_regions(products, weight, seen).mT.unflatten(-1, (3, 3))

        length, n_samples = min(max(2, round(self.interval_s * signals.fps)), mean.shape[-1]), extent(seen)
        skin, whitening = _subspaces(mean.clamp(min=DARKEST_LEVEL).mT[..., None], covariance)
        total = _rotate_and_add(skin, whitening, length, n_samples)
        pulse = keep_band(total, signals.fps, self.band_bpm, n_samples) / n_samples.clamp(max=length)
        pulse = torch.where(seen & is_coloured(mean), pulse, 0.0)
        return Estimate(pulse, region_weights=shares(weight.sum(-1)))


def _subspaces(mean: Tensor, covariance: Tensor) -> tuple[Tensor, Tensor]:
    """From `(..., 3, 1)` and `(..., 3, 3)` to `sqrt(l1) u1`, `(..., 3)`, and the matrix of `SR`.

    That matrix is the inverse square root of the correlation within the plane across `u1`, which has a closed
    form. Unlike eigenvectors, it has finite gradients where `l2` equals `l3`.
    """

    def correlated(vector: Tensor) -> Tensor:  # the matrix itself would lose the covariance in float32
        return mean * (mean.mT @ vector) + covariance @ vector

    direction = normalize(mean, dim=-2)
    for _ in range(_POWER_STEPS):
        direction = normalize(correlated(direction), dim=-2)
    skin = direction * (direction.mT @ correlated(direction)).clamp(min=DARKEST_LEVEL**2).sqrt()

    plane = torch.eye(3, dtype=mean.dtype, device=mean.device) - direction * direction.mT
    aside = plane @ mean
    within = plane @ covariance @ plane + aside * aside.mT + _LEAST_VARIANCE * plane
    l2_plus_l3 = (within * plane).sum((-2, -1), keepdim=True).clamp(min=_LEAST_VARIANCE)
    l2_times_l3 = (l2_plus_l3.square() - within.square().sum((-2, -1), keepdim=True)) / 2
    root = l2_times_l3.maximum(_LEAST_VARIANCE * l2_plus_l3 / 4).sqrt()
    return skin[..., 0], ((l2_plus_l3 + root) * plane - within) / (root * (l2_plus_l3 + 2 * root).sqrt())


def _rotate_and_add(skin: Tensor, whitening: Tensor, length: int, n_samples: Tensor) -> Tensor:
    """The paper's loop over windows, `(batch, time, 3)` to `(batch, time)`.

    Each row ends after `(batch, 1)` samples, and is one window if it is shorter than `length`.
    """
    windows = skin.unfold(1, length, 1)  # (batch, window, channel, sample)
    inside = is_before(n_samples, skin[..., 0]).unfold(1, length, 1)[:, :, None]
    # A window's first vector is at a right angle to its plane, so taking it away only spares rounding.
    rotation = whitening[:, : windows.shape[1], :2] @ (windows - windows[..., :1])
    rotation = (rotation - mean_where(rotation, inside)) * inside
    red, green = rotation.unbind(-2)
    red_variance, green_variance = (mean_where(rotation.square(), inside) + VARIANCE_FLOOR).unbind(-2)
    fits = is_before((n_samples - length).clamp(min=0) + 1, red[..., 0])[..., None]
    pulses = (red - green * (red_variance / green_variance).sqrt()) * fits
    return fold(pulses.mT, (1, skin.shape[1]), (1, length))[:, 0, 0]
