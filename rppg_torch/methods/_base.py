"""The interface that every method shares."""

from typing import ClassVar

from torch import Tensor, nn

from rppg_torch.dsp.checks import check_band
from rppg_torch.errors import UsageError
from rppg_torch.signals import BAND_BPM, Estimate, Signals, by_frame_rate, full_precision


class Method(nn.Module):
    """Turns colour traces into a pulse. A subclass implements `estimate`.

    Attributes:
        source: Where the method was published.
        regions: Its default front end.
        reader: Its default rate reader.
        needs_colour: Whether it is undefined on grey video.
        ignores_padding: Whether any number of invalid samples after the end leaves its pulse as it is. Then
            recordings of unlike lengths can share one call.
    """

    source: ClassVar[str] = ""
    regions: ClassVar[str] = "grid"
    reader: ClassVar[str] = "phase"
    needs_colour: ClassVar[bool] = False
    ignores_padding: ClassVar[bool] = False

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM) -> None:
        super().__init__()
        check_band(band_bpm)
        self.band_bpm = band_bpm

    @full_precision()
    def forward(
        self,
        colour: Tensor,
        fps: float | Tensor,
        *,
        valid: Tensor | None = None,
        weight: Tensor | None = None,
        precision: Tensor | None = None,
    ) -> Tensor:
        """Estimate the pulse, in float32 or better whatever the input's dtype, and under autocast too.

        Args:
            colour: `(..., region, channel, time)`, RGB or grey from 0 to 255.
            fps: Samples a second: a number, or `(...)` with one for each item.
            valid: `(..., region, time)`, false where a sample is to be ignored.
            weight: `(..., region)`, the prior weight of each region.
            precision: `(..., region, time)`, as `Traces.precision`. Only `joint` uses it.

        Returns:
            `(..., time)`, rising with blood volume.
        """
        batch = Signals.of(colour, 1.0, valid=valid, weight=weight, precision=precision)

        def pulse_of(fps: float, rows: Tensor | slice) -> Tensor:
            signals = batch.select(rows, fps)
            self.check(signals)
            return self.estimate(signals).pulse

        return by_frame_rate(pulse_of, fps, colour.shape[:-3]).to(colour.dtype)

    def check(self, signals: Signals) -> None:
        """Raise a `UsageError` if the method cannot work on such signals. Call it before `estimate`."""
        check_band(self.band_bpm, signals.fps)
        if self.needs_colour and signals.colour.shape[-2] == 1:
            raise UsageError(
                f"The {type(self).__name__.lower()} method needs colour, but the input is grey. "
                "Use one that works on a single channel, such as joint, green or distanceppg."
            )

    def estimate(self, signals: Signals) -> Estimate:
        """Estimate the pulse of a batch, with whatever else the method knows."""
        raise NotImplementedError
