"""How well each phase and rate explains each step of a whitened signal."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import blur, fast_length
from rppg_torch.dsp.tensors import phasor, squared
from rppg_torch.dsp.windows import in_steps
from rppg_torch.model.posterior.grid import Grid, phase_grid
from rppg_torch.model.posterior.whitening import NoiseFloor
from rppg_torch.model.tunable import Scalar

_N_HARMONICS = 3
_COHERENT_S = 0.8  # the phase is about constant under a Gaussian of this width
_AMPLITUDE_S, _SHAPE_S = 8.0, 15.0  # over which the harmonics' sizes and their phases are measured
_EDGE = 0.025  # of the sampling rate. A sharp edge to the positive half would ring into the padding
_TINY = 1e-9


@dataclass(frozen=True)
class PulseShape:
    """The constants of the likelihood. Amplitudes are in units of the whitened noise.

    Attributes:
        least_amplitude: A weaker pulse cannot be tracked, so none is assumed.
        most_amplitude: A stronger one would outrun the grid of phases, so its likelihood is tempered.
        steady_share: Of the pulse's power, which keeps to one amplitude.
        weakest_fundamental: As a share of its strongest harmonic. Any weaker, and half of any rate would fit.
        harmonic_size: The usual second harmonic in the slope of a pulse, as a share of the fundamental.
        harmonic_lead: Its phase in radians: a pulse rises faster than it falls.
        plain_amplitude: From here on, the data show for themselves whether that harmonic is there.
        burst_share: Of the noise's variance, which follows the signal's local energy.
    """

    least_amplitude: Scalar = 0.45
    most_amplitude: Scalar = 3.0
    steady_share: Scalar = 0.8
    weakest_fundamental: Scalar = 1 / 3
    harmonic_size: Scalar = 0.4
    harmonic_lead: Scalar = 0.3
    plain_amplitude: Scalar = 0.7
    burst_share: Scalar = 0.3


def log_likelihood(
    white: Tensor, precision: Tensor, floor: NoiseFloor, grid: Grid, shape: PulseShape
) -> tuple[Tensor, Tensor, Tensor]:
    """The log odds of a pulse against noise alone, the amplitude assumed for it, and the sizes measured.

    For a pulse `s` in white noise `x`, the odds are `sum(s x - s^2 / 2)` over the samples of a step. The
    phase is that of the step's middle.

    Args:
        white: `(batch, time)`, with noise of unit variance.
        precision: `(batch, time)`. The pulse in `white` is scaled by its root.
        floor: What `white` was divided by.
        grid: The steps and the rates.
        shape: What a pulse looks like.

    Returns:
        `(batch, step, rate, phase)`; `(batch, step)`; and `(batch, harmonic, rate, step)`.
    """
    rate_hz, fps, hop = grid.rate_hz, grid.fps, grid.hop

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
    whitening_gain = (floor.at(rate_hz) / floor.at(2 * rate_hz)).sqrt().clamp(max=2)[:, None, :, None]
    lead = phasor(white.new_ones(1) * shape.harmonic_lead / (2 * math.pi))
    usual = shape.harmonic_size * lead * whitening_gain * (is_measured & (order == 2))
    harmonics, amplitude, sizes = _harmonics(
        sums * (2 * phasor(-order * turns)), weight, usual, fps / hop, shape
    )

    # The log odds are linear in a few numbers, and the phase enters only through their factors.
    tempering = (shape.most_amplitude / amplitude).clamp(max=1).square()
    matched = (harmonics.conj() * sums - _overlap(harmonics, kernels, precision)) * tempering
    half_energy = squared(harmonics).sum(1, keepdim=True) * (weight * tempering / 4)
    numbers = torch.cat([matched.real, matched.imag, half_energy], 1).transpose(2, 3).flatten(2)
    angle = 2 * math.pi * order[:, 0] * phase_grid(white)
    factors = pad(torch.cat([angle.cos(), angle.sin()]), (0, 0, 0, 1), value=-1.0)
    log_odds = numbers.mT.bmm(factors.expand(len(numbers), -1, -1))
    return log_odds.unflatten(1, (-1, len(rate_hz))), amplitude[:, 0, 0], sizes


def _overlap(harmonics: Tensor, kernels: Tensor, precision: Tensor) -> Tensor:
    """The part of a step's energy that turns with each multiple of the phase, like `harmonics`.

    Harmonics are orthogonal over a beat, but not over a step. Were this left out, a phase that stood still
    where they add up would explain more than is there.
    """
    products = [
        (harmonics[:, apart:].conj() * harmonics[:, :-apart]).sum(1) for apart in range(1, _N_HARMONICS)
    ]
    spread = kernels[:-1] @ (precision + 0j).mT[:, None]
    return pad(torch.stack(products, 1) * spread / 2, (0, 0, 0, 0, 0, 1))


def _harmonics(
    swings: Tensor, weight: Tensor, usual: Tensor, steps_hz: float, shape: PulseShape
) -> tuple[Tensor, Tensor, Tensor]:
    """The harmonics' complex amplitudes if the pulse had each rate, their scale, and their measured sizes.

    A rate with no strong harmonic has that amplitude and the usual shape. The stronger a harmonic is, the
    more it is taken as measured. So a rate and its double explain the same peak, and what tells them apart is
    whether the odd harmonics are there.

    Args:
        swings: `(batch, harmonic, rate, step)`, each step's sum against a steady carrier.
        weight: `(batch, 1, 1, step)`, each step's precision.
        usual: The higher harmonics of the usual shape, as multiples of the fundamental.
        steps_hz: Steps a second.
        shape: The constants.
    """
    is_seen = weight > 0  # what spread into padding would come back with the next blur
    swings, weight = (blur(x, steps_hz, _COHERENT_S) * is_seen for x in (swings, weight))
    power, noise_power = squared(swings), 2 * weight / (math.sqrt(math.pi) * _COHERENT_S * steps_hz)
    unit_power = blur(weight.square(), steps_hz, _AMPLITUDE_S) + 1e-3  # what an amplitude of one would give
    excess = blur(power - noise_power, steps_hz, _AMPLITUDE_S) / unit_power
    sizes = (shape.steady_share * excess).clamp(min=_TINY).sqrt()
    # A pulse is as large as the strongest rhythm, so a rate with nothing to show is evidence against itself.
    amplitude = sizes[:, :1].amax(2, keepdim=True).clamp(min=shape.least_amplitude)
    trust = (sizes[:, 1:] / amplitude).clamp(max=1)

    # Turned back by its multiple of the fundamental's phase, a harmonic stands still and can be averaged.
    size = (power[:, :1] + _TINY).sqrt()
    back = swings[:, :1].conj() / size
    turned = swings[:, 1:] * size * torch.cat([back**order for order in range(2, _N_HARMONICS + 1)], 1)
    phases = blur(turned, steps_hz, _SHAPE_S)
    measured = trust * phases * (squared(phases) + 1e-3).rsqrt()
    fundamental = (sizes[:, :1].clamp(min=shape.least_amplitude) / amplitude).clamp(
        min=shape.weakest_fundamental
    )
    usual = usual[:, 1:] * (shape.plain_amplitude / amplitude).clamp(max=1)
    relative = [1 + trust[:, :1] * (fundamental - 1), usual + trust * (measured - usual)]
    return amplitude * torch.cat(relative, 1), amplitude, sizes


def _positive_half(x: Tensor, fps: float) -> Tensor:
    """A step is shorter than a beat, so negative frequencies would not cancel in it, but ripple the phase."""
    n_fft = fast_length(x.shape[-1] + round(_AMPLITUDE_S * fps))
    cycles = torch.fft.rfftfreq(n_fft, dtype=x.dtype, device=x.device)
    edges = (math.pi / 2 * ((0.25 - (cycles - 0.25).abs()) / _EDGE).clamp(max=1)).sin().square()
    return torch.fft.ifft(torch.fft.rfft(x, n_fft) * edges, n_fft)[..., : x.shape[-1]]
