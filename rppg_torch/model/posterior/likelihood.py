"""How well each phase and rate explains each step of a whitened signal."""

import cmath
import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.demodulation import blur, phasor, squared
from rppg_torch.dsp.filters import fast_length
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.posterior.heart import phase_grid
from rppg_torch.model.posterior.whitening import NoiseFloor

_N_HARMONICS = 3
_COHERENT_S = 0.8  # the phase is about constant under a Gaussian of this width
_AMPLITUDE_S, _SHAPE_S = 8.0, 15.0  # over which the harmonics' sizes and their phases are measured
_LEAST, _MOST = 0.45, 3.0  # amplitudes in noise units. Less cannot be tracked; more outruns the phase grid
_STEADY_SHARE = 0.8  # of the pulse's power, which keeps to one amplitude
_WEAKEST_FUNDAMENTAL = 1 / 3  # of its strongest harmonic. Any weaker, and half of any rate would fit
_USUAL_HARMONIC = cmath.rect(0.4, 0.3)  # in the slope of a pulse, which rises faster than it falls
_PLAIN = 0.7  # from this amplitude on, the data show for themselves whether that harmonic is there
_EDGE = 0.025  # of the sampling rate. A sharp edge to the positive half would ring into the padding
_TINY = 1e-9


def log_likelihood(
    white: Tensor, precision: Tensor, floor: NoiseFloor, rate_hz: Tensor, rarity: Tensor, fps: float, hop: int
) -> tuple[Tensor, Tensor]:
    """The log odds of a pulse against noise alone, `(batch, step, rate, phase)`, and its amplitude by step.

    Args:
        white: `(batch, time)`, with noise of unit variance.
        precision: `(batch, time)`. The pulse in `white` is scaled by its root.
        floor: What `white` was divided by.
        rate_hz: `(rate,)`.
        rarity: `(batch, step, rate)`, prior log odds against each rate.
        fps: Samples a second.
        hop: Samples to a step. The phase is that of the step's middle.
    """

    def counted(*limits: int) -> Tensor:
        return torch.arange(*limits, dtype=white.dtype, device=white.device)

    blocks = in_steps(_positive_half(white * (precision + _TINY).sqrt(), fps) * (precision > 0), hop)
    precision = in_steps(precision, hop)
    weight = precision.sum(-1)[:, None, None]
    order, offset_s = counted(1, _N_HARMONICS + 1)[:, None, None], (counted(hop) - (hop - 1) / 2) / fps
    is_measured = (order == 1) | (order * rate_hz[:, None] < floor.band_hz[1])
    kernels = phasor(-order * rate_hz[:, None] * offset_s) * is_measured
    sums = kernels @ blocks.mT[:, None]  # (batch, harmonic, rate, step)

    turns = rate_hz[:, None] * (hop / fps) * counted(sums.shape[-1]) % 1
    whitened = (floor.at(rate_hz) / floor.at(2 * rate_hz)).sqrt().clamp(max=2)[:, None, :, None]
    usual = _USUAL_HARMONIC * whitened * (is_measured & (order == 2))
    shape, strongest = _shape(sums * (2 * phasor(-order * turns)), weight, usual, fps / hop)

    # The log odds are linear in a few numbers, and the phase enters only through their factors.
    tempered = (_MOST / strongest).clamp(max=1).square()
    matched = (shape.conj() * sums - _overlap(shape, kernels, precision)) * tempered
    against = squared(shape).sum(1, keepdim=True) * (weight * tempered / 4) + rarity.mT[:, None]
    numbers = torch.cat([matched.real, matched.imag, against], 1).transpose(2, 3).flatten(2)
    angle = 2 * math.pi * order[:, 0] * phase_grid(white)
    factors = pad(torch.cat([angle.cos(), angle.sin()]), (0, 0, 0, 1), value=-1.0)
    log_odds = numbers.mT.bmm(factors.expand(len(numbers), -1, -1))
    return log_odds.unflatten(1, rarity.shape[1:]), strongest[:, 0, 0]


def _overlap(shape: Tensor, kernels: Tensor, precision: Tensor) -> Tensor:
    """The part of a step's energy that turns with each multiple of the phase, like `shape`.

    Harmonics are orthogonal over a beat, but not over a step. Were this left out, a phase that stood still
    where they add up would explain more than is there.
    """
    products = [(shape[:, apart:].conj() * shape[:, :-apart]).sum(1) for apart in range(1, _N_HARMONICS)]
    spread = kernels[:-1] @ (precision + 0j).mT[:, None]
    return pad(torch.stack(products, 1) * spread / 2, (0, 0, 0, 0, 0, 1))


def _shape(swings: Tensor, weight: Tensor, usual: Tensor, steps_hz: float) -> tuple[Tensor, Tensor]:
    """The harmonics' complex amplitudes if the pulse had each rate, and the size of the strongest rate.

    A rate with no strong harmonic has that size and the usual shape. The stronger a harmonic is, the more it
    is taken as measured. So a rate and its double explain the same peak, and what tells them apart is
    whether the odd harmonics are there.

    Args:
        swings: `(batch, harmonic, rate, step)`, each step's sum against a steady carrier.
        weight: `(batch, 1, 1, step)`, each step's precision.
        usual: The higher harmonics of the usual shape, as multiples of the fundamental.
        steps_hz: Steps a second.
    """
    is_seen = weight > 0  # what spread into padding would come back with the next blur
    swings, weight = (blur(x, steps_hz, _COHERENT_S) * is_seen for x in (swings, weight))
    power, noise = squared(swings), 2 * weight / (math.sqrt(math.pi) * _COHERENT_S * steps_hz)
    excess = blur(power - noise, steps_hz, _AMPLITUDE_S) / (
        blur(weight.square(), steps_hz, _AMPLITUDE_S) + 1e-3
    )
    sizes = (_STEADY_SHARE * excess).clamp(min=_TINY).sqrt()
    strongest = sizes[:, :1].amax(2, keepdim=True).clamp(min=_LEAST)
    trust = (sizes[:, 1:] / strongest).clamp(max=1)

    size = (power[:, :1] + _TINY).sqrt()
    back = swings[:, :1].conj() / size
    against = swings[:, 1:] * size * torch.cat([back**order for order in range(2, _N_HARMONICS + 1)], 1)
    phases = blur(against, steps_hz, _SHAPE_S)
    measured = trust * phases * (squared(phases) + 1e-3).rsqrt()
    own = (sizes[:, :1].clamp(min=_LEAST) / strongest).clamp(min=_WEAKEST_FUNDAMENTAL)
    usual = usual[:, 1:] * (_PLAIN / strongest).clamp(max=1)
    relative = [1 + trust[:, :1] * (own - 1), usual + trust * (measured - usual)]
    return strongest * torch.cat(relative, 1), strongest


def _positive_half(x: Tensor, fps: float) -> Tensor:
    """A step is shorter than a beat, so negative frequencies would not cancel in it, but ripple the phase."""
    n_fft = fast_length(x.shape[-1] + round(_AMPLITUDE_S * fps))
    cycles = torch.fft.rfftfreq(n_fft, dtype=x.dtype, device=x.device)
    edges = (math.pi / 2 * ((0.25 - (cycles - 0.25).abs()) / _EDGE).clamp(max=1)).sin().square()
    return torch.fft.ifft(torch.fft.rfft(x, n_fft) * edges, n_fft)[..., : x.shape[-1]]
