"""The interface that every method shares."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from rppg_torch._batch import padded_length
from rppg_torch.dsp.checks import check_band
from rppg_torch.errors import UsageError
from rppg_torch.methods._lengths import estimate_by_length
from rppg_torch.model.observation import without_explained
from rppg_torch.signals import BAND_BPM, Estimate, Signals, by_frame_rate, full_precision
from rppg_torch.traces import Traces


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
        regressors: Tensor | None = None,
        motion: Tensor | None = None,
        surroundings: Tensor | None = None,
        compression: Tensor | None = None,
    ) -> Tensor:
        """Estimate the pulse, in float32 or better whatever the input's dtype, and under autocast too.

        Args:
            colour: `(..., region, channel, time)`, RGB or grey from 0 to 255.
            fps: Samples a second: a number, or `(...)` with one for each item.
            valid: `(..., region, time)`, false where a sample is to be ignored.
            weight: `(..., region)`, the prior weight of each region.
            precision: `(..., region, time)`, as `Traces.precision`. Only `joint` uses it.
            regressors: `(..., signal, time)`, signals that explain noise, in any units. What they explain is
                taken out of the colours.
            motion: `(..., 4, time)`, as `Traces.motion`. Only `joint` uses it.
            surroundings: `(..., patch, time)`, likewise.
            compression: `(...)`, likewise.

        Returns:
            `(..., time)`, rising with blood volume.
        """
        beside = {
            "regressors": regressors,
            "motion": motion,
            "surroundings": surroundings,
            "compression": compression,
        }
        batch = Signals.of(colour, 1.0, valid=valid, weight=weight, precision=precision, **beside)

        def pulse_of(fps: float, rows: Tensor | slice) -> Tensor:
            signals = batch.select(rows, fps)
            self.check(signals)
            return self.estimate(self._regressed(signals)).pulse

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

    def options_for(self, regions: str) -> dict[str, Any]:
        """The options that the method needs of a front end."""
        return {}

    def estimate_from(
        self, group: Sequence[Traces], signals: Signals, band_bpm: tuple[float, float]
    ) -> Estimate:
        """The estimate of some recordings, whose padded batch is `signals`, for a reader of that band."""
        method = self._within(band_bpm)
        method.check(signals)
        lengths = [signals.colour.shape[-1] if self.ignores_padding else padded_length(one) for one in group]
        return estimate_by_length(method.estimate, method._regressed(signals), lengths)

    def _within(self, band_bpm: tuple[float, float]) -> Self:
        """The method for a reader of that band. One that finds no rate of its own stays as it was built."""
        return self

    def _regressed(self, signals: Signals) -> Signals:
        """What `estimate` is given."""
        return without_explained(signals, self.band_bpm)
