"""Independent component analysis of the three colour channels."""

from typing import Literal

from torch import Tensor

from rppg_torch._options import check_name
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.ica import fast_ica, jade
from rppg_torch.dsp.spectra import periodogram
from rppg_torch.methods._separating import SeparatingMethod
from rppg_torch.signals import BAND_BPM


class Ica(SeparatingMethod):
    """Of three independent sources, the pulse is the one with the highest spectral peak in the band.

    Args:
        band_bpm: The rates that are searched.
        algorithm: `fastica`, or `jade` as Poh et al. use.
        iterations: FastICA's fixed-point steps.
        interval_s: The length of the blocks that are separated.
        detrend_hz: Where detrending halves the amplitude. The default is Poh's lambda of 10 at 15 fps.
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
    ) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s, detrend_hz=detrend_hz)
        check_name(algorithm, ("fastica", "jade"), "ICA algorithm")
        check_range("iterations", iterations, 1, 1000)
        self.algorithm, self.iterations = algorithm, iterations

    def separate(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        if self.algorithm == "jade":
            sources = jade(colour, valid=seen)
        else:
            sources = fast_ica(colour, valid=seen, iterations=self.iterations)
        spectrum = periodogram(sources.detach(), fps)
        peak = spectrum.power[..., spectrum.bins(self.band_bpm[0] / 60, self.band_bpm[1] / 60)].amax(-1)
        return sources.take_along_dim(peak.argmax(-1)[..., None, None], -2)[..., 0, :]
