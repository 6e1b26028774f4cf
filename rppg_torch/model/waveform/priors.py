"""The terms that only the joint model has: what is expected of its rate, gains, colour and noise."""

import torch
from torch import Tensor

from rppg_torch.model.combination.signature import blood_colour
from rppg_torch.model.cost.terms import Term
from rppg_torch.model.tunable import Scalar
from rppg_torch.model.waveform.state import JointState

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
