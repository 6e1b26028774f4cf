"""The interface that every rate reader shares."""

from typing import ClassVar

import torch
from torch import Tensor, nn

from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.windows import frame
from rppg_torch.signals import BAND_BPM


class Reader(nn.Module):
    """Turns a pulse into one rate a window.

    Attributes:
        source: Where the reader was published.
    """

    source: ClassVar[str] = ""

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM) -> None:
        super().__init__()
        check_band(band_bpm)
        self.band_bpm = band_bpm

    @property
    def band_hz(self) -> tuple[float, float]:
        return self.band_bpm[0] / 60, self.band_bpm[1] / 60

    def forward(self, pulse: Tensor, fps: float, *, start_s: Tensor, window_s: float) -> Tensor:
        """Read the rates.

        Args:
            pulse: `(..., time)`, zero where nothing was seen.
            fps: Samples a second.
            start_s: `(window,)`, when each window starts, from the first sample.
            window_s: The length of every window. Each lies within the pulse, to a sample.

        Returns:
            `(..., window)` in beats a minute; NaN where a window gives no rate.
        """
        raise NotImplementedError


def cut_windows(x: Tensor, fps: float, start_s: Tensor, window_s: float) -> Tensor:
    """Cut `(..., time)` into a reader's windows, `(..., window, sample)`."""
    return frame(x, (start_s * fps).round().long(), max(2, round(window_s * fps)))


def unless_flat(rate_bpm: Tensor, windows: Tensor) -> Tensor:
    """`rate_bpm`, with NaN for each of the `windows` that holds no more than rounding noise."""
    lowest, highest = windows.detach().aminmax(dim=-1)
    rounding = 8 * torch.finfo(windows.dtype).eps * torch.maximum(highest, -lowest)
    return torch.where(highest - lowest > rounding, rate_bpm, torch.nan)
