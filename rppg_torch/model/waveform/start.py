"""Where the descent starts. The cost has a valley at every rate, and the posterior picks one."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import blur
from rppg_torch.dsp.ragged import extent, is_before
from rppg_torch.dsp.tensors import fade_out, mean_where, phasor, squared
from rppg_torch.model.combination.noise import Combination, Noise
from rppg_torch.model.observation.colours import Colours
from rppg_torch.model.posterior.record import Posterior
from rppg_torch.model.waveform.state import N_HARMONICS, JointState

_ALIASING_CYCLES = (0.45, 0.5)  # a sample. A harmonic fades out as it nears the Nyquist frequency
_LEVEL_RANGE = (1e-2, 1e2)  # of the noise at the pulse's rate, over that of the covariance


def start_along(
    posterior: Posterior,
    combination: Combination,
    observation: Colours,
    noise: Noise,
    skin: Tensor,
    loading: tuple[Tensor, Tensor],
) -> tuple[JointState, Noise]:
    """A state with the posterior's rate and no pulse yet, and the noise that it has.

    Args:
        posterior: Of `combination`. The state takes its clock.
        combination: The regions as one signal.
        observation: The regions.
        noise: Their noise.
        skin: `(batch, region)`, the expected gains.
        loading: The first gains, and the first colour.
    """
    observed, seen, fps, (gain, signature) = observation.values, observation.seen, posterior.fps, loading
    turns, rate_hz = posterior.sampled(fps, seen.shape[-1], first=0.5)
    trust = seen + 1e-2  # the posterior's rate changes in steps, which a heart's does not
    rate_hz = torch.div(*blur(torch.stack([rate_hz * trust, trust]), fps, posterior.step_s))
    orders = torch.arange(1, N_HARMONICS + 1, dtype=turns.dtype, device=turns.device)[:, None]
    turning = phasor(orders * turns[:, None])
    cycles = mean_where(posterior.rate_hz, posterior.seen)[:, None] * orders / fps  # a sample

    # Only what keeps step with the fundamental counts towards a harmonic. The rest is noise.
    harmonics = mean_where(2 * combination.changes[:, None] * turning.conj(), posterior.precision[:, None])
    harmonics = harmonics * fade_out(cycles, *_ALIASING_CYCLES)
    slope_gain = (
        2 * (math.pi * cycles.clamp(0.01, 0.5)).sin()
    )  # from a sinusoid's size to that of its changes
    amplitude = ((squared(harmonics) + 1e-20).sqrt() / slope_gain).expand(-1, -1, observed.shape[-1])

    # The covariance was found with anything that might be a pulse left out, so its level is set here: to that
    # of the noise floor at the pulse's rate, which is what whitening divided the fundamental by.
    whitened = mean_where(
        2 * posterior.white * turning[:, 0].conj() * (posterior.precision + 1e-12).sqrt(), seen
    )
    noise_floor = (harmonics[:, 0].abs() / (whitened.abs() + 1e-6)).square()
    # The descent still sees the rhythms that a term ruled out, as noise.
    noise_floor = noise_floor * (1 + mean_where(posterior.interference.square(), seen))
    level = (mean_where(combination.precision, seen) * noise_floor).clamp(*_LEVEL_RANGE)
    noise = replace(noise, inverse_covariance=noise.inverse_covariance / level[..., None])

    region_precision = pad(noise.root.square(), (1, 0), "replicate")
    root = torch.linalg.cholesky_ex(noise.inverse_covariance).L
    state = JointState(
        observed=observed,
        motion=observed,
        precision=mean_where(region_precision.mT, skin[:, None])[..., 0],
        fps=fps,
        oscillators=observed.new_zeros(*amplitude.shape, 2),
        rate_hz=rate_hz,
        gain=gain,
        signature=signature,
        white=torch.zeros_like(amplitude[:, 0]),
        expected_rate_hz=rate_hz,
        amplitude=amplitude,
        skin=skin,
        region_precision=region_precision,
        inverse_covariance=noise.inverse_covariance,
        log_determinant=-2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1),
        own_noise=noise.own,
        n_seen=seen.sum(-1).clamp(min=1),
        is_predicted=is_before(extent(seen > 0), seen).to(seen.dtype),
        posterior=posterior,
    )
    return state, noise
