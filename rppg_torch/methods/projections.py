"""The baselines that project the mean colour so that motion cancels: POS, CHROM, LGI, OMIT and PBV."""

from typing import Literal

import torch
from torch import Tensor
from torch.nn.functional import normalize, pad

from rppg_torch._options import check_name
from rppg_torch.dsp.channels import centre, count_valid, mrc_weights, principal_components
from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.filters import keep_band
from rppg_torch.dsp.ragged import extent, is_before
from rppg_torch.dsp.tensors import mean_where, to_tensor
from rppg_torch.dsp.windows import Blocks, moving_sum
from rppg_torch.errors import UsageError
from rppg_torch.methods.pooled import DARKEST_LEVEL, VARIANCE_FLOOR, PooledMethod
from rppg_torch.signals import BAND_BPM, green_of

# --- In a sliding window ------------------------------------------------------------------------------------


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


# --- In half-overlapping blocks -----------------------------------------------------------------------------


class BlockwiseMethod(PooledMethod):
    """Band-passes the colour, projects half-overlapping blocks, and fades each into the next.

    A subclass implements `project`.
    """

    needs_colour = True
    ignores_padding = True

    def __init__(self, *, band_bpm: tuple[float, float], interval_s: float) -> None:
        super().__init__(band_bpm=band_bpm)
        check_range("interval_s", interval_s, 0.1, 600)
        self.interval_s = interval_s

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        n_samples = extent(seen)[:, None]
        cover = Blocks(colour, max(2, round(self.interval_s * fps)), n_samples)
        filtered = keep_band(colour, fps, self.band_bpm, n_samples)
        levels, changes = (
            cover.split(x).transpose(1, 2) for x in (colour.clamp(min=DARKEST_LEVEL), filtered)
        )
        return cover.join(self.project(levels, changes, cover.inside.to(colour.dtype))[:, None])[:, 0]

    def project(self, colour: Tensor, filtered: Tensor, inside: Tensor) -> Tensor:
        """Turn blocks of the colour and of its band-passed form, `(..., 3, time)`, into `(..., time)`.

        Both are zero where `inside` is, after the end of a recording that is shorter than a block.
        """
        raise NotImplementedError


def green_residual(colour: Tensor, direction: Tensor) -> Tensor:
    """The green of `(..., 3, time)` after its part along `direction`, `(..., 3, 1)`, is taken away."""
    along = direction.mT @ colour / (direction.mT @ direction)
    return (green_of(colour) - green_of(direction) * along)[..., 0, :]


class Chrom(BlockwiseMethod):
    """In each block, divide each channel by its mean and form

    `X = 3 R - 2 G`, `Y = 1.5 R + G - 1.5 B` and `S = X - Y std(X) / std(Y)`.

    Args:
        band_bpm: The rates that are searched.
        interval_s: A block's length, which should hold a beat.
    """

    source = "de Haan and Jeanne 2013"

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, interval_s: float = 1.6) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s)

    def project(self, colour: Tensor, filtered: Tensor, inside: Tensor) -> Tensor:
        red, green, blue = (filtered / mean_where(colour, inside)).split(1, -2)
        x, y = 3 * red - 2 * green, 1.5 * red + green - 1.5 * blue
        x_variance, y_variance = (
            mean_where((part - mean_where(part, inside)).square(), inside) + VARIANCE_FLOOR for part in (x, y)
        )
        return (x - y * (x_variance / y_variance).sqrt())[..., 0, :]


_POWER_STEPS = 2


class Lgi(BlockwiseMethod):
    """In each block, apply `I - u u'` and keep green, where `u` is the colour's first singular vector.

    Args:
        band_bpm: The rates that are searched.
        interval_s: A block's length.
        centred: Take `u` from the whole clip less its mean, as the first author's PPGI-Toolbox does, and use
            no blocks. That drops the direction in which the colour changes most. Otherwise `u` is all but
            the mean colour, as in rPPG-Toolbox and pyVHR.
    """

    source = "Pilz, Zaunseder, Krajewski and Blazek 2018"

    def __init__(
        self, *, band_bpm: tuple[float, float] = BAND_BPM, interval_s: float = 10.0, centred: bool = False
    ) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s)
        self.centred = centred

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        if not self.centred:
            return super().pulse(colour, fps, seen)
        changes = centre(colour - colour[..., :1], seen)
        direction = normalize(changes @ principal_components(changes, valid=seen)[:, :1].mT, dim=-2)
        filtered = keep_band(colour, fps, self.band_bpm, extent(seen)[:, None])
        return (direction @ (direction.mT @ filtered) - filtered)[:, 1]

    def project(self, colour: Tensor, filtered: Tensor, inside: Tensor) -> Tensor:
        # The mean colour dwarfs its changes, so the power iteration from it converges at once.
        scatter, direction = colour @ colour.mT, colour.mean(-1, keepdim=True)
        for _ in range(_POWER_STEPS):
            direction = normalize(scatter @ direction, dim=-2)
        return -green_residual(filtered, direction)


class Omit(BlockwiseMethod):
    """In each block, factor the `3 x time` colour as `Q R`, apply `I - q q'`, and keep green.

    `q`, the first column of `Q`, is the direction of the block's first sample, so no factorisation is run.

    Args:
        band_bpm: The rates that are searched.
        interval_s: A block's length.
    """

    source = "Álvarez Casado and Bordallo López 2023"

    def __init__(self, *, band_bpm: tuple[float, float] = BAND_BPM, interval_s: float = 10.0) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s)

    def project(self, colour: Tensor, filtered: Tensor, inside: Tensor) -> Tensor:
        return -green_residual(filtered, colour[..., :1])


class Pbv(BlockwiseMethod):
    """In each block, weight the normalised channels `C` by `inverse(C C') signature`.

    Args:
        band_bpm: The rates that are searched.
        interval_s: A block's length.
        signature: The pulse's relative strength in R, G and B. It depends on the camera and the light.
            `estimated` takes the channels' deviations in its place, as rPPG-Toolbox and pyVHR do: over the
            whole unfiltered clip, with no blocks and no ridge.
        ridge: The share of the total variance added to the diagonal of `C C'`. Without it, a clean pulse
            whose colour is slightly off the signature cancels itself.
    """

    source = "de Haan and van Leest 2014"

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        interval_s: float = 3.2,
        signature: tuple[float, float, float] | Literal["estimated"] = (0.33, 0.77, 0.53),
        ridge: float = 0.001,
    ) -> None:
        super().__init__(band_bpm=band_bpm, interval_s=interval_s)
        check_range("ridge", ridge, 1e-6, 1e3)
        if isinstance(signature, str):
            check_name(signature, ["estimated"], "signature")
        elif not any(signature):
            raise UsageError(f"signature must not be zero in every channel; got {signature}.")
        self.signature, self.ridge = signature, ridge

    def pulse(self, colour: Tensor, fps: float, seen: Tensor) -> Tensor:
        if not isinstance(self.signature, str):
            return super().pulse(colour, fps, seen)
        count = count_valid(colour, seen)
        level = ((colour * seen[:, None]).sum(-1, keepdim=True) / count).clamp(min=DARKEST_LEVEL)
        normalised = (colour - colour[..., :1]) / level
        changes = centre(normalised, seen)
        weights = _estimated_weights(changes @ changes.mT / count)
        return -keep_band((weights.mT @ normalised)[:, 0], fps, self.band_bpm, extent(seen))

    def project(self, colour: Tensor, filtered: Tensor, inside: Tensor) -> Tensor:
        normalised = filtered / mean_where(colour, inside)
        total = normalised.square().sum((-2, -1), keepdim=True) + VARIANCE_FLOOR
        identity = torch.eye(3, dtype=colour.dtype, device=colour.device)
        covariance = normalised @ normalised.mT / total + self.ridge * identity
        signature = to_tensor(self.signature, colour.device, colour.dtype)
        weights = mrc_weights(signature.expand(covariance.shape[:-1]), covariance)
        return -(weights[..., None] * normalised).sum(-2)


def _estimated_weights(covariance: Tensor) -> Tensor:
    """`(batch, 3, 1)`, which pass the channels' deviations with a gain of one.

    The toolboxes leave the mean of 1 in `C`, so they invert `1 1' + covariance`, in which float32 would lose
    the covariance. The Sherman-Morrison formula gives the same weights from the covariance alone.
    """
    variance = covariance.diagonal(dim1=-2, dim2=-1)[..., None] + VARIANCE_FLOOR
    total, ones = variance.sum(-2, keepdim=True), torch.ones_like(variance)
    signature = (variance / total).sqrt()
    rounding = torch.diag_embed(torch.finfo(total.dtype).eps * variance[..., 0] + VARIANCE_FLOOR)
    solved = torch.linalg.solve_ex((covariance + rounding) / total, torch.cat([signature, ones], -1)).result
    of_signature, of_ones = solved.split(1, -1)
    weights = of_signature - of_ones * (ones.mT @ of_signature) / (total + ones.mT @ of_ones)
    return weights / (signature.mT @ weights).clamp(min=VARIANCE_FLOOR)
