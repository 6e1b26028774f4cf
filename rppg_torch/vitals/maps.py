"""Maps of the pulse: its amplitude, lag and SNR in each region.

The SNR is DistancePPG's goodness (Kumar et al. 2015): the pulse's power over the rest of the band's. That
paper takes the power near one fixed rate. Here it is what keeps step with the beats, so the rate may vary.
"""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import BAND_MARGIN, fast_length
from rppg_torch.traces import Traces
from rppg_torch.vitals.records import Maps

_N_HARMONICS = 3
_LEAST_BEATS = 5  # for which a region must be seen
_LONGEST_INTERVAL = 1.5  # of the band's slowest beat. Across a longer one, the phase is not known
_DARKEST = 1.0  # a level of green
_REGIONS_AT_ONCE = 256
_ORDER = 8  # of the band's edges, as of a Butterworth filter of order four that is run both ways
_RINGING_CYCLES = 6  # of the slowest rate, after which that filter has died away
_TINY = 1e-20


def map_pulse(
    traces: Traces, beats_s: np.ndarray, is_trusted: np.ndarray, band_bpm: tuple[float, float]
) -> Maps | None:
    """Regress each region's green on harmonics of the beats' phase, or `None` with too few beats.

    Args:
        traces: Its `map_green` is used if it has one, and otherwise its own regions.
        beats_s: Seconds from its first sample.
        is_trusted: `(time,)`, the samples that count.
        band_bpm: The rates that were searched. The colours and the harmonics are both filtered to them.
    """
    if len(beats_s) <= _LEAST_BEATS:
        return None
    time_s = np.arange(len(is_trusted)) / traces.fps
    interval_s = np.r_[np.inf, np.diff(beats_s), np.inf][np.searchsorted(beats_s, time_s)]
    is_used = is_trusted & (interval_s < _LONGEST_INTERVAL * 60 / band_bpm[0])
    if not is_used.any():
        return None
    period_s = 1 / float(np.mean(1 / interval_s[is_used]))
    turns = np.interp(time_s, beats_s, np.arange(len(beats_s))) * np.arange(1, _N_HARMONICS + 1)[:, None]
    waves = np.stack([np.cos(2 * np.pi * turns), np.sin(2 * np.pi * turns)], 1).reshape(-1, len(time_s))
    used = torch.from_numpy(is_used)
    harmonics = _in_band(torch.from_numpy(waves), used, traces.fps, band_bpm)

    green, polygons = _green_of(traces)
    parts = [
        _regress(part.double(), used, harmonics, traces.fps, band_bpm)
        for part in green.flatten(0, 1).split(_REGIONS_AT_ONCE)
    ]
    fundamental, snr, n_samples = (
        torch.cat(column).view(green.shape[:2]) for column in zip(*parts, strict=True)
    )
    is_known = (n_samples >= _LEAST_BEATS * period_s * traces.fps) & (snr > 0)
    # Lags count from the mean phase, in which each region weighs as its SNR.
    usual = (fundamental.sgn() * snr * is_known).sum()
    maps = fundamental.abs(), (fundamental * usual.conj()).angle(), 10 * snr.log10()
    amplitude, lag_rad, snr_db = (torch.where(is_known, one, math.nan).float() for one in maps)
    return Maps(amplitude, lag_rad, lag_rad * (period_s / (2 * math.pi)), snr_db, polygons)


def _green_of(traces: Traces) -> tuple[Tensor, Tensor | None]:
    """`(row, column, time)` on the CPU with NaN where unseen, and the outlines `(row, column, corner, 2)`."""
    if traces.map_green is not None:
        green, polygons = traces.map_green, traces.map_polygons
    else:
        green = torch.where(traces.valid, traces.colour[:, traces.colour.shape[1] // 2], math.nan)
        polygons = traces.polygons
        green = green.unflatten(0, (-1, len(green) if polygons is None else _n_columns(polygons)))
    return green.detach().cpu(), None if polygons is None else polygons.cpu().float().unflatten(
        0, green.shape[:2]
    )


def _n_columns(polygons: Tensor) -> int:
    """Of the grid that the regions form, row by row. Those that form none are one row."""
    x, y = polygons.mean(1).unbind(-1)
    n_columns = max(int(torch.isclose(y, y[0]).sum()), 1)
    is_grid = len(x) % n_columns == 0 and torch.allclose(x.reshape(-1, n_columns), x[:n_columns])
    return n_columns if is_grid else len(x)


def _regress(
    green: Tensor, used: Tensor, harmonics: Tensor, fps: float, band_bpm: tuple[float, float]
) -> tuple[Tensor, Tensor, Tensor]:
    """For each row: the complex fundamental, whose angle is its lag; the SNR; the samples used."""
    counts = green.isfinite() & used
    blood = _in_band(-green.nan_to_num().clamp(min=_DARKEST).log(), counts, fps, band_bpm) * counts
    products = (harmonics[:, None] * harmonics).flatten(0, 1)
    gram = (counts.to(products) @ products.T).unflatten(1, (len(harmonics), -1))
    # A harmonic above the band has all but vanished, and must not be made much of.
    ridge = 1e-3 * gram[:, :1, :1] + _TINY
    cross = blood @ harmonics.T
    weights = torch.linalg.solve(gram + ridge * torch.eye(len(harmonics), dtype=gram.dtype), cross)
    pulse = (weights @ harmonics) * counts
    snr = pulse.square().sum(-1) / ((blood - pulse).square().sum(-1) + _TINY)
    return torch.complex(weights[:, 0], weights[:, 1]), snr, counts.sum(-1)


def _in_band(x: Tensor, counts: Tensor, fps: float, band_bpm: tuple[float, float]) -> Tensor:
    """Band-pass `(row, time)`, which is held still wherever a sample does not count."""
    changes = x.diff() * (counts[..., 1:] & counts[..., :-1])
    low_hz, high_hz = band_bpm[0] / 60 * BAND_MARGIN, band_bpm[1] / 60 / BAND_MARGIN
    n_fft = fast_length(x.shape[-1] + round(_RINGING_CYCLES / low_hz * fps))
    hz = torch.fft.rfftfreq(n_fft, 1 / fps, dtype=x.dtype)[1:]
    gain = 1 / ((1 + (low_hz / hz) ** _ORDER) * (1 + (hz / high_hz) ** _ORDER))
    summation = 1 / (torch.exp(2j * math.pi * hz / fps) - 1)
    return torch.fft.irfft(torch.fft.rfft(changes, n_fft) * pad(gain * summation, (1, 0)), n_fft)[
        ..., : x.shape[-1]
    ]
