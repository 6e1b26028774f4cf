"""Projection on the plane orthogonal to the skin's tone."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import keep_band
from rppg_torch.dsp.ragged import extent, is_before
from rppg_torch.dsp.tensors import mean_where
from rppg_torch.dsp.windows import moving_sum
from rppg_torch.methods._pooled import DARKEST_LEVEL, VARIANCE_FLOOR, PooledMethod
from rppg_torch.signals import BAND_BPM


class Pos(PooledMethod):
    """In a window that moves one sample at a time, divide each channel by its mean and form

    `S1 = G - B`, `S2 = G + B - 2 R` and `h = S1 + S2 std(S1) / std(S2)`. The windows' `h` are added up.

    Args:
        band_bpm: The rates that are searched.
        interval_s: The window's length, which should hold a beat.
    """

    source = "Wang, den Brinker, Stuijk and de Haan 2017"
    needs_colour = True
    ignores_padding = True

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, interval_s: float = 1.6) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("interval_s", interval_s, 0.1, 600)
        self.interval_s = interval_s

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        length, n_samples = min(max(2, round(self.interval_s * fps)), colour.shape[-1]), extent(seen)
        total = project_and_add(colour, length, n_samples)
        return -keep_band(total, fps, self.band_bpm, n_samples) / n_samples.clamp(max=length)


def project_and_add(colour: Tensor, length: int, n_samples: Tensor) -> Tensor:
    """Algorithm 1 of the paper, `(batch, 3, time)` to `(batch, time)`, from moving sums alone.

    Within a window `h` is linear in the colour, so its statistics follow from the window's moments, and
    the sum over windows from the sum of their coefficients. The moments are those of `G`, `B - G` and
    `R - G`: brightness, which changes most, then enters with small coefficients, and float32 suffices.
    Each row ends after `(batch, 1)` samples, and is one window if it is shorter than `length`.
    """
    inside, count = is_before(n_samples, colour)[:, None], n_samples.clamp(max=length)
    level = mean_where(colour, inside).clamp(min=DARKEST_LEVEL)
    red, green, blue = ((colour - colour[..., :1]) * inside / level).unbind(-2)
    parts = (green, blue - green, red - green)
    means = [moving_sum(part, length) / count for part in parts]
    covariance = {
        (i, j): torch.addcmul(moving_sum(parts[i] * parts[j], length) / count, means[i], means[j], value=-1)
        for i in range(3)
        for j in range(i, 3)
    }

    first_r, first_g, first_b = (colour[..., :1] / level).unbind(-2)
    darkest = DARKEST_LEVEL / 255
    over_g = (first_g + means[0]).clamp(min=darkest).reciprocal()
    over_b = (first_b + means[0] + means[1]).clamp(min=darkest).reciprocal()
    over_r = (first_r + means[0] + means[2]).clamp(min=darkest).reciprocal()
    s1 = (over_g - over_b, -over_b)
    s2 = (over_g + over_b - 2 * over_r, over_b, -2 * over_r)
    ratio = (_variance(s1, covariance) / _variance(s2, covariance)).sqrt()
    h = (s1[0] + ratio * s2[0], s1[1] + ratio * s2[1], ratio * s2[2])

    fits = is_before(n_samples - count + 1, ratio)

    def over_windows(value: Tensor) -> Tensor:
        return moving_sum(pad(value * fits, (length - 1, length - 1)), length)

    total = -over_windows(h[0] * means[0] + h[1] * means[1] + h[2] * means[2])
    for coefficient, part in zip(h, parts, strict=True):
        total = torch.addcmul(total, over_windows(coefficient), part)
    return total


def _variance(coefficients: tuple[Tensor, ...], covariance: dict[tuple[int, int], Tensor]) -> Tensor:
    total = coefficients[0].new_zeros(())
    for (i, j), entry in covariance.items():
        if j < len(coefficients):
            total = torch.addcmul(total, coefficients[i] * coefficients[j], entry, value=1 if i == j else 2)
    return total.clamp(min=VARIANCE_FLOOR)
