"""Methods of the face's mean colour: what they share, and those that use its green alone."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.artefacts import fill_gaps
from rppg_torch.dsp.channels import centre, count_valid
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import band_pass, convolve, fir_band_pass, kalman_filter, keep_band, resample
from rppg_torch.dsp.ragged import extent
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.methods.base import Method
from rppg_torch.signals import BAND_BPM, Estimate, Signals, green_of, shares

NOISE_LEVELS = 1e-3
"""Differences of colour below this are taken for rounding, and are never scaled up."""

VARIANCE_FLOOR = 1e-14
"""The variance that float32 rounding leaves in a colour that was divided by its mean."""

DARKEST_LEVEL = 0.5
"""A mean colour is raised to this before anything is divided by it."""


class PooledMethod(Method):
    """A method of one colour trace: the weighted mean of the regions. A subclass implements `pulse`."""

    reader = "fft"

    def estimate(self, signals: Signals) -> Estimate:
        weight = signals.weight[..., None] * signals.valid
        seen = weight.sum(-2) > 0
        colour = pool_regions(signals.colour if self.needs_colour else green_of(signals.colour), weight, seen)
        pulse = self.pulse(colour, signals.fps, seen)
        if self.needs_colour:
            seen = seen & is_coloured(colour)
        return Estimate(torch.where(seen, pulse, 0.0), region_weights=shares(weight.sum(-1)))

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        """Find the pulse.

        Args:
            colour: `(batch, channel, time)`, with its gaps bridged: RGB if the method `needs_colour`,
                and otherwise only green.
            fps: Samples a second.
            seen: `(batch, time)`, false in the gaps.

        Returns:
            `(batch, time)`, rising with blood volume.
        """
        raise NotImplementedError


def is_coloured(colour: Tensor) -> Tensor:
    """`(batch, 1)`, false where `(batch, 3, time)` is grey video that is stored as RGB."""
    return (colour.detach().diff(dim=-2).abs().amax((-2, -1)) > NOISE_LEVELS)[:, None]


def pool_regions(colour: Tensor, weight: Tensor, seen: Tensor) -> Tensor:
    """The weighted mean over regions, with no step where a region comes or goes.

    It sums up the mean change of the regions seen on both sides of each step in time. Where there is no
    such region, it follows a line between the mean departures from each region's first colour.

    Args:
        colour: `(batch, region, channel, time)`.
        weight: `(batch, region, time)`, zero where a region was not seen.
        seen: `(batch, time)`.
    """
    if colour.shape[1] == 1:
        return fill_gaps(colour[:, 0], seen[:, None])
    first_seen = (weight > 0).max(-1).indices
    first = colour.take_along_dim(first_seen[..., None, None], -1)
    bridge = fill_gaps(_mean(colour - first, weight), seen[:, None]).diff()
    shared = torch.minimum(weight[..., 1:], weight[..., :-1])
    steps = torch.where(shared.sum(-2, keepdim=True) > 0, _mean(colour.diff(), shared), bridge)
    return _mean(first, weight.sum(-1, keepdim=True)) + pad(steps, (1, 0)).cumsum(-1)


def _mean(colour: Tensor, weight: Tensor) -> Tensor:
    """A channel at a time, since the product of all would be as large as the input."""
    share = shares(weight, -2)
    return torch.stack([(channel * share).sum(1) for channel in colour.unbind(2)], 1)


class Green(PooledMethod):
    """The mean of the green channel, band-passed and inverted. On grey video, the only channel."""

    source = "Verkruysse, Svaasand and Nelson 2008"
    ignores_padding = True

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        return -keep_band(colour[:, 0], fps, self.band_bpm, extent(seen))


class FaceAverage(PooledMethod):
    """The green channel's mean over the face's box, band-passed and inverted.

    Args:
        band_bpm: The rates that are searched.
        pass_band_hz: The edges of the zero-phase filter.
    """

    source = "Kumar, Veeraraghavan and Sabharwal 2015, section 5.1"
    regions = "box"
    ignores_padding = True

    def __init__(
        self, *, band_bpm: tuple[float, float] = BAND_BPM, pass_band_hz: tuple[float, float] = (0.5, 5.0)
    ) -> None:
        super().__init__(band_bpm=band_bpm)
        self.pass_band_hz = pass_band_hz

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        return -band_pass(colour[:, 0], fps, self.pass_band_hz, n_samples=extent(seen))


class Kalman(PooledMethod):
    """Resample the green channel, normalise it, and apply the Kalman filter and an FIR band-pass.

    The result returns to the input's clock, with the FIR's delay taken out.

    Args:
        band_bpm: The rates that are searched.
        alpha: From 1, which only smooths, to -1, which amplifies most (eq. 18).
        process_noise: The first entry of `Q` (eq. 14).
        filter_fps: The rate at which both filters run.
        pass_band_hz: The FIR's edges.
        n_taps: The FIR's length.

    Attributes:
        taps: The FIR, at `filter_fps`.
    """

    source = "Jiang, Gao, Wittek and Zhao 2014"
    regions = "box"
    reader = "lomb"

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        alpha: float = -1.0,
        process_noise: float = 0.02,
        filter_fps: float = 15.0,
        pass_band_hz: tuple[float, float] = (0.66, 2.66),
        n_taps: int = 30,
    ) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("alpha", alpha, -1, 1)
        check_range("process_noise", process_noise, 1e-6, 1e3)
        check_range("filter_fps", filter_fps, 1, 1000)
        check_range("n_taps", n_taps, 3, 10_000)
        self.alpha, self.process_noise, self.filter_fps = alpha, process_noise, filter_fps
        self.taps = fir_band_pass(filter_fps, pass_band_hz, n_taps)

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        darkening = centre(colour[..., :1] - colour, seen)
        variance = darkening.square().sum(-1, keepdim=True) / count_valid(darkening, seen)
        normalised = fill_gaps(darkening * (variance + NOISE_LEVELS**2).rsqrt(), seen[:, None])
        samples = pad(resample(normalised, fps, self.filter_fps), (0, len(self.taps)), "replicate")[:, 0]
        smoothed = kalman_filter(samples, alpha=self.alpha, process_noise=self.process_noise)
        filtered = convolve(smoothed, to_tensor(self.taps, smoothed.device, smoothed.dtype))
        delay_s = (len(self.taps) - 1) / 2 / self.filter_fps
        return resample(filtered, self.filter_fps, fps, n_samples=colour.shape[-1], start_s=delay_s)
