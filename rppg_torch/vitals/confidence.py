"""From the posterior and the evidence to the table of windows: each one's interval, confidence and verdict.

The confidence is the probability that the rhythm is a pulse, times that with which a pulse's candidate is
right. `scripts/calibration` fits the constants of both.
"""

import json
import math
from collections.abc import Mapping
from dataclasses import dataclass
from enum import IntEnum, auto
from functools import cache
from importlib import resources
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from rppg_torch.config import SHORTEST_S
from rppg_torch.dsp.ragged import Spans
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.model.count import Count
from rppg_torch.model.inference import Inference
from rppg_torch.model.mixture import Doubt, RateMixture
from rppg_torch.model.tunable import Scalar
from rppg_torch.signals import Signals
from rppg_torch.vitals.evidence import Signs, gather_evidence

_LEAST_SEEN = 0.8  # of a window
_LEAST_SEEN_OF_SHORT = 0.9  # of a window that is hardly longer than `SHORTEST_S`
_PLAIN_RHYTHM = 0.9  # as a probability, and as the evidence `odds`, where it is a Bayes factor of millions


class Cause(IntEnum):
    """Why a window's rate is withheld. `calibration.json` names the seven after `NONE`, in lower case."""

    NONE = auto()
    NOISE = auto()
    FADED = auto()
    LIGHT = auto()
    SCREEN = auto()
    MOTION = auto()
    CODEC = auto()
    HARMONICS = auto()
    RIVALLED = auto()
    EXPLAINED = auto()
    ELSEWHERE = auto()
    BAND = auto()
    AWAY = auto()
    RULED_OUT = auto()
    IRREGULAR = auto()
    DARK = auto()
    RESTLESS = auto()
    UNLIKE_A_PULSE = auto()
    NO_CHANGE = auto()
    NO_WAVEFORM = auto()
    FROZEN = auto()


class WindowTable(NamedTuple):
    """What is reported of each window of a batch, as in `Window`. All are `(batch, window)`.

    The interval is there for every window, but is reported only where `cause` is `Cause.NONE`.
    """

    candidate_bpm: Tensor
    low_bpm: Tensor
    high_bpm: Tensor
    confidence: Tensor
    cause: Tensor
    irregular: Tensor

    def if_trusted(self, column: Tensor) -> Tensor:
        """A column, with NaN where the rate is withheld."""
        return torch.where(self.cause == Cause.NONE, column, torch.nan)


# --- The probability that the rhythm is a pulse ------------------------------------------------------------


@cache
def calibration() -> dict[str, Any]:
    """The fitted weights."""
    return json.loads(resources.files("rppg_torch.vitals").joinpath("calibration.json").read_text())


def log_odds(evidence: Mapping[str, Tensor], causes: Mapping[str, Mapping[str, Scalar]]) -> Tensor:
    """The log odds against each cause of a false rate, `(..., cause)`: a weighted sum of the evidence."""
    ones = torch.ones_like(evidence["odds"])
    rows = [
        sum((w * evidence.get(name, ones) for name, w in weights.items()), 0 * ones)
        for weights in causes.values()
    ]
    return torch.stack(rows, -1)


def passes_of(
    evidence: Mapping[str, Tensor], causes: Mapping[str, Mapping[str, Scalar]]
) -> dict[Cause, Tensor]:
    """The probability that each fitted cause is absent, and those that are shares of the rhythm's power."""
    fitted = log_odds(evidence, causes).nan_to_num(-math.inf).sigmoid().unbind(-1)
    by_cause = {Cause[name.upper()]: passes for name, passes in zip(causes, fitted, strict=True)}
    return by_cause | shares_left(evidence)


def is_in_band(evidence: Mapping[str, Tensor]) -> Tensor:
    """A rate at the very edge lies somewhere beyond it, and one with a rhythm at its half is a harmonic."""
    return (evidence["at_edge"] < 1) & (evidence["below_band"] < 1) & (evidence["harmonic_of_ruled_out"] < 1)


def confidence_of(passes: Mapping[Cause, Tensor], is_right: Tensor, evidence: Mapping[str, Tensor]) -> Tensor:
    """The probability that the rhythm is a pulse, times that with which a pulse's candidate `is_right`."""
    is_pulse = torch.stack(list(passes.values()), -1).prod(-1)
    return (is_pulse * is_right * is_in_band(evidence)).nan_to_num().clamp(0, 1)


def is_trusted(confidence: Tensor, fitted: Mapping[str, Any]) -> Tensor:
    """The one rule by which a rate is given. `fitted` is a `calibration`."""
    return confidence >= float(fitted["least_confidence"])


def shares_left(evidence: Mapping[str, Tensor]) -> dict[Cause, Tensor]:
    """The share of the rhythm's power that the regression left, which is small for a regressor's own rhythm;
    and the share of a stronger neighbour's power that it has, which is small for a rate between two rhythms.
    """
    return {Cause.EXPLAINED: (-evidence["explained"]).exp(), Cause.RIVALLED: (-evidence["between"]).exp()}


# --- The verdict -------------------------------------------------------------------------------------------


def is_seen_enough(signals: Signals, spans: Spans) -> Tensor:
    """`(batch, window)`, whether enough of each has data."""
    shortest = np.minimum(_LEAST_SEEN_OF_SHORT * spans.length, SHORTEST_S * signals.fps)
    fewest = np.ceil(np.maximum(_LEAST_SEEN * spans.length, shortest).round(6)).astype(int)
    return spans.count(signals.seen) >= to_tensor(fewest, signals.seen.device)


@dataclass(frozen=True, eq=False)
class Assessment:
    """What the traces say of each window, whichever method and reader give the candidate.

    Attributes:
        band_bpm: The rates that were searched.
        count: The windows' beats, by the posterior of the traces.
        mixture: The true rate, if the rhythm is a pulse.
        passes: For some causes, the probability that each is absent, `(batch, window)`.
        evidence: What those follow from.
        is_seen: `(batch, window)`, whether the face is there for long enough.
        signs: Likewise, what the picture shows of why a pulse might not.
    """

    band_bpm: tuple[float, float]
    count: Count
    mixture: RateMixture
    passes: dict[Cause, Tensor]
    evidence: dict[str, Tensor]
    is_seen: Tensor
    signs: Signs

    @classmethod
    def of(cls, signals: Signals, inference: Inference, spans: Spans) -> "Assessment":
        count = Count.of(inference.posterior, spans)
        evidence = gather_evidence(signals, inference, count)
        return cls(
            band_bpm=inference.assumptions.band_bpm,
            count=count,
            mixture=RateMixture.of(Doubt.of(inference.posterior, count), calibration()["error"]),
            passes=passes_of(evidence, calibration()["causes"]),
            evidence=evidence,
            is_seen=is_seen_enough(signals, spans),
            signs=Signs.of(signals, spans, inference.assumptions.band_bpm),
        )

    def judge(self, candidate_bpm: Tensor, pulse: Tensor | None = None) -> WindowTable:
        """The table for some `(batch, window)` rates, perhaps read from a `(batch, time)` pulse."""
        is_right = self.mixture.near(candidate_bpm)
        confidence = confidence_of(self.passes, is_right * self.is_seen, self.evidence)
        is_irregular = self.count.is_irregular & self.is_seen
        cause = self._likeliest_cause(candidate_bpm, is_right, is_irregular, pulse)
        cause = torch.where(is_trusted(confidence, calibration()), Cause.NONE, cause)
        low_bpm, high_bpm = self.mixture.interval_around(candidate_bpm, self.band_bpm[1])
        return WindowTable(candidate_bpm, low_bpm, high_bpm, confidence, cause, is_irregular)

    def _likeliest_cause(
        self, candidate_bpm: Tensor, is_right: Tensor, is_irregular: Tensor, pulse: Tensor | None
    ) -> Tensor:
        """Why each rate would be withheld: the least likely factor of its confidence, or a plainer cause."""
        own_is_right, is_inside = self.mixture.near(self.count.rate_bpm), is_in_band(self.evidence)
        factors = self.passes | {
            Cause.FADED: self.passes[Cause.FADED].minimum(own_is_right),
            Cause.ELSEWHERE: is_right / (own_is_right + 1e-6),
            Cause.BAND: is_inside.to(is_right),
        }
        least_likely = torch.stack(list(factors.values()), -1).nan_to_num(1.0).argmin(-1)
        cause = to_tensor(list(factors), is_right.device)[least_likely]

        evidence, signs = self.evidence, self.signs
        is_noise = (evidence["odds"] < _PLAIN_RHYTHM) & (self.passes[Cause.NOISE] < _PLAIN_RHYTHM)
        is_weak, is_silent = (
            (Cause.NOISE, Cause.FADED),
            False if pulse is None else ~pulse.any(-1, keepdim=True),
        )
        # In turn: a sign, the causes that it overrides if not all, and the cause that it names.
        rules: list[tuple[Any, tuple[Cause, ...], Cause]] = [
            (evidence["harmonic_of_ruled_out"] >= 1, (), Cause.RULED_OUT),
            (is_noise | candidate_bpm.isnan(), (), Cause.NOISE),
            # Harmonics alone also make steep edges, and power beside the fundamental's.
            ((self.passes[Cause.HARMONICS] < 0.5) & ~is_noise, (Cause.SCREEN, Cause.NOISE), Cause.HARMONICS),
            (evidence["removed_share"] > 0.5, (Cause.NOISE,), Cause.EXPLAINED),
            (is_irregular & (cause != Cause.ELSEWHERE), (), Cause.IRREGULAR),
            ((self.count.singly > 0.5) & ~is_inside, (), Cause.BAND),
            (signs.is_constant, is_weak, Cause.NO_CHANGE),
            (is_silent, is_weak, Cause.NO_WAVEFORM),
            (signs.has_strong_rhythm, (Cause.NOISE,), Cause.UNLIKE_A_PULSE),
            (signs.is_dark & ~signs.has_strong_rhythm, is_weak, Cause.DARK),
            (signs.is_restless & ~signs.has_strong_rhythm, is_weak, Cause.RESTLESS),
            (~self.is_seen, (), Cause.AWAY),
            (signs.is_frozen, (Cause.AWAY,), Cause.FROZEN),
        ]
        for holds, only_for, plainer in rules:
            applies = torch.stack([cause == one for one in only_for]).any(0) & holds if only_for else holds
            cause = torch.where(applies, plainer, cause)
        return cause
