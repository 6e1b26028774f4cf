"""From evidence to a verdict: the tests that a pulse must pass, each as log odds."""

import math

import torch
from torch import Tensor

from rppg_torch.vitals import reasons
from rppg_torch.vitals.evidence import Evidence
from rppg_torch.vitals.probe import Measured

_NOISE_SNR = 1.5  # what noise scores along the track that suits it best
_NOISE_SPREAD = 0.55  # of log(1 + snr) for one second of noise. It falls with the root of the duration
_CLEAR_SPREADS = 2.5
_AGREEMENT, _AGREEMENT_OF_BLOOD = 0.78, 0.55
_BLOOD = (0.12, 1.0)  # light and shading give 0; skin about 0.45, and less after compression
_ANY_SKIN = (-0.4, 1.3)
_BACKGROUND, _RIM, _SURROUNDINGS = 0.5, 0.55, 0.3
_STRONGEST = 30.0  # thousandths. A pulse is several times weaker
_SWAY, _SWAY_SNR = 0.0009, 3.0
_LOCK = 0.8
_STRONG_SNR = 25.0
_BEYOND_DOUBT = 3.0  # standard errors


def log_odds(evidence: Evidence) -> dict[str, Tensor]:
    """The log odds of passing each test, `(step,)`, under the reason that its failure gives."""
    blood = _blood_errors(evidence)
    swaying = torch.minimum(evidence.sway / _SWAY, evidence.sway_snr / _SWAY_SNR)
    unlocked = (_LOCK - evidence.codec_lock) / 0.05
    # What keeps time with the head or with the codec needs other proof.
    margins = {
        reasons.NO_PULSE: torch.minimum(_stands_out(evidence, blood), _could_be_skin(evidence)),
        reasons.FLICKER: torch.minimum(
            _is_not_light(evidence, blood), _under(evidence.amplitude, _STRONGEST)
        ),
        reasons.SWAY: torch.maximum(_under(swaying, 1.0), blood - _BEYOND_DOUBT),
        reasons.KEY_FRAMES: torch.maximum(
            torch.maximum(unlocked, blood - _BEYOND_DOUBT), _on_skin_alone(evidence)
        ),
    }
    return {reason: 2 * margin.clamp(-5, 5) for reason, margin in margins.items()}


def _blood_errors(evidence: Evidence) -> Tensor:
    """By how many standard errors the colour is that of blood. Grey video has none."""
    if evidence.blood is None:
        return torch.full_like(evidence.snr, -math.inf)
    value, error = evidence.blood.value, evidence.blood.error + 0.01
    return torch.where(value < _BLOOD[1], value - _BLOOD[0], _BLOOD[1] - value) / error


def _stands_out(evidence: Evidence, blood: Tensor) -> Tensor:
    """There is a rhythm above the noise, and the regions share it."""
    spreads = (evidence.snr.log1p() - math.log1p(_NOISE_SNR)) * evidence.seen_s.sqrt() / _NOISE_SPREAD
    if evidence.agreement is None:
        return spreads - _CLEAR_SPREADS
    needed = _AGREEMENT + (_AGREEMENT_OF_BLOOD - _AGREEMENT) * (2 * (blood - _BEYOND_DOUBT)).sigmoid()
    return torch.minimum(spreads - _CLEAR_SPREADS, (evidence.agreement - needed) / 0.05)


def _could_be_skin(evidence: Evidence) -> Tensor:
    """The colour is not, beyond doubt, one that no skin under any lamp would give."""
    if evidence.blood is None:
        return torch.full_like(evidence.snr, math.inf)
    inside = torch.minimum(evidence.blood.value - _ANY_SKIN[0], _ANY_SKIN[1] - evidence.blood.value)
    return inside / (evidence.blood.error + 0.01) + 2


def _is_not_light(evidence: Evidence, blood: Tensor) -> Tensor:
    """The rest of the picture can convict a lamp. It cannot clear one, which may shine on the face alone."""
    by_the_face = _face_shows_no_light(evidence, blood)
    if evidence.surroundings is None:
        return by_the_face
    absent = _errors_below(evidence.surroundings, _SURROUNDINGS)
    blood_alone = torch.minimum(absent, blood) - _BEYOND_DOUBT
    return torch.minimum(absent + 2, torch.maximum(by_the_face, blood_alone))


def _face_shows_no_light(evidence: Evidence, blood: Tensor) -> Tensor:
    """Either the rhythm is clearly absent off the skin, or it has blood's colour and may be absent there."""
    background, rim = evidence.background or evidence.rim, evidence.rim or evidence.background
    if background is None or rim is None:
        return torch.full_like(blood, math.inf) if evidence.blood is None else blood
    absent = torch.maximum(_errors_below(background, _BACKGROUND) - 1, _on_skin_alone(evidence))
    # A rectangle that the user chose may be all skin, so it can show light to be absent but not present.
    may_be_absent = _errors_below(rim, _RIM) + 2 if evidence.is_face else blood
    return torch.maximum(absent, torch.minimum(may_be_absent, blood - 1.5))


def _on_skin_alone(evidence: Evidence) -> Tensor:
    """The rim lacks a rhythm that is too strong for a codec to have dropped it there."""
    if evidence.rim is None:
        return torch.full_like(evidence.snr, -math.inf)
    return torch.minimum(_errors_below(evidence.rim, _RIM) - 0.5, -_under(evidence.snr, _STRONG_SNR))


def _errors_below(swing: Measured, limit: float) -> Tensor:
    """A pulse gives a swing of zero and light of one, so a value far beyond either proves no more."""
    return (limit - swing.value.clamp(0, 1.2)) / (swing.error + 0.02)


def _under(value: Tensor, limit: float) -> Tensor:
    """One for each fifth by which `value` is below `limit`."""
    return 5 * (limit / (value + 1e-12)).log()
