"""The signal in which single beats are sought, and whether it rises faster than it falls."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rppg_torch.dsp.filters import blur, local_mean
from rppg_torch.dsp.tensors import mean_where
from rppg_torch.dsp.windows import sum_in_steps
from rppg_torch.model.observation.colours import restore_clock

DRAIN_PER_S = 1.5
"""The pulse is added to its slope in this proportion, which gives back some of what drains between beats."""

SMOOTHING_S = 0.03
"""It takes the ringing off a signal that was cut sharply at half of the model's clock."""

_LEAST_FPS = 18.0  # beats are placed on a grid no coarser than this
_DRIFT_S = 3.0
_OWN_S, _USUAL_S, _OWN_SHARE = 0.8, 8.0, 0.7  # the level follows the local power, and in part the usual
_BLOCK_S = 1.0  # cubes that lie further apart are about independent
_QUIETEST, _LEAST_LEVEL = 0.1, 0.7  # of the mean power, and of the usual. So a pause is not made loud
_TINY = 1e-4


@dataclass(frozen=True, eq=False)
class Upstrokes:
    """A signal with one hump for each beat, at a level of about one.

    It is not whitened. An irregular pulse has no lines in its spectrum, so it would be taken for the noise.

    Attributes:
        values: `(batch, time)`, zero where nothing was seen.
        seen: Likewise, from 0 to 1.
        factor: Samples to each of the model's changes. The first lies in the middle of the first change.
        fps: Samples a second.
    """

    values: Tensor
    seen: Tensor
    factor: int
    fps: float

    @classmethod
    def of(cls, changes: Tensor, seen: Tensor, fps: float) -> "Upstrokes":
        """From `(batch, change)` at any scale, of which the share `seen` has data."""
        has_data = seen > 0
        changes = changes * has_data
        changes = changes / (changes.detach().abs().amax(-1, keepdim=True) + 1e-30)
        pulse = changes.cumsum(-1) - changes / 2
        inflow = (changes + (pulse - local_mean(pulse, seen, fps, _DRIFT_S)) * DRAIN_PER_S / fps) * has_data
        inflow = inflow * (mean_where(inflow.square(), seen) + 1e-20).rsqrt()
        power = local_mean(inflow.square(), seen, fps, _OWN_S).clamp(min=0) + _TINY
        usual = local_mean(power.clamp(min=_QUIETEST).log(), seen, fps, _USUAL_S).exp()
        levelled = inflow * usual.lerp(power.maximum(_LEAST_LEVEL * usual), _OWN_SHARE).rsqrt()

        factor = math.ceil(_LEAST_FPS / fps)
        seen = seen.repeat_interleave(factor, -1)
        values = blur(restore_clock(levelled, factor, seen.shape[-1]), fps * factor, SMOOTHING_S)
        return cls(values * (seen > 0), seen, factor, fps * factor)

    def local_mean(self, x: Tensor, width_s: float) -> Tensor:
        return local_mean(x, self.seen, self.fps, width_s)

    def asymmetry(self, width_s: float) -> Tensor:
        """The mean cube under a moving Gaussian, in its standard errors, like `values`.

        Blood arrives faster than it drains, so a pulse's slope is skewed. Noise of any spectrum is not, nor
        are jolts that go either way.
        """
        hop = round(_BLOCK_S * self.fps)
        cubes, seen = (sum_in_steps(x, hop) / hop for x in (self.values**3, self.seen))
        n_blocks = blur(seen, 1 / _BLOCK_S, width_s).clamp(min=0) + _TINY
        mean, power = blur(torch.stack([cubes, cubes.square()]), 1 / _BLOCK_S, width_s) / n_blocks
        n_blocks = n_blocks * (2 * math.sqrt(math.pi) * width_s / _BLOCK_S)  # the Gaussian's effective number
        # Three imagined blocks of unit variance keep a short or an exactly periodic signal from certainty.
        variance = ((power - mean.square()).clamp(min=0) * n_blocks + 3) / (n_blocks + 3)
        score = mean * (n_blocks / variance).sqrt()
        return score.repeat_interleave(hop, -1)[:, : self.values.shape[-1]]
