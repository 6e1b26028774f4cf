"""The interface that every rate reader shares."""

from typing import ClassVar

from torch import Tensor, nn

from rppg_torch.signals import BAND_BPM


class Reader(nn.Module):
    """Turns a pulse into one rate a window.

    Attributes:
        source: Where the reader was published.
    """

    source: ClassVar[str] = ""

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM) -> None:
        super().__init__()
        self.band_bpm = band_bpm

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
