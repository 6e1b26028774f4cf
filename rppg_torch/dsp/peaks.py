"""Find local maxima, and place them between samples."""

import torch
from torch import Tensor
from torch.nn.functional import max_pool1d, pad

from rppg_torch.dsp.gaps import nearest_marks

_ROUNDS = 8


def find_peaks(x: Tensor, *, height: Tensor | float | None = None, distance: int = 1) -> Tensor:
    """Mark the peaks that `scipy.signal.find_peaks` finds, in a batch.

    Args:
        x: `(..., time)`. A flat top counts once, at its middle. The ends are never peaks.
        height: The least height of a peak, which broadcasts to `x`.
        distance: The fewest samples between peaks; the higher one wins. This is settled in a fixed
            number of parallel rounds, so a chain of more than 16 peaks, each too near a higher one,
            loses its low end where SciPy would only thin it.

    Returns:
        `(..., time)`, true at each peak.
    """
    x = x.detach()
    peaks = _local_maxima(x)
    if height is not None:
        peaks = peaks & (x >= height)
    return _thin(x, peaks, distance) if distance > 1 else peaks


def refine_peaks(x: Tensor, index: Tensor) -> Tensor:
    """How far the top of the parabola through each peak and its two neighbours lies from it.

    The offset is `(x[k+1] - x[k-1]) / (2 (2 x[k] - x[k+1] - x[k-1]))`: eq. 2.11 of Ruben (2015), with
    the factor of a half that real samples need.

    Args:
        x: `(..., time)`.
        index: `(..., peak)`, the peaks' samples.

    Returns:
        `(..., peak)` in samples, within half a sample. Zero at an end, or where `x` does not bend down.
    """
    last = x.shape[-1] - 1
    before, top, after = (x.gather(-1, (index + step).clamp(0, last)) for step in (-1, 0, 1))
    bend = 2 * top - before - after
    curved = (bend > 0) & (index > 0) & (index < last)
    offset = (after - before) / (2 * torch.where(curved, bend, 1.0))
    return torch.where(curved, offset, 0.0).clamp(-0.5, 0.5)


def _local_maxima(x: Tensor) -> Tensor:
    step = x.diff()
    step_in, step_out = pad(step, (1, 0)), pad(step, (0, 1))
    first = nearest_marks(step_in != 0)[0].clamp(min=0)
    last = nearest_marks(step_out != 0)[1].clamp(max=x.shape[-1] - 1)
    is_middle = (first + last) // 2 == torch.arange(x.shape[-1], device=x.device)
    return is_middle & (step_in.gather(-1, first) > 0) & (step_out.gather(-1, last) < 0)


def _thin(x: Tensor, undecided: Tensor, distance: int) -> Tensor:
    """Keep each peak that tops its undecided neighbours, drop those neighbours, and repeat."""

    def nearby_max(values: Tensor) -> Tensor:
        rows = values.reshape(-1, 1, values.shape[-1])
        return max_pool1d(rows, 2 * distance - 1, stride=1, padding=distance - 1).view_as(values)

    rank = 1 + x.argsort(dim=-1, stable=True).argsort().to(x.dtype)  # no two heights tie
    kept = torch.zeros_like(undecided)
    for _ in range(_ROUNDS):
        kept = kept | (nearby_max(rank * undecided) == rank)
        undecided = undecided & (nearby_max(kept.to(x.dtype)) == 0)
    return kept
