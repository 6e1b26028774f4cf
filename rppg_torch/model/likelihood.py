"""How well each phase and rate explains each step of one noisy signal."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import max_pool2d, pad

from rppg_torch.dsp.filters import blur, fast_length, local_mean, usual_level
from rppg_torch.dsp.tensors import fade_out, mean_where, phasor, squared
from rppg_torch.dsp.windows import OVERLAP, in_steps, signal_of, spectra_of
from rppg_torch.model.prior import Grid, phase_grid, widened
from rppg_torch.model.tunable import Scalar

# --- Making the noise white, without knowing where the pulse lies -------------------------------------------

_NOISE_BAND = (0.75, 2.0)  # as multiples of the edges of the band that is searched
_PASSED = 0.44  # of the sampling rate
_SEGMENT_CYCLES = 5.3  # of the slowest rate, so that a slow pulse's harmonics have valleys between them
_DYNAMIC_RANGE = 1e3  # noise is taken to lie no further than this below the peak
_ROUNDS = 4
_AROUND_S = 15.0  # the standard deviation of the time over which the noise's level and slope are measured
_CLEAR_PEAK = (8.0, 16.0)  # times the floor. Over these, the slope passes to that of the whole recording
_BURST_S = 0.5  # over which the local energy is measured
_TINY = 1e-12


@dataclass(frozen=True, eq=False)
class NoiseFloor:
    """A power law within `band_hz`, and flat outside it. `slope` is `(batch, 1)`, its mean over time."""

    slope: Tensor
    band_hz: tuple[float, float]

    def at(self, frequency_hz: Tensor) -> Tensor:
        """The noise's density there, `(batch, frequency)`, up to a factor."""
        return frequency_hz.clamp(*self.band_hz) ** self.slope


def noise_band_hz(
    band_bpm: tuple[float, float], fps: float, *, is_filtered: bool = False
) -> tuple[float, float]:
    """Where to measure noise. A signal that may have been band-passed shows none above the band."""
    slowest_bpm, fastest_bpm = widened(band_bpm)
    below, above = _NOISE_BAND[0], 1.0 if is_filtered else _NOISE_BAND[1]
    return below * slowest_bpm / 60, min(above * fastest_bpm / 60, _PASSED * fps)


def whiten(
    changes: Tensor,
    precision: Tensor,
    seen: Tensor,
    fps: float,
    band_hz: tuple[float, float],
    burst_share: Scalar,
) -> tuple[Tensor, Tensor, NoiseFloor]:
    """Whiten a signal by the noise of the half minute around each moment.

    Args:
        changes: `(batch, time)`, at any scale.
        precision: `(batch, time)`, the trust in each, at any scale.
        seen: `(batch, time)`, from 0 to 1.
        fps: Samples a second.
        band_hz: Where the noise is measured.
        burst_share: The share of the noise's variance that follows the local energy.

    Returns:
        The signal, whose noise has unit variance wherever it was seen; the precision, with a local mean of
        one and lowered in bursts; and the noise floor that was divided out.
    """
    precision = _relative(precision * seen, seen, fps)
    scaled = changes * (precision + _TINY).sqrt() * (seen > 0)
    scaled = scaled / (scaled.detach().abs().amax(-1, keepdim=True) + 1e-30)
    energy = local_mean(scaled.square(), seen, fps, _BURST_S).clamp(min=0) + _TINY
    usual = usual_level(energy, seen, fps, _AROUND_S)
    calm = 1 / (1 - burst_share + burst_share * energy / usual)
    scaled = scaled * (calm / usual).sqrt()

    hop = math.ceil(_SEGMENT_CYCLES / band_hz[0] * fps / OVERLAP)
    spectra = spectra_of(scaled[:, None], hop)[..., 0]
    frequency_hz = torch.fft.rfftfreq(OVERLAP * hop, 1 / fps, dtype=changes.dtype, device=changes.device)
    # In a frame of `n` samples, white noise of unit variance shows with a power of `6 / n`.
    filled = spectra_of(seen[:, None], hop)[:, :1, :, 0].real / 2
    n_frames, total = (blur(x, fps / hop, _AROUND_S) for x in (filled, squared(spectra)))
    power = total.clamp(min=0) / (n_frames.clamp(min=0) + 1e-3) * (OVERLAP * hop / 6)
    n_frames = n_frames.clamp(min=0) * (math.sqrt(2 * math.pi) * _AROUND_S * fps / hop)
    first, last = (math.ceil(band_hz[0] * OVERLAP * hop / fps), math.floor(band_hz[1] * OVERLAP * hop / fps))
    level, slope = _fit_floor(power.mT[..., first : last + 1], frequency_hz[first : last + 1], n_frames.mT)
    # A local slope would follow a clear pulse's own harmonics, and blur the times of its beats.
    mean_slope, middle = mean_where(slope[..., 0], filled[:, 0]), math.log(math.prod(band_hz)) / 2
    place = frequency_hz.clamp(*band_hz).log()
    peak = (power.mT / (level + slope * place).exp())[..., first : last + 1].amax(-1, keepdim=True)
    tilt = mean_slope[..., None].lerp(slope, fade_out(peak, *_CLEAR_PEAK)) * (place - middle)
    floor = (level + slope * middle + tilt).exp().mT
    white = signal_of((spectra * floor.rsqrt())[..., None], hop, changes.shape[-1])[:, 0]
    return white * (seen > 0), _relative(precision * calm, seen, fps), NoiseFloor(mean_slope, band_hz)


def _relative(precision: Tensor, seen: Tensor, fps: float) -> Tensor:
    """Over its mean in the time around."""
    precision = precision / (mean_where(precision, seen) + 1e-30)
    n_seen, total = blur(torch.stack([seen, precision]), fps, _AROUND_S)
    return precision * (n_seen + 1e-4) / (total.clamp(min=0) + 1e-4)


def _fit_floor(power: Tensor, frequency_hz: Tensor, n_frames: Tensor) -> tuple[Tensor, Tensor]:
    """The level and the slope of a line through a log spectrum, reweighted so as to pass under its peaks.

    `power` is `(..., frequency)`, a mean over `(..., 1)` frames.
    """
    level, place = (power + power.amax(-1, keepdim=True) / _DYNAMIC_RANGE + _TINY).log(), frequency_hz.log()
    scatter = (
        0.1 + 1.5 * (2 / (n_frames + 1e-3)).sqrt()
    )  # of noise about its floor, with half the frames free
    weight = torch.ones_like(level)
    for _ in range(_ROUNDS):
        centred = place - mean_where(place, weight)
        slope = mean_where(centred * level, weight) / (mean_where(centred.square(), weight) + _TINY)
        intercept = mean_where(level - slope * place, weight)
        weight = 1 / (1 + ((level - intercept - slope * place).clamp(min=0) / scatter).square())
    return intercept, slope


# --- The likelihood of a whitened signal --------------------------------------------------------------------

_N_HARMONICS = 3
_COHERENT_S = 0.8  # the phase is about constant under a Gaussian of this width
_AMPLITUDE_S, _SHAPE_S = 8.0, 15.0  # over which the harmonics' sizes and their phases are measured
_EDGE = 0.025  # of the sampling rate. A sharp edge to the positive half would ring into the padding
_LEAST_POWER = 1e-9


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

    blocks = in_steps(_positive_half(white * (precision + _LEAST_POWER).sqrt(), fps) * (precision > 0), hop)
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
    sizes = (shape.steady_share * excess).clamp(min=_LEAST_POWER).sqrt()
    # A pulse is as large as the strongest rhythm, so a rate with nothing to show is evidence against itself.
    amplitude = sizes[:, :1].amax(2, keepdim=True).clamp(min=shape.least_amplitude)
    trust = (sizes[:, 1:] / amplitude).clamp(max=1)

    # Turned back by its multiple of the fundamental's phase, a harmonic stands still and can be averaged.
    size = (power[:, :1] + _LEAST_POWER).sqrt()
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


# --- Rhythms that a term on the rate speaks against ---------------------------------------------------------
# The likelihood knows only one rhythm and noise. A strong rhythm that the prior rejects would still set the
# amplitude that a pulse is expected to have, and half of its rate would claim it as a harmonic. Either way
# the prior could not choose a weaker rhythm. With terms of zero, both functions here give zero.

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
