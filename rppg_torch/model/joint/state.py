"""The unknowns of the joint model."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from rppg_torch.model.random_walk import smooth_walk
from rppg_torch.model.state import State
from rppg_torch.model.terms import step_precision
from rppg_torch.signals import shares

N_HARMONICS = 2
BLOOD_COLOUR = (0.33, 0.77, 0.53)
"""The pulse's relative strength in red, green and blue (de Haan and van Leest 2014)."""


@dataclass(frozen=True, eq=False, kw_only=True)
class JointState(State):
    """`y[i, c, t] = g[i] k[c] h[t] + u[i, c, t] + n`, in thousandths of the colour.

    The pulse is a sum of harmonics. Each is the first coordinate of a point that turns at its multiple of
    the rate, so that a rotation predicts its next sample.

    Attributes:
        oscillators: `(batch, harmonic, time, 2)`, those points, in units of `amplitude`.
        rate_hz: `(batch, time - 1)`, the rate from each sample to the next.
        gain: `(batch, region)`, `g`.
        signature: `(batch, channel)`, `k`.
        inverse_covariance: `(batch, region * channel, region * channel)`, of the noise.
        log_determinant: `(batch,)`, of that covariance.
        amplitude: `(batch, harmonic, time)`, the size that each harmonic is expected to have. Not fitted.
        skin: `(batch, region)`, the expected `gain`. Not fitted.
        own_noise: `(batch, region, channel, channel)`, each region's covariance alone. Not fitted.
        n_seen: `(batch,)`, the number of moments with data.
    """

    oscillators: Tensor
    rate_hz: Tensor
    gain: Tensor
    signature: Tensor
    inverse_covariance: Tensor
    log_determinant: Tensor
    amplitude: Tensor
    skin: Tensor
    own_noise: Tensor
    n_seen: Tensor

    @property
    def pulse(self) -> Tensor:
        return (self.amplitude * self.oscillators[..., 0]).sum(1)

    @property
    def loading(self) -> Tensor:
        """`(batch, region, channel)`, `g k`."""
        return self.gain[..., None] * self.signature[:, None]

    @property
    def signal(self) -> Tensor:
        return self.loading[..., None] * self.pulse[:, None, None]

    @property
    def noise_level(self) -> Tensor:
        return self.own_noise.diagonal(dim1=-2, dim2=-1).sqrt()[..., None]

    @property
    def orders(self) -> Tensor:
        """`(harmonic, 1)`: 1, 2, ..."""
        return torch.arange(1, N_HARMONICS + 1, dtype=self.gain.dtype, device=self.gain.device)[:, None]

    @property
    def predictor(self) -> Tensor:
        """`(batch, harmonic, time - 1, 2, 2)`, the rotation from each sample to the next."""
        angle = self.rate_hz[:, None] * self.orders * (2 * math.pi / self.fps)
        cos, sin = angle.cos(), angle.sin()
        return torch.stack([cos, -sin, sin, cos], -1).unflatten(-1, (2, 2))

    @property
    def predicted(self) -> Tensor:
        """The oscillators from the second sample on, as the sample before predicts them."""
        return (self.predictor * self.oscillators[:, :, :-1, None]).sum(-1)

    @property
    def prediction_error(self) -> Tensor:
        # The phase of the m-th harmonic strays m times as far.
        return (self.oscillators[:, :, 1:] - self.predicted) * (self.fps**0.5 / self.orders[..., None])

    @property
    def scaled_pulse(self) -> Tensor:
        return self.oscillators / self.fps**0.5

    @property
    def matched_weights(self) -> Tensor:
        """`(batch, region * channel)`: the maximum ratio weights, before they are scaled to unit gain."""
        return (self.loading.flatten(1)[:, None] @ self.inverse_covariance)[:, 0]

    @property
    def region_weights(self) -> Tensor:
        return shares((self.matched_weights.view_as(self.loading) * self.loading).sum(-1).clamp(min=0))

    def noise_energy(self, x: Tensor) -> Tensor:
        rows = x.flatten(1, 2)
        return (rows * (self.inverse_covariance @ rows)).sum(1)

    def unknowns(self) -> dict[str, Tensor]:
        return {
            name: getattr(self, name) for name in ("oscillators", "rate_hz", "gain", "signature", "motion")
        }

    def moved(self, steps: Mapping[str, Tensor]) -> Self:
        tight = (self.n_seen[:, None] + 1).rsqrt() / 10  # every sample bears on these two
        moved = replace(
            self,
            oscillators=self.oscillators + steps["oscillators"] / 10,
            rate_hz=self.rate_hz + steps["rate_hz"] / 100,
            gain=self.gain + steps["gain"] * tight * self.gain.shape[-1] ** 0.5,
            signature=self.signature + steps["signature"] * tight,
        )
        # The motion takes up the slow part of a change of the signal, as it would at the minimum.
        taken_up = smooth_walk(moved.signal - self.signal, self.precision, step_precision(self.precision))
        return replace(moved, motion=self.motion - taken_up + steps["motion"] * self.noise_level / 3)


def blood_colour(like: Tensor) -> Tensor:
    """The expected signature of unit length, for as many channels as the last axis of `like` has."""
    colour = like.new_tensor(BLOOD_COLOUR if like.shape[-1] == 3 else (1.0,))
    return colour / colour.norm()
