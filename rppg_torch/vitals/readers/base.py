"""The interface that every rate reader shares."""

from collections.abc import Hashable
from typing import ClassVar

import torch
from numpy.typing import ArrayLike
from torch import Tensor, nn

from rppg_torch.dsp.checks import as_tensor, check_band, given_spans
from rppg_torch.dsp.ragged import Ragged, Spans
from rppg_torch.dsp.tensors import joined, rows_by
from rppg_torch.errors import UsageError
from rppg_torch.model.posterior import Posterior
from rppg_torch.signals import BAND_BPM, at_least_float32, by_frame_rate, full_precision

_FEWEST_SAMPLES = 5  # with fewer, the last axis is a colour's or a column's, and not time


class Reader(nn.Module):
    """Turns a pulse into one rate a window. A subclass implements `rates`, or else a `forward` of its own.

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
        """The band in Hz."""
        return self.band_bpm[0] / 60, self.band_bpm[1] / 60

    @full_precision()
    def forward(
        self, pulse: Tensor | ArrayLike, fps: float | Tensor, *, start_s: Tensor | ArrayLike, window_s: float
    ) -> Tensor:
        """Read the rates, in float32 or better.

        Args:
            pulse: `(..., time)`, zero or NaN where nothing was seen.
            fps: Samples a second: a number, or `(...)` with one for each pulse.
            start_s: `(window,)`, when each window starts, from the first sample.
            window_s: The length of every window.

        Returns:
            `(..., window)` in beats a minute; NaN where a window is flat, or reaches beyond the pulse.

        Examples:
            >>> pulses = np.sin(2 * np.pi * np.c_[[1.0, 1.5]] * np.arange(600) / 30)  # (2, time)
            >>> reader = readers.create("fft", band_bpm=(45, 150))
            >>> reader(pulses, 30, start_s=[0, 5, 15], window_s=10).round().tolist()
            [[60.0, 60.0, nan], [90.0, 90.0, nan]]
        """
        pulse = as_tensor(pulse, "pulse")
        if not pulse.ndim or pulse.shape[-1] < _FEWEST_SAMPLES:
            raise UsageError(
                f"pulse must be (..., time), with at least {_FEWEST_SAMPLES} samples along its last axis; "
                f"got {tuple(pulse.shape)}."
            )
        pulses = at_least_float32(pulse).nan_to_num(0.0, 0.0, 0.0).reshape(-1, pulse.shape[-1])

        def rates_of(fps: float, rows: Tensor | slice) -> Tensor:
            check_band(self.band_bpm, fps)
            some = Ragged.whole(pulses[rows], fps)
            spans = given_spans(start_s, window_s, fps, some.values)
            if not spans.start_s.numel():
                return spans.start_s
            return torch.where(spans.are_within(pulse.shape[-1]), self.read(some, spans)[0], torch.nan)

        rate_bpm = by_frame_rate(rates_of, fps, pulse.shape[:-1])
        return rate_bpm.to(pulse.dtype) if pulse.is_floating_point() else rate_bpm

    def read(
        self, pulse: Ragged, spans: Spans, posterior: Posterior | None = None
    ) -> tuple[Tensor, Posterior | None]:
        """The one way in, for `forward` and for every command.

        Args:
            pulse: `(row, time)`, whose rows share a `whole_fps`.
            spans: The windows of each row.
            posterior: That of the pulse, if its method has one.

        Returns:
            The rates, `(row, window)`; and the pulse's posterior, if it was given or has been inferred.
        """
        held = spans.length.clip(max=pulse.n_samples)
        parts = rows_by(map(self.sizes, pulse.fps.ravel().tolist(), held.ravel().tolist()))
        rate_bpm = joined([self.rates(pulse.of_rows(rows), spans.of_rows(rows)) for rows in parts], parts)
        return unless_flat(rate_bpm.clamp(*self.band_bpm), pulse, spans), posterior

    def rates(self, pulse: Ragged, spans: Spans) -> Tensor:
        """`(row, window)` in beats a minute, for rows that have the same `sizes`."""
        raise NotImplementedError

    def sizes(self, fps: float, length: int) -> Hashable:
        """The shapes that a frame rate and a window of `length` samples call for. Few differ in a dataset."""
        return ()


class OwnReader(Reader):
    """A reader with a `forward` of its own. That knows no padding, so it is given each recording alone."""

    def __init__(self, reader: Reader) -> None:
        super().__init__(band_bpm=reader.band_bpm)
        self.reader = reader

    def read(
        self, pulse: Ragged, spans: Spans, posterior: Posterior | None = None
    ) -> tuple[Tensor, Posterior | None]:
        rows = [
            self.reader(values[: n_samples.item()], fps.item(), start_s=start_s, window_s=length_s.item())
            for values, n_samples, fps, start_s, length_s in zip(
                pulse.values, pulse.n_samples, pulse.fps, spans.start_s, spans.length_s, strict=True
            )
        ]
        return torch.stack(rows).to(pulse.values), posterior


def unless_flat(rate_bpm: Tensor, pulse: Ragged, spans: Spans) -> Tensor:
    """`rate_bpm`, with NaN for each window that holds no more than rounding noise."""
    lowest, highest = pulse.cut(spans.first, spans.length).values.detach().aminmax(dim=-1)
    rounding = 8 * torch.finfo(highest.dtype).eps * torch.maximum(highest, -lowest)
    return torch.where(highest - lowest > rounding, rate_bpm, torch.nan)
