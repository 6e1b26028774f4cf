"""Each window's rate, interval and confidence, for a whole batch on its device."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from rppg_torch._batch import Batch, Spans
from rppg_torch.config import SHORTEST_S
from rppg_torch.model.joint.inference import Inference
from rppg_torch.vitals.confidence import TOLERANCE_BPM, Belief, Doubt, calibration, log_odds
from rppg_torch.vitals.evidence import gather_evidence
from rppg_torch.vitals.readers.phase import Count

CAUSES = ("noise", "faded", "light", "motion", "codec", "slip", "elsewhere", "band", "away", "fundamental")
"""Why a rate may be withheld. The first five are the calibration's."""

_LEAST_SEEN = 0.8  # of a window
_PLAIN_RHYTHM = 0.9  # as a probability, and as the evidence `odds`, where it is a Bayes factor of millions


@dataclass(frozen=True, eq=False)
class Assessment:
    """What the traces say of each window, whichever method and reader give the candidate.

    Attributes:
        inference: Its source.
        count: The windows' beats, by that posterior.
        belief: The true rate, if the rhythm is a pulse.
        passes: `(batch, window, 5)`, the probability that each of the first `CAUSES` is absent.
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
    def of(
        cls, batch: Batch, inference: Inference, spans: Spans, band_bpm: tuple[float, float]
    ) -> "Assessment":
        count = Count.of(inference.posterior, spans.start_s, spans.window_s, spans.longest_s)
        evidence = gather_evidence(batch, inference, count, band_bpm)
        passes = log_odds(evidence, calibration()["causes"]).nan_to_num(-math.inf).sigmoid()
        seen_s = spans.total(batch.signals.seen, batch.signals.fps) / batch.signals.fps
        least_s = torch.maximum(_LEAST_SEEN * spans.window_s, (0.9 * spans.window_s).clamp(max=SHORTEST_S))
        belief = Belief.of(Doubt.of(inference.posterior, count), calibration()["error"])
        return cls(inference, count, belief, passes, evidence, seen_s >= least_s)

    def judge(self, candidate_bpm: Tensor, stretch: Tensor, band_bpm: tuple[float, float]) -> Tensor:
        """For true rates, `(batch, window)`: candidate, low, high, confidence and cause, on a last axis.

        The cause is an index of `CAUSES`, or -1 where the rate is trusted.
        """
        stretch, least = stretch[:, None], calibration()["trusted"]
        own_bpm, tolerance_bpm = self.count.rate_bpm * stretch, TOLERANCE_BPM / stretch
        is_right = self.belief.near(candidate_bpm / stretch, tolerance_bpm)
        own_is_right = self.belief.near(self.count.rate_bpm, tolerance_bpm)
        # A rate at the very edge lies somewhere beyond it, and one with a rhythm at its half is a harmonic.
        is_inside = (own_bpm > band_bpm[0]) & (own_bpm < band_bpm[1]) & (self.evidence["below_band"] < 1)
        others = torch.stack([own_is_right, is_right / (own_is_right + 1e-6), is_inside.to(own_bpm)], -1)
        confidence = (self.passes.prod(-1) * is_right * is_inside * self.is_seen).nan_to_num().clamp(0, 1)
        cause = torch.cat([self.passes, others.nan_to_num(1.0)], -1).argmin(-1)
        # Where there is no rhythm, nothing else is to blame for it.
        is_noise = (self.evidence["odds"] < _PLAIN_RHYTHM) & (self.passes[..., 0] < _PLAIN_RHYTHM)
        is_sure = (self.passes.prod(-1) >= least["pulse"]) & (confidence >= least["confidence"])
        is_weak = self.evidence["fundamental"] < least["fundamental"]
        cause = torch.where(is_weak & (is_sure | (cause == 0)), CAUSES.index("fundamental"), cause)
        cause = torch.where(is_noise | candidate_bpm.isnan(), 0, cause)
        cause = torch.where(self.is_seen, cause, CAUSES.index("away"))
        cause = torch.where(is_sure & ~is_weak, -1, cause)
        low_bpm, high_bpm = self.belief.interval(band_bpm[1]) * stretch
        low_bpm, high_bpm = low_bpm.minimum(candidate_bpm - 0.01), high_bpm.maximum(candidate_bpm + 0.01)
        return torch.stack([candidate_bpm, low_bpm, high_bpm, confidence, cause.to(confidence.dtype)], -1)
