"""Where the descent starts. The cost has a valley at every rate, and the posterior picks one."""

import math
from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.demodulation import blur, mean_where, phasor
from rppg_torch.dsp.ragged import extent, is_before
from rppg_torch.model.combination.noise import Noise
from rppg_torch.model.joint.inference import Inference
from rppg_torch.model.posterior import Posterior
from rppg_torch.model.posterior.whitening import noise_band_hz, whiten
from rppg_torch.model.waveform.state import N_HARMONICS, JointState


def start_along(
    posterior: Posterior, inference: Inference, gain: Tensor, signature: Tensor, band_bpm: tuple[float, float]
) -> tuple[JointState, Noise]:
    """A state with the posterior's rate and no pulse yet, and the noise that it has.

    The covariance was found with anything that might be a pulse left out, so its level is set here: to that
    of the noise floor at the pulse's rate, which is what whitening divided the fundamental by.
    """
    observation, noise = inference.observation, inference.noise
    observed, seen = observation.values, observation.seen
    combined, precision = noise.combine(gain, signature)
    turns, rate_hz = posterior.sampled(observation.fps, combined.shape[-1], first=0.5)
    trust = seen + 1e-2  # the posterior's rate changes in steps, which a heart's does not
    rate_hz = torch.div(*blur(torch.stack([rate_hz * trust, trust]), observation.fps, posterior.step_s))
    orders = torch.arange(1, N_HARMONICS + 1, dtype=turns.dtype, device=turns.device)[:, None]
    turning = phasor(orders * turns[:, None])
    cycles = mean_where(posterior.rate_hz, posterior.seen)[:, None] * orders / observation.fps
    white, calm, _ = whiten(
        combined, precision, seen, observation.fps, noise_band_hz(band_bpm, observation.fps)
    )
    # Only what keeps step with the fundamental counts towards a harmonic. The rest is noise.
    harmonics = mean_where(2 * combined[:, None] * turning.conj(), calm[:, None])
    harmonics = harmonics * (10 - 20 * cycles).clamp(0, 1)
    whitened = mean_where(2 * white * turning[:, 0].conj() * (calm + 1e-12).sqrt(), seen)
    level = mean_where(precision, seen) * (harmonics[:, 0].abs() / (whitened.abs() + 1e-6)).square()
    level = level[..., None].clamp(1e-2, 1e2)
    noise = replace(noise, inverse_covariance=noise.inverse_covariance / level)

    size = (torch.view_as_real(harmonics).square().sum(-1) + 1e-20).sqrt()
    amplitude = (size / (2 * (math.pi * cycles.clamp(0.01, 0.5)).sin())).expand(-1, -1, observed.shape[-1])
    region_precision = pad(noise.root.square(), (1, 0), "replicate")
    root = torch.linalg.cholesky_ex(noise.inverse_covariance).L
    state = JointState(
        observed=observed,
        motion=observed,
        precision=mean_where(region_precision.mT, inference.skin[:, None])[..., 0],
        fps=observation.fps,
        oscillators=observed.new_zeros(*amplitude.shape, 2),
        rate_hz=rate_hz,
        gain=gain,
        signature=signature,
        white=torch.zeros_like(amplitude[:, 0]),
        expected_rate_hz=rate_hz,
        amplitude=amplitude,
        skin=inference.skin,
        region_precision=region_precision,
        inverse_covariance=noise.inverse_covariance,
        log_determinant=-2 * root.diagonal(dim1=-2, dim2=-1).log().sum(-1),
        own_noise=noise.own,
        n_seen=seen.sum(-1).clamp(min=1),
        is_predicted=is_before(extent(seen > 0), seen).to(seen.dtype),
    )
    return state, noise
