"""Cut a signal into pieces and join them again: windows, overlapping blocks and short-time spectra."""

import math

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.ragged import PerRow, take
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.signals import sent_to

OVERLAP = 4
"""The frames that each sample falls in."""


def frame(x: Tensor, starts: Tensor, length: int) -> Tensor:
    """Cut `(..., time)` into `(..., window, length)`, from the sample indices `starts`.

    A window that would overrun an end is moved inside, and none is longer than the signal.
    """
    length = min(length, x.shape[-1])
    starts = sent_to(starts, x.device).clamp(0, x.shape[-1] - length)
    return x[..., starts[:, None] + torch.arange(length, device=x.device)]


def in_steps(x: Tensor, hop: int) -> Tensor:
    """`(..., time)` as `(..., step, hop)`, with zeros to fill the last step."""
    return pad(x, (0, -x.shape[-1] % hop)).unflatten(-1, (-1, hop))


def sum_in_steps(x: Tensor, hop: int) -> Tensor:
    """The sum of each of `in_steps`. As a product it is several times faster than along so short an axis."""
    return in_steps(x, hop) @ x.new_ones(hop)


def moving_sum(x: Tensor, length: int) -> Tensor:
    """The sum of every run of `length` samples, `(..., time - length + 1)`.

    Runs are built by doubling. Unlike a difference of cumulative sums, this keeps its precision in
    float32 however long the signal is.
    """
    if length == 1:
        return x
    half = length // 2
    halves = moving_sum(x[..., : x.shape[-1] - length % 2], half)
    total = halves[..., :-half] + halves[..., half:]
    return total + x[..., length - 1 :] if length % 2 else total


def sum_nearby(x: Tensor, reach: int) -> Tensor:
    """The sum from `reach` samples before each to `reach` after it, with zeros beyond the ends."""
    return moving_sum(pad(x, (reach, reach)), 2 * reach + 1)


class Blocks:
    """A row's last block ends where the row does, and a row shorter than a block is one short block.

    Args:
        like: `(..., time)`, the signal.
        length: The samples in a block.
        n_samples: Those before each row's padding, if it has any.

    Attributes:
        inside: `(..., 1, sample)`, false after the end of a block that is shorter than the longest.
    """

    def __init__(self, like: Tensor, length: PerRow, n_samples: PerRow | Tensor | None = None) -> None:
        self._total = total = like.shape[-1]
        lengths = np.minimum(np.atleast_1d(length), total)
        hops = np.maximum(lengths // 2, 1)
        n_blocks = 1 + np.ceil((total - lengths) / hops).max()
        size, hop, end = (
            to_tensor(x, like.device, torch.long)
            for x in (lengths, hops, total if n_samples is None else n_samples)
        )
        size, within = size.minimum(end), torch.arange(int(lengths.max()), device=like.device)
        starts, latest = torch.arange(int(n_blocks), device=like.device) * hop, end - size
        self.inside = within < size[..., None]
        self._index = starts.minimum(latest)[..., None] + within.minimum(size[..., None] - 1)
        fade = ((within.to(like.dtype) + 0.5) * math.pi / size[..., None]).sin().square()
        self._fade = fade * self.inside * (starts < latest + hop)[..., None]

    def split(self, x: Tensor) -> Tensor:
        """From `(..., time)` to `(..., block, sample)`, which is zero where not `inside`."""
        return take(x[..., None, :], self._index) * self.inside

    def join(self, blocks: Tensor) -> Tensor:
        """Undo `split`, fading from each block to the next. The padding becomes zero."""

        def added(x: Tensor) -> Tensor:
            x, index = (y.flatten(-2) for y in torch.broadcast_tensors(x, self._index))
            return x.new_zeros(*x.shape[:-1], self._total).scatter_add(-1, index, x)

        return added(blocks * self._fade) / added(self._fade).clamp(min=1e-30)


def spectra_of(x: Tensor, hop: int) -> Tensor:
    """From `(batch, row, time)` to `(batch, frequency, frame, row)`, in frames of `OVERLAP * hop` samples.

    A sinusoid at one of the frequencies shows there with its amplitude. Frames start at fixed samples, so
    zeros after the end change none of them.
    """
    length = OVERLAP * hop
    frames = pad(x, (length - hop, length - hop + -x.shape[-1] % hop)).unfold(-1, length, hop)
    taper = torch.hann_window(length, dtype=x.dtype, device=x.device)
    return torch.fft.rfft(frames * (taper * (4 / length))).permute(0, 3, 2, 1)


def signal_of(spectra: Tensor, hop: int, n_samples: int) -> Tensor:
    """Undo `spectra_of`."""
    length = OVERLAP * hop
    frames = torch.fft.irfft(spectra.permute(0, 3, 2, 1), length)
    taper = torch.hann_window(length, dtype=frames.dtype, device=frames.device)
    squared_tapers = 3 * OVERLAP / 8  # their sum, at any sample
    parts = (frames * (taper * (length / 4 / squared_tapers))).unflatten(-1, (OVERLAP, hop))
    n_hops = parts.shape[-3] - OVERLAP + 1
    total = sum(parts[..., OVERLAP - 1 - part :, part, :][..., :n_hops, :] for part in range(OVERLAP))
    assert isinstance(total, Tensor)
    return total.flatten(-2)[..., :n_samples]


def neighbours_of(spectra: Tensor, reach: int) -> Tensor:
    """From `(..., frame, row)` to `(..., frame, row, 2 reach + 1)`: the frames around each, or zeros."""
    return pad(spectra, (0, 0, reach, reach)).unfold(-2, 2 * reach + 1, 1)


def mix_neighbours(weights: Tensor, spectra: Tensor) -> Tensor:
    """Sum the `neighbours_of` each frame by `(..., frame, 2 reach + 1)` weights, which all rows share.

    The weights are laid out as blocks of a banded matrix, so that many rows cost one product.
    """
    n_frames, width = weights.shape[-2:]
    block, reach = width // 2 + 1, width // 2
    spare, span = -n_frames % block, block + 2 * reach
    blocks = pad(weights, (0, block, 0, spare)).unflatten(-2, (-1, block))
    # Read with one column fewer, each line of a block starts one place further to the right.
    banded = blocks.flatten(-2)[..., : block * span].unflatten(-1, (block, span))
    around = pad(spectra, (0, 0, reach, reach + spare)).unfold(-2, span, block)
    return (banded @ around.mT).flatten(-3, -2)[..., :n_frames, :]
