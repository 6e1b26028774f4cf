"""Where the joint model's descent starts. The cost has a valley at every rate, so it must be searched."""

from dataclasses import replace

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.demodulation import angle_of, blur, demodulate, phase_of
from rppg_torch.dsp.tracking import track_rate
from rppg_torch.model.joint.observation import ROUNDING, Observation
from rppg_torch.model.joint.state import N_HARMONICS, JointState, blood_colour
from rppg_torch.model.joint.steps import Steps

_ANY_PULSE_WIDTH_S = 0.05  # a blur that halves 225 bpm
_ANY_PULSE_PASSES = 2
_AMPLITUDE_WIDTH_S = 0.7
_CHANNEL_INDEPENDENCE = 0.1  # of each channel's variance is taken to be its own
_SHARED = 0.95  # of what a region shares with the whole face is not its own noise
_QUIETEST = 0.2  # of the typical variance. A region far below it has been frozen by a codec or by clipping
_SKIN_POWER = 0.5


def blank_state(observation: Observation, weight: Tensor) -> JointState:
    """The data, with no pulse yet and every other unknown as its prior expects it."""
    observed = observation.values
    n_items, n_regions, n_channels, n_samples = observed.shape
    skin = (weight + 1e-12) ** _SKIN_POWER * (observation.visible.mean(-1) + 1e-6)
    skin = skin / skin.amax(-1, keepdim=True)
    return JointState(
        observed=observed,
        motion=observed,
        precision=observation.precision,
        fps=observation.fps,
        oscillators=observed.new_zeros(n_items, N_HARMONICS, n_samples, 2),
        rate_hz=observed.new_zeros(n_items, n_samples - 1),
        gain=skin,
        signature=blood_colour(observed[:, 0, :, 0]).expand(n_items, -1),
        inverse_covariance=observed.new_zeros(n_items, n_regions * n_channels, n_regions * n_channels),
        log_determinant=observed.new_zeros(n_items),
        amplitude=observed.new_zeros(n_items, N_HARMONICS, n_samples),
        skin=skin,
        own_noise=_own_noise(observation, skin),
        n_seen=observation.seen.sum(-1).clamp(min=1),
    )


def first_noise(state: JointState, steps: Steps) -> JointState:
    """The noise, before any rate is known.

    A covariance that still holds the pulse helps to cancel it. A rate that is then missed stays missed,
    because later passes protect only the pulse that was found. So all of the combination that is slow enough
    to be a pulse is left out of the noise.
    """
    state = replace(steps.fit_noise(state), amplitude=torch.ones_like(state.amplitude))
    for _ in range(_ANY_PULSE_PASSES):
        pulse = blur(steps.combine(state)[0], state.fps, _ANY_PULSE_WIDTH_S)
        oscillators = pad(pulse[:, None, :, None], (0, 1, 0, 0, 0, N_HARMONICS - 1))
        state = steps.fit_noise(replace(state, oscillators=oscillators))
    return state


def search_rate(state: JointState, steps: Steps, band_bpm: tuple[float, float]) -> JointState:
    """Track the rate of the regions' combination over the whole band, and measure its harmonics there."""
    combined, _ = steps.combine(state)
    rate_hz = track_rate(combined, state.fps, band_bpm, state.precision).rate_hz
    phase, precision = phase_of(rate_hz, state.fps)[:, None] * state.orders, state.precision[:, None]
    harmonics = demodulate(combined[:, None], phase, precision, state.fps, _AMPLITUDE_WIDTH_S)
    # Only what keeps step with the fundamental counts towards a harmonic. The rest is noise.
    locked = harmonics * torch.exp(-1j * angle_of(harmonics[:, :1]) * state.orders)
    power = torch.view_as_real((locked * precision).sum(-1) / precision.sum(-1)).square().sum(-1)
    below_nyquist = (10 - 20 * rate_hz[:, None] * state.orders / state.fps).clamp(0, 1)
    amplitude = (power[..., None] + 1e-20).sqrt() * below_nyquist
    return replace(state, rate_hz=(rate_hz[:, 1:] + rate_hz[:, :-1]) / 2, amplitude=amplitude)


def _own_noise(observation: Observation, skin: Tensor) -> Tensor:
    """Each region's covariance of changes over its channels, `(batch, region, channel, channel)`."""
    changes = observation.values.diff() * observation.precision[:, None, None, 1:].sqrt()
    scatter = changes @ changes.mT - _shared_scatter(changes, skin) * min(_SHARED, 1 - 1 / skin.shape[-1])
    covariance = scatter / observation.visible.sum(-1).clamp(min=1)[..., None, None]
    variance = covariance.diagonal(dim1=-2, dim2=-1)
    level = variance.mean(-1, keepdim=True)
    typical = torch.where(level > ROUNDING, level, torch.nan).nanmedian(1, keepdim=True).values
    least = _QUIETEST * typical.nan_to_num(0.0) + ROUNDING
    return covariance + (_CHANNEL_INDEPENDENCE * variance + least.square() / (level + least)).diag_embed()


def _shared_scatter(changes: Tensor, skin: Tensor) -> Tensor:
    """The part of each region's scatter that the face's mean colour explains: light, shading and pulse."""
    quietness = skin / (changes.square().sum((2, 3)) + ROUNDING)
    mean = torch.einsum("br,brct->bct", quietness / quietness.sum(-1, keepdim=True), changes)
    gram = mean @ mean.mT
    ridge = 1e-3 * gram.diagonal(dim1=-2, dim2=-1) + ROUNDING
    cross = (changes.flatten(1, 2) @ mean.mT).unflatten(1, changes.shape[1:3])
    return cross @ torch.linalg.inv_ex(gram + ridge.diag_embed()).inverse[:, None] @ cross.mT
