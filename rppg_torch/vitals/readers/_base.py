"""The interface that every rate reader shares."""

from typing import Any, ClassVar

import torch
from torch import Tensor, nn

from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.windows import frame
from rppg_torch.model.posterior import Posterior
from rppg_torch.signals import BAND_BPM, Estimate, at_least_float32, by_frame_rate, full_precision
from rppg_torch.vitals.readers._schedule import Schedule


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

    def __init_subclass__(cls, **options: Any) -> None:
        """A `forward` of one's own is always called, even if the parent has a faster way to read a group."""
        super().__init_subclass__(**options)
        if "forward" in vars(cls) and "_read_group" not in vars(cls):
            cls._read_group = Reader._read_group  # type: ignore[method-assign]

    @property
    def band_hz(self) -> tuple[float, float]:
        return self.band_bpm[0] / 60, self.band_bpm[1] / 60

    @full_precision()
    def __call__(self, pulse: Tensor, fps: float | Tensor, **windows: Any) -> Tensor:
        """As `forward`, computed in float32 or better. `fps` may also be `(...)`, with one for each pulse.

        Pulses of unlike frame rates end at unlike times, and a window past the end of one has no rate.
        """
        read = super().__call__
        if not isinstance(fps, Tensor):
            return read(at_least_float32(pulse), fps, **windows).to(pulse.dtype)
        pulses, start_s = at_least_float32(pulse).reshape(-1, pulse.shape[-1]), windows.pop("start_s")

        def rates_of(fps: float, rows: Tensor | slice) -> Tensor:
            is_within = (start_s + windows["window_s"]) * fps <= pulse.shape[-1] + 1
            rate_bpm = pulses.new_full((len(pulses[rows]), len(start_s)), torch.nan)
            if is_within.any():
                rate_bpm[:, is_within] = read(pulses[rows], fps, start_s=start_s[is_within], **windows)
            return rate_bpm

        return by_frame_rate(rates_of, fps, pulse.shape[:-1]).to(pulse.dtype)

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

    def _read_group(self, estimate: Estimate, schedule: Schedule) -> tuple[Tensor, Posterior | None]:
        """The true rates of several recordings, `(batch, window)`, and the pulse's posterior if one is known.

        `forward` knows one frame rate and no padding, so it is given each recording alone.
        """
        rows = []
        for pulse, traces, (start_s, window_s) in zip(
            estimate.pulse, schedule.group, schedule.timings, strict=True
        ):
            from_first_s = torch.from_numpy(start_s - traces.start_s)
            rows.append(
                self(pulse[: len(traces.time_s)], traces.fps, start_s=from_first_s, window_s=window_s)
            )
        return nn.utils.rnn.pad_sequence(rows, batch_first=True).to(estimate.pulse), estimate.posterior


def cut_windows(x: Tensor, fps: float, start_s: Tensor, window_s: float) -> Tensor:
    """Cut `(..., time)` into a reader's windows, `(..., window, sample)`."""
    return frame(x, (start_s * fps).round().long(), max(2, round(window_s * fps)))


def unless_flat(rate_bpm: Tensor, windows: Tensor) -> Tensor:
    """`rate_bpm`, with NaN for each of the `windows` that holds no more than rounding noise."""
    lowest, highest = windows.detach().aminmax(dim=-1)
    rounding = 8 * torch.finfo(windows.dtype).eps * torch.maximum(highest, -lowest)
    return torch.where(highest - lowest > rounding, rate_bpm, torch.nan)
