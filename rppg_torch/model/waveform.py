"""The unknowns of the joint model's waveform, and the terms that say what is expected of them."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor

from rppg_torch.model.colour import along_colour, blood_colour
from rppg_torch.model.cost import State, Term, step_precision
from rppg_torch.model.posterior import Posterior
from rppg_torch.model.tunable import Scalar
from rppg_torch.signals import shares

N_HARMONICS = 2


@dataclass(frozen=True, eq=False, kw_only=True)
class JointState(State):
    """`y[i, c, t] = g[i] k[c] (h[t] + n[t]) + u[i, c, t]`, in thousandths of the colour.

    The pulse is a sum of harmonics. Each is the first coordinate of a point that turns at its multiple of
    the rate, so that a rotation predicts its next sample. White noise with other gains or another colour
    cannot be taken for the pulse, and is left in `motion`.

    Attributes:
        oscillators: `(batch, harmonic, time, 2)`, those points, in units of `amplitude`.
        rate_hz: `(batch, time - 1)`, the rate from each sample to the next.
        gain: `(batch, region)`, `g`.
        signature: `(batch, channel)`, `k`.
        white: `(batch, time)`, `n`.
        expected_rate_hz: Like `rate_hz`, from the posterior over phase and rate. This and what follows are
            measured before the descent.
        amplitude: `(batch, harmonic, time)`, the size that each harmonic is expected to have.
        skin: `(batch, region)`, the expected `gain`.
        region_precision: `(batch, region, time)`, the trust in each region at each moment.
        inverse_covariance: `(batch, region * channel, region * channel)`, of the noise at a precision of one.
        log_determinant: `(batch,)`, of that covariance.
        own_noise: `(batch, region, channel, channel)`, each region's covariance alone.
        n_seen: `(batch,)`, the number of moments with data.
        is_predicted: Like `rate_hz`, one up to the last of those and then zero, so padding has no effect.
        posterior: The one that `expected_rate_hz` is from.
    """

    oscillators: Tensor
    rate_hz: Tensor
    gain: Tensor
    signature: Tensor
    amplitude: Tensor
    skin: Tensor
    inverse_covariance: Tensor
    log_determinant: Tensor
    own_noise: Tensor
    n_seen: Tensor
    white: Tensor
    expected_rate_hz: Tensor
    region_precision: Tensor
    is_predicted: Tensor
    posterior: Posterior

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
        scale = self.is_predicted[:, None] * (self.fps**0.5 / self.orders)
        return (self.oscillators[:, :, 1:] - self.predicted) * scale[..., None]

    @property
    def scaled_pulse(self) -> Tensor:
        return self.oscillators / self.fps**0.5

    @property
    def matched_weights(self) -> Tensor:
        """`(batch, region * channel)`: the maximum ratio weights at a precision of one, not yet scaled."""
        return (self.loading.flatten(1)[:, None] @ self.inverse_covariance)[:, 0]

    @property
    def region_weights(self) -> Tensor:
        """By the descent's own gains, which shape the waveform. Those of a `JointFit` gave the rate."""
        scaled = self.gain[..., None] * self.region_precision.sqrt()
        between = along_colour(along_colour(self.inverse_covariance, self.signature).mT, self.signature)
        return shares((between * (scaled @ scaled.mT)).sum(-1).clamp(min=0))

    def noise_energy(self, x: Tensor) -> Tensor:
        """`x` holds either samples or the changes between them. The terms supply `precision` themselves."""
        if x.shape[-1] == self.precision.shape[-1]:
            relative = self.region_precision / self.precision[:, None]
        else:
            relative = self.region_precision[..., 1:] / step_precision(self.precision)[:, None]
        rows = (x * relative.sqrt()[:, :, None]).flatten(1, 2)
        return (rows * (self.inverse_covariance @ rows)).sum(1)

    def unknowns(self) -> dict[str, Tensor]:
        return {
            name: getattr(self, name) for name in ("oscillators", "rate_hz", "gain", "signature", "white")
        }

    def with_unknowns(self, unknowns: Mapping[str, Tensor]) -> Self:
        return super().with_unknowns(unknowns).with_motion()

    def moved(self, steps: Mapping[str, Tensor]) -> Self:
        tight = (self.n_seen[:, None] + 1).rsqrt() / 10  # every sample bears on these two
        trust = (self.matched_weights * self.loading.flatten(1)).sum(-1, keepdim=True) * self.precision
        return replace(
            self,
            oscillators=self.oscillators + steps["oscillators"] / 10,
            rate_hz=self.rate_hz + steps["rate_hz"] / 100,
            gain=self.gain + steps["gain"] * tight * self.gain.shape[-1] ** 0.5,
            signature=self.signature + steps["signature"] * tight,
            white=self.white + steps["white"] * trust.rsqrt() / 3,
        ).with_motion()

    def with_motion(self) -> Self:
        """The state in which `motion` is what the other unknowns leave of the data."""
        explained = (self.pulse + self.white)[:, None, None]
        return replace(self, motion=self.observed.addcmul(self.loading[..., None], explained, value=-1))


# --- What is expected of the rate, the gains, the colour and the noise --------------------------------------

_SCALE_STIFFNESS = 10.0  # for each sample
_LEAST_SKIN = 0.05


class RatePrior(Term[JointState]):
    """`sum(diff(d)^2 fps + (d / RETURN_S)^2 / fps) / 2`, with `d` the rate less the posterior's, in bpm.

    So the rate swings from beat to beat as the posterior does, and strays from that only slowly and briefly.
    """

    RETURN_S = 0.5

    def value(self, state: JointState) -> Tensor:
        apart_bpm = 60 * (state.rate_hz - state.expected_rate_hz)
        steps, stays = apart_bpm.diff().square().sum(-1), (apart_bpm / self.RETURN_S).square().sum(-1)
        return (steps * state.fps + stays / state.fps) / 2


class LoadingPrior(Term[JointState]):
    """A Gaussian about an expected vector.

    Only the product `g k h` is observed, so the prior also fixes the scale: it holds the response of the
    regions' first combination at one. A plain sum would let a noisy region go negative to inflate the rest.
    """

    def forward(self, state: JointState) -> Tensor:
        error = self.unknown(state) - self.expected(state)
        return (error[:, None] @ self.precision(state) @ error[..., None])[:, 0, 0] / 2

    def precision(self, state: JointState) -> Tensor:
        """`(batch, n, n)`, with the term's weight."""
        expected = self.expected(state)
        loading = state.skin[..., None] * blood_colour(state.signature)
        weights = (loading.flatten(1)[:, None] @ state.inverse_covariance).view_as(loading)
        along = self.response(weights, state)
        along = along / (along * expected).sum(-1, keepdim=True)
        stiffness = _SCALE_STIFFNESS * (state.n_seen[:, None, None] + 1)
        spread = self.spread(expected)
        return (self.weight / spread.square()).diag_embed() + stiffness * along[..., None] * along[:, None]

    def unknown(self, state: JointState) -> Tensor:
        raise NotImplementedError

    def expected(self, state: JointState) -> Tensor:
        raise NotImplementedError

    def response(self, weights: Tensor, state: JointState) -> Tensor:
        """How a combination with `(batch, region, channel)` weights answers each part of the unknown."""
        raise NotImplementedError

    def spread(self, expected: Tensor) -> Tensor:
        return torch.ones_like(expected)


class GainPrior(LoadingPrior):
    """A region's gain is near its share of skin, and the less skin it has, the nearer."""

    def unknown(self, state: JointState) -> Tensor:
        return state.gain

    def expected(self, state: JointState) -> Tensor:
        return state.skin

    def response(self, weights: Tensor, state: JointState) -> Tensor:
        return weights @ blood_colour(state.signature)

    def spread(self, expected: Tensor) -> Tensor:
        return expected + _LEAST_SKIN


class SignaturePrior(LoadingPrior):
    """The pulse has nearly the colour of blood."""

    def unknown(self, state: JointState) -> Tensor:
        return state.signature

    def expected(self, state: JointState) -> Tensor:
        return blood_colour(state.signature).expand_as(state.signature)

    def response(self, weights: Tensor, state: JointState) -> Tensor:
        return (state.skin[:, None] @ weights)[:, 0]


class NoisePrior(Term[JointState]):
    """`(T log det C + weight D trace(inverse(C) own_noise)) / 2`, for `T` moments of `D` values.

    The first part is the Gaussians' normaliser. The second is as if `weight D` more samples had been seen
    in which the regions were independent. It stops hundreds of regions from cancelling the pulse with
    chance correlations, and leaves one region almost free.
    """

    def forward(self, state: JointState) -> Tensor:
        shape = state.loading.shape[1:]
        blocks = state.inverse_covariance.view(-1, *shape, *shape).diagonal(dim1=1, dim2=3).movedim(-1, 1)
        trace = (blocks * state.own_noise).sum((1, 2, 3))
        return (state.n_seen * state.log_determinant + self.n_samples(state) * trace) / 2

    def n_samples(self, state: JointState) -> Scalar:
        return self.weight * state.loading.shape[1:].numel()
