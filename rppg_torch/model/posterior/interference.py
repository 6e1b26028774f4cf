"""Find the rhythms that a term on the rate rules out.

The likelihood knows only one rhythm and noise. A strong rhythm that cannot be the pulse would still set the
amplitude that a pulse is expected to have, and half of its rate would claim it as a harmonic. So it is taken
for interference, and limited to a share of the strongest rhythm that could be the pulse.
"""

import torch
from torch import Tensor

from rppg_torch.dsp.demodulation import blur, fade_out, squared
from rppg_torch.dsp.short_time import OVERLAP, signal_of, spectra_of
from rppg_torch.model.posterior.grid import Grid
from rppg_torch.model.posterior.likelihood import PulseShape

_HOP_STEPS = 4  # frames of 6.4 s, which tell apart rhythms that differ by 20 bpm
_SPREAD_BINS = 1.0  # beyond which a Hann frame shows less than half of a rhythm
_LASTING_S = 3.0  # over which a rhythm's size is measured
_RULED_OUT = (0.5, 1.0)  # a rate's cost over its evidence: from where it is in doubt to where it cannot win
_CEILING = 0.2  # of the strongest rhythm that is not ruled out. A line fills several bins, so it keeps more


def ruled_out_part(white: Tensor, cost_per_s: Tensor, grid: Grid, shape: PulseShape) -> Tensor:
    """That of a whitened `(batch, time)`, given the terms' cost over its least, `(batch, step, rate)`."""
    hop = _HOP_STEPS * grid.hop
    spectra = spectra_of(white[:, None], hop)[..., 0]
    n_bins, n_frames = spectra.shape[1:]
    size = (blur(squared(spectra), grid.fps / hop, _LASTING_S).clamp(min=0) + 1e-6).sqrt()
    evidence_per_s = (
        size.clamp(min=shape.least_amplitude).clamp(max=shape.most_amplitude).square() * grid.fps / 4
    )

    bin_hz = torch.arange(n_bins, dtype=white.dtype, device=white.device) * (grid.fps / (OVERLAP * hop))
    # The middle of the first frame lies one hop before the first sample.
    middle_step = ((torch.arange(n_frames, device=white.device) - 1) * _HOP_STEPS).clamp(0, grid.n_steps - 1)
    # A rhythm spreads over the bins around it, so a bin has the least cost of the rates that reach it.
    apart_hz = (bin_hz[:, None] - grid.rate_hz).abs()
    reaches = apart_hz <= apart_hz.amin(-1, keepdim=True).maximum(_SPREAD_BINS * bin_hz[1])
    bin_cost = torch.where(reaches[:, None], cost_per_s[:, None, middle_step], torch.inf).amin(-1)
    is_allowed = fade_out(bin_cost / evidence_per_s, *_RULED_OUT)

    is_in_band = (bin_hz >= grid.rate_hz[0]) & (bin_hz <= grid.rate_hz[-1])
    strongest = (size * is_allowed * is_in_band[:, None]).amax(1, keepdim=True)
    excess = (1 - _CEILING * strongest / size).clamp(min=0) * (1 - is_allowed)
    return signal_of((excess * spectra)[..., None], hop, white.shape[-1])[:, 0] * (white != 0)
