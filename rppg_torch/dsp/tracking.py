"""Find the slowly moving rate of a weak periodic signal, over the whole band and the whole clip at once."""

from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.markov_chain import posterior
from rppg_torch.dsp.spectrogram import STEP_BPM, Spectrogram, spectrogram
from rppg_torch.dsp.windows import moving_sum

_WINDOW_S = 3.0
_WANDER_BPM = 1.5  # how far the rate moves in a step
_TAILS = 8.0  # degrees of freedom of the Student distribution of those moves
_LEAP = 1e-7  # the weight of a jump to any other rate
_HARMONICS_WEIGHT = 1.0
_LOCK_STEPS = 15  # on each side
_USUAL_BPM, _USUAL_SPREAD, _USUAL_WEIGHT = 85.0, 0.6, 0.15  # a flat-topped prior, for when the data are mute


@dataclass(frozen=True, eq=False)
class Track:
    """A rate through time.

    Attributes:
        rate_hz: `(batch, time)`.
        snr: `(batch, time)`, the spectrogram's power at that rate over the noise floor.
    """

    rate_hz: Tensor
    snr: Tensor


def track_rate(x: Tensor, fps: float, band_bpm: tuple[float, float], weight: Tensor) -> Track:
    """Track the rate with a hidden Markov model of the spectrogram.

    Args:
        x: `(batch, time)`.
        fps: Samples a second.
        band_bpm: The rates that are searched.
        weight: `(batch, time)`, the trust in each sample; zero where it was not seen.
    """
    spectra = spectrogram(x, fps, band_bpm, weight, window_s=_WINDOW_S)
    rate_bpm = 60 * spectra.rate_hz
    unusual = _USUAL_WEIGHT * ((rate_bpm / _USUAL_BPM).log() / _USUAL_SPREAD) ** 4
    moves = (rate_bpm[:, None] - rate_bpm) / _WANDER_BPM
    transition = (1 + moves.square() / _TAILS) ** (-(_TAILS + 1) / 2) + _LEAP
    belief = posterior((_score(spectra) - unusual).softmax(-1), transition)
    belief = belief * ((rate_bpm - rate_bpm[belief.argmax(-1, keepdim=True)]).abs() < 3.5 * STEP_BPM)
    belief = belief / belief.sum(-1, keepdim=True)
    rows = (spectra.rate_hz, spectra.snr[:, :, 0])
    return Track(*(spectra.per_sample((belief * row).sum(-1), x.shape[-1]) for row in rows))


def _score(spectra: Spectrogram) -> Tensor:
    """The logarithm of each rate's power over the noise, plus that of the harmonics that are its own.

    Logarithms keep a burst from outweighing the quiet around it, and let a weak fundamental win over a
    strong harmonic. Noise at half the rate cannot win in the same way, because it does not keep step.
    """
    snr, values = spectra.snr, spectra.values
    turn = values[:, :, 0] / (snr[:, :, 0] + 1e-12).sqrt()
    against = torch.stack([values[:, :, order - 1] * turn.conj() ** order for order in (2, 3)], 2)
    against = (against * values[:, :, :1].abs()).movedim(1, -1)

    def nearby(steps: Tensor) -> Tensor:
        return moving_sum(pad(steps, (_LOCK_STEPS, _LOCK_STEPS)), 2 * _LOCK_STEPS + 1).movedim(-1, 1)

    lock = (nearby(against).abs() / (nearby(against.abs()) + 1e-12)) ** 4
    fundamental, harmonics = snr[:, :, 0], (lock * snr[:, :, 1:].clamp(min=1).log()).sum(2)
    return fundamental.log1p() + _HARMONICS_WEIGHT * harmonics * fundamental / (fundamental + 0.5)
