"""The interface that every method shares."""

from collections.abc import Sequence
from typing import Any, ClassVar, Self

from torch import Tensor, nn

from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.tensors import joined, rows_by, to_tensor
from rppg_torch.errors import UsageError
from rppg_torch.model.observation import without_explained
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
        takes_regressors: Whether it deals with `Signals.regressors` itself. Otherwise what they explain is
            taken out of the colours first.
    """

    source: ClassVar[str] = ""
    regions: str = "grid"
    reader: ClassVar[str] = "phase"
    needs_colour: ClassVar[bool] = False
    ignores_padding: ClassVar[bool] = False
    takes_regressors: bool = False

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

        pulse = by_frame_rate(
            lambda fps, rows: self.run(batch.select(rows, fps)).pulse, fps, colour.shape[:-3]
        )
        return pulse.to(colour.dtype)

    def check(self, signals: Signals) -> None:
        """Raise a `UsageError` if the method cannot work on such signals."""
        check_band(self.band_bpm, signals.fps)
        if self.needs_colour and signals.colour.shape[-2] == 1:
            raise UsageError(
                f"The {type(self).__name__.lower()} method needs colour, but the input is grey. "
                "Use one that works on a single channel, such as joint, green or distanceppg."
            )

    def estimate(self, signals: Signals) -> Estimate:
        """Estimate the pulse of a batch, with whatever else the method knows."""
        raise NotImplementedError

    def run(self, signals: Signals) -> Estimate:
        """The one way in, for `forward` and for every command: check, remove regressors, and `estimate`."""
        self.check(signals)
        if not self.takes_regressors:
            signals = without_explained(signals, self.band_bpm)
        if self.ignores_padding or signals.lengths is None or len(set(signals.lengths)) == 1:
            return self.estimate(signals)
        return self._estimate_by_length(signals, signals.lengths)

    def options_for(self, regions: str) -> dict[str, Any]:
        """The options that the method needs of a front end."""
        return {}

    def for_band(self, band_bpm: tuple[float, float]) -> Self:
        """The method for a reader of that band. One that finds no rate of its own stays as it was built."""
        return self

    def _estimate_by_length(self, signals: Signals, lengths: Sequence[int]) -> Estimate:
        """Run once for each length of recording, so that none sees the padding that a longer one needs."""
        parts, device = rows_by(lengths), signals.colour.device
        estimates = [
            self.estimate(signals.shortened(lengths[rows[0]]).select(to_tensor(rows, device), signals.fps))
            for rows in parts
        ]

        def optional(name: str) -> Tensor | None:
            pieces = [getattr(one, name) for one in estimates]
            return None if pieces[0] is None else joined(pieces, parts)

        history = {  # a fit that converged sooner stays at its last value
            name: joined([one.history[name] for one in estimates], parts, "replicate")
            for name in estimates[0].history
        }
        pulse = joined([one.pulse for one in estimates], parts)
        return Estimate(pulse, optional("region_weights"), optional("motion_noise"), history)
