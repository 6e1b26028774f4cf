"""Each window's rate, interval and confidence, for a whole batch on its device."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._batch import Batch, Spans
from rppg_torch.config import SHORTEST_S
from rppg_torch.model.count import Count
from rppg_torch.model.inference import Inference
from rppg_torch.vitals.causes import Cause
from rppg_torch.vitals.confidence import (
    TOLERANCE_BPM,
    Belief,
    Doubt,
    calibration,
    confidence_of,
    is_in_band,
    is_trusted,
    passes_of,
)
from rppg_torch.vitals.evidence import gather_evidence

_LEAST_SEEN = 0.8  # of a window
_PLAIN_RHYTHM = 0.9  # as a probability, and as the evidence `odds`, where it is a Bayes factor of millions


class Verdicts(NamedTuple):
    """What is reported of each window. All are `(batch, window)`, and `cause` holds values of `Cause`."""

    candidate_bpm: Tensor
    low_bpm: Tensor
    high_bpm: Tensor
    confidence: Tensor
    cause: Tensor
    irregular: Tensor


@dataclass(frozen=True, eq=False)
class Assessment:
    """What the traces say of each window, whichever method and reader give the candidate.

    Attributes:
        inference: Its source.
        count: The windows' beats, by that posterior.
        belief: The true rate, if the rhythm is a pulse.
        passes: `(batch, window, cause)`, the probability that each of the first values of `Cause` is absent.
        evidence: What those follow from.
        is_seen: `(batch, window)`, whether the face is there for long enough.
    """

    inference: Inference
    count: Count
    belief: Belief
    passes: Tensor
    evidence: dict[str, Tensor]
    is_seen: Tensor

    @classmethod
    def of(cls, batch: Batch, inference: Inference, spans: Spans) -> "Assessment":
        count = Count.of(inference.posterior, spans)
        evidence = gather_evidence(batch, inference, count)
        passes = passes_of(evidence, calibration()["causes"])
        seen_s = spans.total(batch.signals.seen, batch.signals.fps) / batch.signals.fps
        least_s = torch.maximum(_LEAST_SEEN * spans.window_s, (0.9 * spans.window_s).clamp(max=SHORTEST_S))
        belief = Belief.of(Doubt.of(inference.posterior, count), calibration()["error"])
        return cls(inference, count, belief, passes, evidence, seen_s >= least_s)

    def judge(self, candidate_bpm: Tensor, stretch: Tensor) -> Verdicts:
        """Judge true rates, `(batch, window)`. `stretch` is that of the batch."""
        stretch, band_bpm = stretch[:, None], self.inference.assumptions.band_bpm
        tolerance_bpm = TOLERANCE_BPM / stretch
        is_right = self.belief.near(candidate_bpm / stretch, tolerance_bpm)
        own_is_right = self.belief.near(self.count.rate_bpm, tolerance_bpm)
        is_inside, is_harmonic = is_in_band(self.evidence), self.evidence["harmonic_of_ruled_out"] >= 1
        confidence = confidence_of(self.passes, is_right * self.is_seen, self.evidence)

        # The cause is the least likely factor. These three are those of `SLIP`, `ELSEWHERE` and `BAND`.
        others = torch.stack([own_is_right, is_right / (own_is_right + 1e-6), is_inside.to(is_right)], -1)
        cause = torch.cat([self.passes, others.nan_to_num(1.0)], -1).argmin(-1)
        cause = torch.where(is_harmonic, Cause.RULED_OUT, cause)
        # Where there is no rhythm, nothing else is to blame for it.
        is_noise = (self.evidence["odds"] < _PLAIN_RHYTHM) & (self.passes[..., Cause.NOISE] < _PLAIN_RHYTHM)
        cause = torch.where(is_noise | candidate_bpm.isnan(), Cause.NOISE, cause)
        is_mostly_removed = self.evidence["removed_share"] > 0.5
        cause = torch.where(is_mostly_removed & (cause == Cause.NOISE), Cause.EXPLAINED, cause)
        is_irregular = self.count.is_irregular & self.is_seen
        cause = torch.where(is_irregular & (cause != Cause.ELSEWHERE), Cause.IRREGULAR, cause)
        cause = torch.where((self.count.singly > 0.5) & ~is_inside, Cause.BAND, cause)
        cause = torch.where(self.is_seen, cause, Cause.AWAY)
        cause = torch.where(is_trusted(confidence, calibration()), Cause.NONE, cause)

        low_bpm, high_bpm = self.belief.interval(band_bpm[1]) * stretch
        low_bpm, high_bpm = low_bpm.minimum(candidate_bpm - 0.01), high_bpm.maximum(candidate_bpm + 0.01)
        return Verdicts(candidate_bpm, low_bpm, high_bpm, confidence, cause, is_irregular)
