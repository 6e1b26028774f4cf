"""Rates from the intervals between the pulse's peaks: their mean, or a moving or autoregressive average."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import BAND_MARGIN, convolve, keep_band
from rppg_torch.dsp.ragged import Ragged, Spans, is_before
from rppg_torch.dsp.spectra import find_peaks, refine_peaks
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.dsp.windows import sum_nearby
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.readers.base import Reader


class Peaks(Reader):
    """Band-pass the pulse, find its peaks between samples, and invert their mean interval in each window.

    Each swing above zero holds at most one beat. An interval longer than the band allows spans a gap or a
    missed beat, and is left out.

    Args:
        band_bpm: The rates that are searched.
        height: The least height of a beat, against the root mean square of the pulse around it.
    """

    source = "Jiang, Gao, Wittek and Zhao 2014, section II-C; Ruben 2015, section 2.2"

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, height: float = 0.5) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("height", height, 0, 10)
        self.height = height

    def rates(self, pulse: Ragged, spans: Spans) -> Tensor:
        index, interval_s, usable = self._beats(pulse)
        start = spans.first.contiguous()
        end = start + to_tensor(spans.length, start.device)
        # Interval k runs from beat k to beat k + 1, so a window holds those from `first` up to `stop`.
        first = torch.searchsorted(index, start).clamp(max=interval_s.shape[-1])
        stop = torch.maximum(torch.searchsorted(index, end) - 1, first).clamp(max=interval_s.shape[-1])
        rate_bpm = self._rate_bpm(interval_s, usable, first, stop)
        return torch.where(_sum_between(usable, first, stop) > 0, rate_bpm, torch.nan)

    def sizes(self, fps: float, length: int) -> tuple[int, int]:
        """The shortest and the longest interval, in whole samples."""
        return max(2, math.floor(fps / self.band_hz[1])), math.ceil(fps / (BAND_MARGIN * self.band_hz[0]))

    def _rate_bpm(self, interval_s: Tensor, usable: Tensor, first: Tensor, stop: Tensor) -> Tensor:
        span_s = _sum_between(interval_s * usable, first, stop)
        return 60 * _sum_between(usable, first, stop) / torch.where(span_s > 0, span_s, 1.0)

    def _beats(self, rows: Ragged) -> tuple[Tensor, Tensor, Tensor]:
        """Each beat's sample, the intervals, and 1 for each that is usable. Spare beats lie at infinity."""
        pulse = rows.values
        n_samples, (shortest, reach) = pulse.shape[-1], self.sizes(rows.fps.item(0), 0)
        filtered = keep_band(pulse, rows.fps, self.band_bpm, rows.n_samples)
        power = sum_nearby(filtered.detach().square(), reach) / (2 * reach + 1)
        height = torch.where(is_before(rows.n_samples - 1, pulse), self.height * power.sqrt(), math.inf)
        is_beat = find_peaks(filtered, height=height, distance=shortest)
        is_beat = is_beat & _tops_its_lobe(filtered.detach()) & (pulse != 0)

        index = torch.where(is_beat, torch.arange(n_samples, device=pulse.device), 2 * n_samples)
        index = index.sort().values[..., : n_samples // shortest + 2].contiguous()
        fps = to_tensor(rows.fps, pulse.device, pulse.dtype)
        interval_s = (index.diff() + refine_peaks(filtered, index).diff()) / fps
        usable = (index[..., 1:] < n_samples) & (interval_s <= 1 / (BAND_MARGIN * self.band_hz[0]))
        return index, torch.where(usable, interval_s, 1.0), usable.to(pulse.dtype)


class _SmoothedPeaks(Peaks):
    """Filters the beats' own rates, and reads the filter at each window's last beat."""

    def __init__(self, *, band_bpm: tuple[float, float], height: float, beats: int) -> None:
        super().__init__(band_bpm=band_bpm, height=height)
        check_range("beats", beats, 1, 1000)
        self.beats = beats

    def _rate_bpm(self, interval_s: Tensor, usable: Tensor, first: Tensor, stop: Tensor) -> Tensor:
        order = (1 - usable).argsort(dim=-1, stable=True)  # the filter steps over unusable intervals
        rate_bpm, counted = (60 / interval_s * usable).gather(-1, order), usable.gather(-1, order)
        response = to_tensor(self._impulse_response(rate_bpm.shape[-1]), rate_bpm.device, rate_bpm.dtype)
        # Dividing by the response to ones makes the filter unbiased from its first beat.
        smoothed = convolve(rate_bpm, response) / convolve(counted, response).clamp(min=0.5 / self.beats)
        last = _sum_between(usable, torch.zeros_like(stop), stop).long() - 1
        return smoothed.gather(-1, last.clamp(min=0))

    def _impulse_response(self, length: int) -> np.ndarray:
        raise NotImplementedError


class PeaksMa(_SmoothedPeaks):
    """The mean of the last `M` beats' rates (eq. 2.12).

    Args:
        band_bpm: The rates that are searched.
        height: As for `peaks`.
        beats: `M`.
    """

    source = "Ruben 2015, eq. 2.12"

    def __init__(
        self, *, band_bpm: tuple[float, float] = BAND_BPM, height: float = 0.5, beats: int = 10
    ) -> None:
        super().__init__(band_bpm=band_bpm, height=height, beats=beats)

    def _impulse_response(self, length: int) -> np.ndarray:
        return np.full(self.beats, 1 / self.beats)


class PeaksAr(_SmoothedPeaks):
    """The mean of the newest beat's rate and the last `M - 1` estimates (eq. 2.13, given an input).

    Args:
        band_bpm: The rates that are searched.
        height: As for `peaks`.
        beats: `M`. The estimate lags by `M (M - 1) / 2` beats.
    """

    source = "Ruben 2015, eq. 2.13"

    def __init__(
        self, *, band_bpm: tuple[float, float] = BAND_BPM, height: float = 0.5, beats: int = 4
    ) -> None:
        super().__init__(band_bpm=band_bpm, height=height, beats=beats)

    def _impulse_response(self, length: int) -> np.ndarray:
        from scipy.signal import lfilter, unit_impulse

        return lfilter([1.0], [self.beats] + [-1.0] * (self.beats - 1), unit_impulse(length))


def _tops_its_lobe(x: Tensor) -> Tensor:
    """Whether each sample is the highest since `x` was last negative and until it is again."""
    lobe = (x < 0).cumsum(-1)
    return x == pad(x * 0, (0, 1)).scatter_reduce(-1, lobe, x, "amax").gather(-1, lobe)


def _sum_between(x: Tensor, first: Tensor, stop: Tensor) -> Tensor:
    running = pad(x.cumsum(-1), (1, 0))
    return running.gather(-1, stop) - running.gather(-1, first)
