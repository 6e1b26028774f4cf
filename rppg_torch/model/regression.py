"""What other signals explain of the colours, by a regression for each frequency and moment.

How a stride or a lamp shows in the skin depends on its rate, and changes with posture. So the regression is
made on short-time spectra, and each frame has its own coefficients, from the frames around it. All regions
and channels go through the same filter, so noise that they shared before is still shared after.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.tensors import fade_out, rows_with_any, squared
from rppg_torch.dsp.windows import OVERLAP, mix_neighbours, neighbours_of, signal_of, spectra_of
from rppg_torch.model.tunable import Scalar

_REACH = 2.5  # standard deviations of the memory
# Hann frames that overlap by three quarters hold about half as many independent ones.
_CORRELATED_FRAMES = 2.0
_TINY = 1e-12


@dataclass(frozen=True)
class Regression:
    """The constants of the regression.

    Attributes:
        frame_s: The length of a frame. It sets how finely the coefficients may vary with frequency.
        memory_s: The standard deviation of the Gaussian that weighs the frames around each.
        ridge: As a share of a regressor's mean power over all frequencies.
        chance_margin: Nothing is taken out unless it is this many times what chance would explain.
        phase_shares: The shares of a signal's power that must keep their phase for two frames, for it to
            begin to count as a rhythm, and to count in full.
        size_shares: Likewise, those that must lie in its mean size. Gaussian noise has pi / 4 there.
    """

    frame_s: float = 1.2
    memory_s: float = 3.0
    ridge: Scalar = 0.01
    chance_margin: Scalar = 2.0
    phase_shares: tuple[float, float] = (0.6, 0.85)
    size_shares: tuple[float, float] = (0.92, 0.96)


@dataclass(frozen=True, eq=False)
class _Frames:
    """The frames of a batch. Spectra are `(batch, frequency, frame, row)`.

    Attributes:
        hop: Samples from one frame to the next.
        seen: `(batch, 1, time)`, one where there are data.
        filled: `(batch, 1, frame, 1)`, the share of each frame that has data.
        weight: `(batch, 1, frame, 1, neighbour)`, that of the frames around each.
    """

    hop: int
    seen: Tensor
    filled: Tensor
    weight: Tensor

    @classmethod
    def of(cls, seen: Tensor, fps: float, settings: Regression) -> "_Frames":
        hop = max(1, round(settings.frame_s * fps / OVERLAP))
        width = settings.memory_s * fps / hop
        reach = math.ceil(_REACH * width)
        apart = torch.arange(-reach, reach + 1, dtype=seen.dtype, device=seen.device)
        memory, filled = (-(apart / width).square() / 2).exp(), spectra_of(seen, hop)[:, :1].real / 2
        total = (neighbours_of(filled.square(), reach) * memory).sum(-1, keepdim=True)
        return cls(hop, seen, filled, memory / (total + 1e-3))

    def of_items(self, items: Tensor) -> "_Frames":
        return _Frames(self.hop, self.seen[items], self.filled[items], self.weight[items])

    def spectra(self, x: Tensor) -> Tensor:
        return spectra_of(x * self.seen, self.hop)

    def around(self, spectra: Tensor) -> Tensor:
        return neighbours_of(spectra, self.weight.shape[-1] // 2)

    def local_mean(self, spectra: Tensor) -> Tensor:
        """Of `(batch, frequency, frame, row)`. The frequencies share their weights, so they count as rows."""
        rows = spectra.transpose(1, 2).flatten(2)
        means = mix_neighbours(self.weight[:, 0, :, 0].to(rows.dtype), rows)
        return means.unflatten(2, (spectra.shape[1], -1)).transpose(1, 2)


def explained_part(
    values: Tensor,
    weight: Tensor,
    regressors: Tensor,
    least_rhythm: Tensor,
    seen: Tensor,
    fps: float,
    settings: Regression,
) -> Tensor | None:
    """The part of `values` that the regressors explain. `None` stands for nothing.

    Args:
        values: `(batch, row, time)`, within the band.
        weight: `(batch, row)`. The sum of the rows by these weights shows where a regression beats chance.
        regressors: `(batch, signal, time)`, within the band.
        least_rhythm: `(signal,)`. If it is zero, the regressor always counts. Otherwise it counts only where
            it holds a rhythm above this amplitude, and in full from twice that.
        seen: `(batch, time)`, one where there are data and otherwise zero.
        fps: Samples a second.
        settings: The constants.
    """
    frames = _Frames.of(seen[:, None], fps, settings)
    inputs = frames.spectra(regressors)
    counts = torch.where(least_rhythm > 0, _has_rhythm(inputs, frames, least_rhythm, settings), 1.0)
    items = rows_with_any(counts)  # most videos have no rhythm to regress on
    if not len(items):
        return None
    frames, inputs, counts, rows = frames.of_items(items), inputs[items], counts[items], values[items]
    total_power = squared(inputs).sum(2, keepdim=True).mean(1, keepdim=True)
    mean_power = total_power / (frames.filled.square().sum(2, keepdim=True) + 1e-3)
    mixing = _mixing(inputs, counts * (mean_power + _TINY).rsqrt(), frames, settings.ridge)
    pooled = frames.spectra(weight[items, None] @ rows)
    mixing = mixing * _beyond_chance(mixing, pooled, frames, settings.chance_margin)
    explained = signal_of(mix_neighbours(mixing, frames.spectra(rows)), frames.hop, rows.shape[-1])
    return torch.zeros_like(values).index_copy(0, items, explained)


def _has_rhythm(spectra: Tensor, frames: _Frames, least: Tensor, settings: Regression) -> Tensor:
    """Whether at any frequency a signal keeps its phase or its size, and is large enough: from 0 to 1.

    A stride that swells and fades keeps its phase, and one whose rate swings keeps its size.
    """

    def lagged_mean(x: Tensor) -> Tensor:  # of frames that lie a frame's length before and after
        earlier, later = (pad(x, (0, 0, shift, -shift)) for shift in (OVERLAP, -OVERLAP))
        return frames.local_mean(later * earlier.conj())

    power = squared(spectra) + _TINY**2
    mean_power, filled = frames.local_mean(power) + _TINY, frames.local_mean(frames.filled.square()) + _TINY
    in_phase = (squared(lagged_mean(spectra)) + _TINY**2).sqrt() / (lagged_mean(frames.filled) + 1e-3)
    in_size = frames.local_mean(power.sqrt() * frames.filled).square() / filled + _TINY**2

    def counts(lasting: Tensor, shares: tuple[float, float]) -> Tensor:
        is_steady = 1 - fade_out(lasting / mean_power, *shares)
        return is_steady * (1 - fade_out(lasting.sqrt() / (least + _TINY), 1, 2))

    either = counts(in_phase, settings.phase_shares).maximum(counts(in_size, settings.size_shares))
    return either.amax(1, keepdim=True)


def _mixing(inputs: Tensor, scale: Tensor, frames: _Frames, ridge: Scalar) -> Tensor:
    """The regression as weights on the frames around each, `(batch, frequency, frame, neighbour)`.

    With regressors `x` and weights `w`, the fit at frame `t` to any `y` is `sum(w[s] x[s]* G^-1 x[t] y[s])`,
    where `G = sum(w[s] x[s] x[s]*) + ridge`. So the regressors' share of the work is done once for all rows.
    """
    around = frames.around(inputs) * scale[..., None]
    weighted = around * frames.weight
    gram = weighted @ around.mH + (ridge * torch.ones_like(scale[0, 0, 0])).diag_embed()
    solved = torch.linalg.solve_ex(gram, (inputs * scale)[..., None]).result
    return (weighted.mH @ solved)[..., 0]


def _beyond_chance(mixing: Tensor, pooled: Tensor, frames: _Frames, margin: Scalar) -> Tensor:
    """The share of the fit that is kept, `(batch, frequency, frame, 1)`, by a James-Stein shrinkage.

    A regression on a few frames explains some of anything, the pulse included.
    """
    fitted = mix_neighbours(mixing, pooled)
    leverage = _CORRELATED_FRAMES * squared(mixing).sum(-1, keepdim=True)
    powers = frames.local_mean(torch.cat([leverage, squared(pooled - fitted), squared(fitted)], -1))
    leverage, unexplained, explained = powers.split(1, -1)
    # The leverage is the share of any noise that is fitted, so the residual shows only the rest of it.
    by_chance = leverage * unexplained / (1 - leverage).clamp(min=1e-3)
    return (1 - margin * by_chance / (explained + _TINY)).clamp(min=0)
