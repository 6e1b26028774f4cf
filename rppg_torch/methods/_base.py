"""The interface that every method shares."""

from typing import ClassVar

from torch import Tensor, nn

from rppg_torch.signals import BAND_BPM, Estimate, Signals


class Method(nn.Module):
    """Turns colour traces into a pulse. A subclass implements `estimate`.

    Attributes:
        source: Where the method was published.
        regions: Its default front end.
        reader: Its default rate reader.
        needs_colour: Whether it is undefined on grey video.
    """

    source: ClassVar[str] = ""
    regions: ClassVar[str] = "grid"
    reader: ClassVar[str] = "phase"
    needs_colour: ClassVar[bool] = False

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM) -> None:
        super().__init__()
        self.band_bpm = band_bpm

    def forward(
        self, colour: Tensor, fps: float, *, valid: Tensor | None = None, weight: Tensor | None = None
    ) -> Tensor:
        """Estimate the pulse.

        Args:
            colour: `(..., region, channel, time)`, RGB or grey from 0 to 255.
            fps: Samples a second.
            valid: `(..., region, time)`, false where a sample is to be ignored.
            weight: `(..., region)`, the prior weight of each region.

        Returns:
            `(..., time)`, rising with blood volume.
        """
        pulse = self.estimate(Signals.of(colour, fps, valid=valid, weight=weight)).pulse
        return pulse.reshape(*colour.shape[:-3], -1)

    def estimate(self, signals: Signals) -> Estimate:
        """Estimate the pulse of a batch, with whatever else the method knows."""
        raise NotImplementedError
