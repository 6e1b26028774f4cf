"""What a term on the rate implies for the rhythms that it speaks against.

The likelihood knows only one rhythm and noise. A strong rhythm that the prior rejects would still set the
amplitude that a pulse is expected to have, and half of its rate would claim it as a harmonic. Either way the
prior could not choose a weaker rhythm. With terms of zero, both functions here give zero.
"""

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d

from rppg_torch.dsp.filters import blur
from rppg_torch.dsp.tensors import fade_out, squared
from rppg_torch.dsp.windows import OVERLAP, signal_of, spectra_of
from rppg_torch.model.posterior.grid import Grid
from rppg_torch.model.posterior.likelihood import PulseShape

_HOP_STEPS = 4  # frames of 6.4 s, whose bins are 9 bpm apart
_LOBE_BINS = 2  # on each side of a rhythm, which a Hann frame spreads it over
_LASTING_S = 3.0  # over which a rhythm's size is measured
_LOST_PER_S = (0.5, 2.0)  # nats behind the best rhythm: from where another is in doubt to where it has lost
_RIVAL_SIZES = (0.6, 1.0)  # of the best rhythm. A smaller one does no harm, and may be its harmonic
_CEILING = 0.2  # of the best rhythm. A rival fills several bins, so it keeps more than this


def ruled_out_part(white: Tensor, cost_per_s: Tensor, grid: Grid, shape: PulseShape) -> Tensor:
    """The strong rhythms of `(batch, time)` that lose to a weaker one by their cost. They are interference.

    Args:
        white: With noise of unit variance.
        cost_per_s: `(batch, step, rate)`, the terms' cost over its least.
        grid: Its steps and rates.
        shape: The likelihood's constants.
    """
    hop = _HOP_STEPS * grid.hop
    spectra = spectra_of(white[:, None], hop)[..., 0]
    bin_hz = (
        torch.arange(spectra.shape[1], dtype=white.dtype, device=white.device) * grid.fps / (OVERLAP * hop)
    )
    is_in_band = ((bin_hz >= grid.rate_hz[0]) & (bin_hz <= grid.rate_hz[-1]))[:, None]
    size = (blur(squared(spectra), grid.fps / hop, _LASTING_S).clamp(min=0) + 1e-6).sqrt()
    cost = _cost_at(_rhythm_hz(size, bin_hz), cost_per_s, grid)
    peak_size = _widened(size)
    own_size = size * (size / peak_size) ** 4 * is_in_band  # the skirt of a rhythm is no rhythm of its own
    merit = own_size.clamp(max=shape.most_amplitude).square() * grid.fps / 4 - cost  # in nats a second
    behind = (merit.amax(1, keepdim=True) - merit).minimum(cost)
    has_lost = 1 - fade_out(behind, *_LOST_PER_S)

    best_size = (own_size * (1 - has_lost)).amax(1, keepdim=True) + 1e-6
    is_rival = _widened(has_lost * (1 - fade_out(own_size / best_size, *_RIVAL_SIZES)))
    excess = (1 - _CEILING * best_size / size).clamp(min=0) * is_rival * has_lost
    return signal_of((excess * spectra)[..., None], hop, white.shape[-1])[:, 0] * (white != 0)


def borrowed_cost_per_s(sizes: Tensor, cost_per_s: Tensor, grid: Grid, shape: PulseShape) -> Tensor:
    """What a rate pays for being little but a harmonic: the cost of that harmonic's own rate.

    Args:
        sizes: `(batch, harmonic, rate, step)`, as measured.
        cost_per_s: `(batch, step, rate)`, as is the result.
        grid: Its rates.
        shape: A harmonic below its least amplitude is mostly noise, and costs little.
    """
    costs, fundamental = [], sizes[:, 0].mT
    for order, harmonic in enumerate(sizes[:, 1:].mT.unbind(1), 2):
        apart = ((order * grid.rate_hz[:, None]) / grid.rate_hz).log().abs()
        is_in_band = order * grid.rate_hz <= grid.rate_hz[-1]
        dearer = (cost_per_s[..., apart.argmin(-1)] - cost_per_s).clamp(min=0) * is_in_band
        surplus = (harmonic.square() - fundamental.square()).clamp(min=0)
        costs.append(dearer * surplus / (harmonic.square() + shape.least_amplitude**2))
    return torch.stack(costs).amax(0)


def _rhythm_hz(size: Tensor, bin_hz: Tensor) -> Tensor:
    """The rate of the rhythm that each bin belongs to, like `size`: the centre of the power around it."""
    lobe = ((bin_hz[:, None] - bin_hz).abs() < (_LOBE_BINS + 0.5) * bin_hz[1]).to(size.dtype)
    return (lobe * bin_hz) @ size.square() / (lobe @ size.square())


def _cost_at(rate_hz: Tensor, cost_per_s: Tensor, grid: Grid) -> Tensor:
    """The cost of `(batch, bin, frame)` rates, interpolated on the grid."""
    # The middle of the first frame lies one hop before the first sample.
    frame = torch.arange(rate_hz.shape[-1], device=rate_hz.device)
    costs = cost_per_s[:, ((frame - 1) * _HOP_STEPS).clamp(0, grid.n_steps - 1)].mT
    slowest_hz, spacing = grid.rate_hz[0], (grid.rate_hz[1] / grid.rate_hz[0]).log()
    place = ((rate_hz.maximum(slowest_hz) / slowest_hz).log() / spacing).clamp(max=len(grid.rate_hz) - 1)
    below = place.detach().nan_to_num().floor().clamp(max=len(grid.rate_hz) - 2)
    return costs.gather(1, below.long()).lerp(costs.gather(1, below.long() + 1), place - below)


def _widened(x: Tensor) -> Tensor:
    """The largest value of `(batch, bin, frame)` within a lobe of each bin."""
    return max_pool2d(x, (2 * _LOBE_BINS + 1, 1), 1, (_LOBE_BINS, 0))
