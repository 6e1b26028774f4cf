"""Each window's rate, interval and confidence, for a whole batch on its device."""

from dataclasses import dataclass
from typing import NamedTuple

import torch
from torch import Tensor

from rppg_torch._batch import Batch, Spans
from rppg_torch.config import SHORTEST_S
from rppg_torch.model.joint.inference import Inference
from rppg_torch.model.posterior.count import Count
from rppg_torch.vitals.confidence import TOLERANCE_BPM, Belief, Doubt, calibration, passes_of
from rppg_torch.vitals.evidence import gather_evidence
from rppg_torch.vitals.reasons import Cause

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
        stretch, least, band_bpm = stretch[:, None], calibration()["trusted"], self.inference.beliefs.band_bpm
        own_bpm, tolerance_bpm = self.count.rate_bpm * stretch, TOLERANCE_BPM / stretch
        is_right = self.belief.near(candidate_bpm / stretch, tolerance_bpm)
        own_is_right = self.belief.near(self.count.rate_bpm, tolerance_bpm)
        # A rate at the very edge lies somewhere beyond it, and one with a rhythm at its half is a harmonic.
        is_inside = (own_bpm > band_bpm[0]) & (own_bpm < band_bpm[1]) & (self.evidence["below_band"] < 1)
        is_harmonic = self.evidence["harmonic_of_ruled_out"] >= 1
        is_inside = is_inside & ~is_harmonic
        is_pulse = self.passes.prod(-1)
        confidence = (is_pulse * is_right * is_inside * self.is_seen).nan_to_num().clamp(0, 1)
        is_sure = (is_pulse >= least["pulse"]) & (confidence >= least["confidence"])
        is_weak = self.evidence["fundamental"] < least["fundamental"]

        # The cause is the least likely factor. These three are those of `SLIP`, `ELSEWHERE` and `BAND`.
        others = torch.stack([own_is_right, is_right / (own_is_right + 1e-6), is_inside.to(own_bpm)], -1)
        cause = torch.cat([self.passes, others.nan_to_num(1.0)], -1).argmin(-1)
        cause = torch.where(is_harmonic, Cause.RULED_OUT, cause)
        cause = torch.where(is_weak & (is_sure | (cause == Cause.NOISE)), Cause.FUNDAMENTAL, cause)
        # Where there is no rhythm, nothing else is to blame for it.
        is_noise = (self.evidence["odds"] < _PLAIN_RHYTHM) & (self.passes[..., Cause.NOISE] < _PLAIN_RHYTHM)
        cause = torch.where(is_noise | candidate_bpm.isnan(), Cause.NOISE, cause)
        is_mostly_removed = self.evidence["removed_share"] > 0.5
        cause = torch.where(is_mostly_removed & (cause == Cause.NOISE), Cause.EXPLAINED, cause)
        is_irregular = self.count.is_irregular & self.is_seen
        cause = torch.where(is_irregular & (cause != Cause.ELSEWHERE), Cause.IRREGULAR, cause)
        cause = torch.where((self.count.singly > 0.5) & ~is_inside, Cause.BAND, cause)
        cause = torch.where(self.is_seen, cause, Cause.AWAY)
        cause = torch.where(is_sure & ~is_weak, Cause.NONE, cause)

        low_bpm, high_bpm = self.belief.interval(band_bpm[1]) * stretch
        low_bpm, high_bpm = low_bpm.minimum(candidate_bpm - 0.01), high_bpm.maximum(candidate_bpm + 0.01)
        return Verdicts(candidate_bpm, low_bpm, high_bpm, confidence, cause, is_irregular)
