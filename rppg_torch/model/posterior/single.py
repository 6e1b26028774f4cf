"""The posterior of any one signal, in one call."""

from torch import Tensor

from rppg_torch.model.posterior.heart import Heart
from rppg_torch.model.posterior.inference import HiddenChain
from rppg_torch.model.posterior.likelihood import PulseShape
from rppg_torch.model.posterior.prior import Prior
from rppg_torch.model.posterior.record import Posterior

_Band = tuple[float, float]


def infer(
    changes: Tensor,
    precision: Tensor,
    seen: Tensor,
    fps: float,
    band_bpm: _Band,
    heart: Heart | None = None,
    *,
    is_filtered: bool = False,
) -> Posterior:
    """Infer the phase and the rate of the pulse in a signal. `HiddenChain.of` describes the arguments."""
    prior = Prior.of(seen, fps, band_bpm, heart or Heart())
    return HiddenChain.of(changes, precision, seen, prior, PulseShape(), is_filtered=is_filtered).posterior()


def log_evidence(
    changes: Tensor, precision: Tensor, seen: Tensor, fps: float, band_bpm: _Band, heart: Heart | None = None
) -> Tensor:
    """Only the log odds of a pulse against noise, `(batch,)`."""
    return infer(changes, precision, seen, fps, band_bpm, heart).log_evidence


def expected_slope(
    changes: Tensor, precision: Tensor, seen: Tensor, fps: float, band_bpm: _Band, heart: Heart | None = None
) -> tuple[Tensor, Tensor]:
    """Only the mean cosine of the phase, like `changes`, and the log odds of a pulse."""
    prior = Prior.of(seen, fps, band_bpm, heart or Heart())
    slope, log_odds = HiddenChain.of(changes, precision, seen, prior, PulseShape()).expected_slope()
    return slope * (seen > 0), log_odds
