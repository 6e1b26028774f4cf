"""From traces to the posterior over phase and rate, with no waveform fitted on the way."""

from dataclasses import dataclass, replace

import torch
from torch import Tensor

from rppg_torch.model.combination.adaptation import adapt
from rppg_torch.model.combination.noise import Noise, measure_noise
from rppg_torch.model.cost.terms import Scalar
from rppg_torch.model.observation.colours import Observation, observe
from rppg_torch.model.posterior import Heart, Posterior, expected_slope, infer, log_evidence
from rppg_torch.model.waveform.state import blood_colour
from rppg_torch.signals import Signals

SHRINKAGE = 4.0

_SKIN_POWER = 0.75
_CLEAR_LOG_ODDS = 3.0  # covariances whose odds differ by less are blended, so that the answer has no jump
_SHOWN_LOG_ODDS = 20.0  # about the most that looped noise reaches. Adaptation is whole at twice this
_LONG_S = 600  # beyond this, one candidate at a time is work enough, and needs a third of the memory


@dataclass(frozen=True, eq=False)
class Inference:
    """What a batch of traces says before any waveform is fitted.

    No moment's weights are fitted to that moment. So the posterior's odds for a pulse are evidence that no
    fit has shaped.

    Attributes:
        observation: The traces on the model's clock.
        noise: Their noise.
        skin: `(batch, region)`, the gain that each region is expected to have.
        colour: `(batch, channel)`, the signature that the pulse is expected to have.
        posterior: Of the regions' combination.
    """

    observation: Observation
    noise: Noise
    skin: Tensor
    colour: Tensor
    posterior: Posterior


def infer_traces(
    signals: Signals, band_bpm: tuple[float, float], heart: Heart | None = None, shrinkage: Scalar = SHRINKAGE
) -> Inference:
    """Observe, weigh the noise, combine the regions, and infer the phase and the rate."""
    observation = observe(signals, band_bpm)
    skin = (signals.weight + 1e-12) ** _SKIN_POWER * (observation.visible.sum(-1) + 1e-3)
    skin = skin / skin.amax(-1, keepdim=True)
    colour = blood_colour(observation.values[:, 0, :, 0]).expand(len(skin), -1)
    seen, fps = observation.seen, observation.fps
    choices = measure_noise(observation, skin, colour, shrinkage)
    noise = choices[0]
    if len(choices) > 1:
        # Less shrinkage cancels more of the motion, and more of the pulse too. The odds for a pulse decide.
        odds = _odds_of([one.combine(skin, colour) for one in choices], seen, fps, band_bpm, heart)
        share = (odds[..., None, None] / _CLEAR_LOG_ODDS).softmax(0)
        inverses = torch.stack([one.inverse_covariance for one in choices])
        noise = replace(noise, inverse_covariance=(share * inverses).sum(0))
    posterior = infer_combined(observation, noise, skin, colour, band_bpm, heart)
    return Inference(observation, noise, skin, colour, posterior)


def infer_combined(
    observation: Observation,
    noise: Noise,
    gain: Tensor,
    signature: Tensor,
    band_bpm: tuple[float, float],
    heart: Heart | None,
) -> Posterior:
    """The posterior of the combination for these gains and this colour, once it is adapted to the clip."""
    (combined, precision), seen, fps = noise.combine(gain, signature), observation.seen, observation.fps
    if gain.shape[-1] > 1:  # in one region, only the colour of blood tells a pulse from a rival rhythm
        pilot, log_odds = expected_slope(combined, precision, seen, fps, band_bpm, heart)
        # Noise that repeats would be learnt like a pulse. So weights may sharpen a rhythm, but not make one.
        share = (log_odds[:, None] / _SHOWN_LOG_ODDS - 1).clamp(0, 1)
        combined = combined.lerp(adapt(combined, precision, pilot, noise, gain, fps), share)
    return infer(combined, precision, seen, fps, band_bpm, heart)


def _odds_of(
    candidates: list[tuple[Tensor, Tensor]],
    seen: Tensor,
    fps: float,
    band_bpm: tuple[float, float],
    heart: Heart | None,
) -> Tensor:
    """The log odds of a pulse in each combination, given with its precision, `(candidate, batch)`."""
    rows = map(torch.cat, zip(*((*candidate, seen) for candidate in candidates), strict=True))
    parts = (x.chunk(len(candidates) if seen.shape[-1] > _LONG_S * fps else 1) for x in rows)
    odds = [
        log_evidence(x, precision, mask, fps, band_bpm, heart)
        for x, precision, mask in zip(*parts, strict=True)
    ]
    return torch.cat(odds).view(len(candidates), -1)
