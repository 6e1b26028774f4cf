"""A Kalman filter that smooths the green channel and amplifies its pulse, light enough for a phone."""

from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.artefacts import fill_gaps
from rppg_torch.dsp.channels import centre, count_valid
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import convolve, fir_band_pass, kalman_filter, resample
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.methods._pooled import NOISE_LEVELS, PooledMethod
from rppg_torch.signals import BAND_BPM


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
