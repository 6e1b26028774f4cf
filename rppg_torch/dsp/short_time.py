"""Short-time spectra, and sums over neighbouring frames of them."""

import torch
from torch import Tensor
from torch.nn.functional import pad

OVERLAP = 4
"""The frames that each sample falls in."""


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
