"""How well an estimated waveform and its beats agree with the contact signal, on NumPy arrays.

A NaN in `pulse` is a sample with no estimate and counts as zero, so a gap lowers the score.
"""

import numpy as np
import torch

from rppg_torch.dsp.ragged import Ragged, stack_padded
from rppg_torch.errors import UsageError
from rppg_torch.scoring import agreement
from rppg_torch.scoring.agreement import TOOLBOX_BAND_BPM, WAVEFORM_BAND_HZ

__all__ = ["beat_errors", "macc", "spectral_snr_db", "waveform_snr_db"]


def waveform_snr_db(pulse: np.ndarray, reference: np.ndarray, fps: float) -> float:
    """The SNR of Kumar et al. (2015), eq. 16, from 0.5 to 5 Hz and at the best lag within a second.

    The signal is the projection of `pulse` on `reference`, and the noise is the rest, so the ratio is
    `c^2 / (1 - c^2)` for a correlation `c`. Both are `(time,)`. Samples with no reference are left out,
    and so is the second beside each edge, in which the filter settles.
    """
    if fps <= 2 * WAVEFORM_BAND_HZ[0]:
        raise UsageError(f"At {fps:g} fps there is no waveform to compare.")
    return agreement.waveform_snr_db(_as_batch(stack_padded([pulse, reference], np.nan), fps)).item()


def spectral_snr_db(
    pulse: np.ndarray,
    fps: float,
    rate_bpm: np.ndarray | float,
    *,
    band_bpm: tuple[float, float] = TOOLBOX_BAND_BPM,
) -> np.ndarray:
    """Power within 6 bpm of the true rate and of twice that, over the rest of the band's.

    Args:
        pulse: `(..., time)`.
        fps: Samples a second.
        rate_bpm: `(...)`, the reference rate.
        band_bpm: The band that holds the noise.
    """
    pulse, rates_bpm = np.broadcast_arrays(pulse, np.asarray(rate_bpm, dtype=float)[..., None])
    windows, true_bpm = (
        agreement.centred(_as_batch(pulse[None], fps)),
        torch.tensor(rates_bpm[..., 0].reshape(1, -1)),
    )
    return agreement.spectral_snr_db(windows, true_bpm, band_bpm).numpy().reshape(pulse.shape[:-1])[()]


def macc(pulse: np.ndarray, reference: np.ndarray) -> np.ndarray:
    """The largest absolute correlation of two `(..., time)` signals over all circular shifts."""
    pair = np.stack(np.broadcast_arrays(pulse, reference))
    return agreement.macc(agreement.centred(_as_batch(pair))).numpy().reshape(pair.shape[1:-1])


def beat_errors(beats_s: np.ndarray, reference_beats_s: np.ndarray) -> tuple[float, float]:
    """The RMSE of beat intervals in ms, and the share of beats missed (Kumar et al. 2015, section 5.4.2).

    Both are `(beat,)`, rising. After the best lag within a second, a reference beat is found if an estimate
    lies within a quarter of a beat of it. An interval counts when the beats at both of its ends were found.
    """
    tables = stack_padded([beats_s], np.inf, least=2), stack_padded([reference_beats_s], np.nan, least=2)
    offsets_s = agreement.beat_offsets_s(*map(torch.from_numpy, tables))[0, : len(reference_beats_s)]
    return 1000 * offsets_s.diff().square().nanmean().sqrt().item(), offsets_s.isnan().double().mean().item()


def _as_batch(signals: np.ndarray, fps: float = 1.0) -> Ragged:
    """`(signal, ..., time)` as `(signal, row, time)`."""
    n_samples = signals.shape[-1]
    values = torch.tensor(np.array(signals, dtype=float).reshape(len(signals), -1, n_samples))
    return Ragged(values, np.full((1, 1), n_samples), np.full((1, 1), float(fps)))
