"""Independent component analysis of the three colour channels."""

from typing import Literal

from torch import Tensor

from rppg_torch._options import check_name
from rppg_torch.dsp.artefacts import detrend_smoothness_priors
from rppg_torch.dsp.channels import fast_ica, jade
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import band_pass
from rppg_torch.dsp.spectra import periodogram
from rppg_torch.methods._separating import LARGEST_SMOOTHING, SeparatingMethod
from rppg_torch.signals import BAND_BPM


class Ica(SeparatingMethod):
    """Of three independent sources, the pulse is the one with the highest spectral peak in the band.

    Args:
        band_bpm: The rates that are searched.
        algorithm: `fastica`, or `jade` as Poh et al. use.
        iterations: FastICA's fixed-point steps.
        interval_s: The length of the blocks that are separated.
        detrend_hz: Where detrending halves the amplitude. The default is Poh's lambda of 10 at 15 fps.
        smoothing: One lambda for every frame rate, in place of `detrend_hz`.
        peak_in: Where the highest peak is looked for: the `band`, or the whole `spectrum`.
        pass_band_hz: The edges of a Butterworth filter of order 3, in place of the shared band-pass.
    """

    source = "Poh, McDuff and Picard 2011; Mohamed-Ahmed 2020, section 3.5.1"

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        algorithm: Literal["fastica", "jade"] = "fastica",
        iterations: int = 15,
        interval_s: float = 60.0,
        detrend_hz: float = 0.76,
        smoothing: float | None = None,
        peak_in: Literal["band", "spectrum"] = "band",
        pass_band_hz: tuple[float, float] | None = None,
    ) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s, detrend_hz=detrend_hz)
        check_name(algorithm, ("fastica", "jade"), "ICA algorithm")
        check_range("iterations", iterations, 1, 1000)
        check_range("smoothing", smoothing, 0.1, LARGEST_SMOOTHING)
        check_name(peak_in, ("band", "spectrum"), "peak_in")
        self.algorithm, self.iterations = algorithm, iterations
        self.smoothing, self.peak_in, self.pass_band_hz = smoothing, peak_in, pass_band_hz

    def detrend(self, colour: Tensor, fps: float) -> Tensor:
        if self.smoothing is None:
            return super().detrend(colour, fps)
        return detrend_smoothness_priors(colour, self.smoothing)

    def filter(self, pulse: Tensor, fps: float) -> Tensor:
        if self.pass_band_hz is None:
            return super().filter(pulse, fps)
        return band_pass(pulse, fps, self.pass_band_hz, order=3)

    def separate(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        if self.algorithm == "jade":
            sources = jade(colour, valid=seen)
        else:
            sources = fast_ica(colour, valid=seen, iterations=self.iterations)
        spectrum = periodogram(sources.detach(), fps)
        low_hz, high_hz = (bpm / 60 for bpm in self.band_bpm) if self.peak_in == "band" else (0, fps / 2)
        peak = spectrum.power[..., spectrum.bins(low_hz, high_hz)].amax(-1)
        return sources.take_along_dim(peak.argmax(-1)[..., None, None], -2)[..., 0, :]
