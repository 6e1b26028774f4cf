"""What a user should know about a recording's reference: where it fails, and whether it is out of step."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from rppg_torch.datasets import Reference
from rppg_torch.datasets.synchronisation import better_offsets_s
from rppg_torch.estimator import Readout
from rppg_torch.running.outcomes import Outcome
from rppg_torch.scoring.truth import GroundTruth

EXCERPT_S = 12
OUT_OF_STEP = "Check their synchronisation"

_CLOSE_BPM = 0.3  # a method that is this close leaves an offset nothing to gain


def review(
    outcome: Outcome, reference: Reference, truth: GroundTruth, readouts: Mapping[str, Readout | None]
) -> None:
    """Add the warnings and the excerpts to a scored recording, or fail it if no window has a reference."""
    outcome.reference_kind = _kind_of(reference, truth)
    errors_bpm = {label: _errors_bpm(found["windows"]) for label, found in outcome.results.items()}
    unscored = np.isnan(next(iter(outcome.results.values()))["windows"]["reference_bpm"])
    ends_s = truth.starts_s + truth.lengths_s
    counts = reference.causes_between(truth.starts_s[unscored], ends_s[unscored])
    causes = "; ".join(f"{cause} ({count})" for cause, count in counts.most_common())
    if unscored.all():
        why = f"It shows {causes}." if causes else "Check that they share a clock."
        outcome.fail(f"The reference covers none of the video's windows. {why}")
        return
    if unscored.any():
        outcome.warnings.append(
            f"{unscored.sum()} of {len(unscored)} windows have no reference, and were not scored."
            + f" It shows {causes}." * bool(causes)
        )
    if truth.is_unjudged and (faulty := reference.causes_between(truth.starts_s, ends_s)):
        outcome.warnings.append(
            f"Its reference was taken as it is, as rPPG-Toolbox does, though it shows {'; '.join(faulty)}."
        )
    seen = {label: readout for label, readout in readouts.items() if readout}
    if not seen:
        return
    best = min(seen, key=lambda label: np.nanmean(errors_bpm[label]))
    if np.nanmean(errors_bpm[best]) > _CLOSE_BPM:
        outcome.warnings += _offset_advice(reference, seen[best].beats_s, best)
    for label, readout in seen.items():
        worst = np.nanargmax(errors_bpm[label])
        start_s = max(truth.starts_s[worst] + (truth.lengths_s[worst] - EXCERPT_S) / 2, truth.time_s[0])
        outcome.results[label]["excerpt"] = _excerpt(
            reference, readout.time_s, readout.pulse().value, float(start_s)
        )


def _offset_advice(reference: Reference, beats_s: np.ndarray, label: str) -> list[str]:
    if not (offsets_s := better_offsets_s(reference, beats_s)):
        return []
    amounts = " or ".join(f"{offset_s:+.1f} s" for offset_s in offsets_s)
    remedy = "; in a manifest, add that to `offset_s`, or set it to `auto`" * (len(offsets_s) == 1)
    return [
        f"The reference matches the beats of {label} much better with {amounts} added to its times. "
        f"{OUT_OF_STEP}{remedy}."
    ]


def _kind_of(reference: Reference, truth: GroundTruth) -> str:
    """What the reference's rates were taken from: `spectrum`, `beats`, `readings` or `one rate`."""
    if truth.is_unjudged:
        return "spectrum"
    if len(reference.beats_s) > 1:
        return "beats"
    return "readings" if len(reference.rates_bpm) > 1 else "one rate"


def _errors_bpm(windows: Mapping[str, list[Any]]) -> np.ndarray:
    """NaN with no reference, and infinite with no answer."""
    reference_bpm, candidate_bpm = (
        np.array(windows[name], float) for name in ("reference_bpm", "candidate_bpm")
    )
    return np.abs(np.nan_to_num(candidate_bpm, nan=np.inf) - reference_bpm)


def _excerpt(reference: Reference, time_s: np.ndarray, pulse: np.ndarray, start_s: float) -> dict[str, Any]:
    """Plain lists that are small enough to keep for every recording."""

    def inside(time_s: np.ndarray) -> np.ndarray:
        return (time_s >= start_s) & (time_s <= start_s + EXCERPT_S)

    def line(time_s: np.ndarray, values: np.ndarray) -> list[list[float]]:
        shown = inside(time_s) & np.isfinite(values)
        time_s, values = time_s[shown], values[shown] - values[shown].min(initial=np.inf)
        return [time_s.round(3).tolist(), (values / (values.max(initial=0) or 1)).round(2).tolist()]

    recorded = reference.recorded if reference.recorded.size else (reference.ppg_time_s, reference.ppg)
    return {
        "start_s": start_s,
        "pulse": line(time_s, pulse),
        "reference": line(*recorded),
        "beats_s": reference.beats_s[inside(reference.beats_s)].round(3).tolist(),
        "faults_s": [
            f[:2] for f in reference.faults if f.start_s < start_s + EXCERPT_S and f.end_s > start_s
        ],
    }
