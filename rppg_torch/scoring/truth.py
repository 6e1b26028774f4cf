"""A recording's windows, and what its reference says of them and of its HRV, whatever the method."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from rppg_torch.config import SHORTEST_S
from rppg_torch.datasets import Reference
from rppg_torch.datasets.references.quality import meets
from rppg_torch.errors import InputError
from rppg_torch.estimator import Schedule
from rppg_torch.result import Variability
from rppg_torch.scoring.agreement import WAVEFORM_BAND_HZ
from rppg_torch.scoring.settings import Settings
from rppg_torch.scoring.statistics import Sums
from rppg_torch.traces import Traces
from rppg_torch.vitals.variability import exact_variability

TOOLBOX_SHORTEST = 9  # frames; rPPG-Toolbox leaves out what its filter cannot pad


@dataclass(frozen=True, eq=False)
class GroundTruth:
    """What every method is scored against.

    Attributes:
        time_s: `(time,)`, the video's clock.
        fps: Its rate.
        starts_s: `(window,)`.
        lengths_s: `(window,)`.
        rate_bpm: `(window,)`, the beat rate; NaN where the reference does not cover the window.
        ppg: `(time,)`, NaN where there is no contact waveform.
        has_ppg: Whether the reference has a waveform at any time, be it outside the video.
        beats_s: The reference beats that fall within the video.
        is_unjudged: Whether `ppg` keeps its faults, and gives the reference's rate, as under `toolbox`.
    """

    time_s: np.ndarray
    fps: float
    starts_s: np.ndarray
    lengths_s: np.ndarray
    rate_bpm: np.ndarray
    ppg: np.ndarray
    has_ppg: bool
    beats_s: np.ndarray
    is_unjudged: bool = False

    @classmethod
    def of(cls, traces: Traces, reference: Reference, settings: Settings) -> "GroundTruth":
        if traces.duration_s < SHORTEST_S:
            raise InputError(f"It lasts {traces.duration_s:.1f} s, and a rate needs about 5 s.")
        if traces.fps / 2 <= max(settings.scored_band_bpm[0] / 60, WAVEFORM_BAND_HZ[0]):
            raise InputError(f"At {traces.fps:.3g} fps it cannot show a pulse.")
        time_s, beats_s = traces.time_s.numpy(), reference.beats_s
        starts_s, lengths_s = _windows(traces, settings)
        is_unjudged = settings.protocol == "toolbox" and bool(len(reference.ppg))
        return cls(
            time_s=time_s,
            fps=traces.fps,
            starts_s=starts_s,
            lengths_s=lengths_s,
            rate_bpm=reference.rate_between(starts_s, starts_s + lengths_s),
            ppg=reference.waveform_at(time_s, judged=not is_unjudged),
            has_ppg=bool(len(reference.ppg)),
            beats_s=beats_s[(beats_s >= time_s[0]) & (beats_s <= time_s[-1])],
            is_unjudged=is_unjudged,
        )

    def has_clock_of(self, traces: Traces) -> bool:
        return (
            len(traces.time_s) == len(self.time_s) and abs(traces.start_s - self.time_s[0]) < 0.5 / self.fps
        )


def _windows(traces: Traces, settings: Settings) -> tuple[np.ndarray, np.ndarray]:
    """The starts and lengths of the windows of `fit` and, under `toolbox`, of what is left after them."""
    start_s, duration_s, fps = traces.start_s, traces.duration_s, traces.fps
    wanted_s = settings.length_s or 2 * duration_s + 1
    starts_s, length_s = Schedule(wanted_s, settings.step_s).over(traces)
    lengths_s = np.full(len(starts_s), length_s)
    left_s = start_s + duration_s - starts_s[-1] - length_s
    if settings.protocol == "toolbox" and round(left_s * fps) >= TOOLBOX_SHORTEST:
        return np.append(starts_s, starts_s[-1] + length_s), np.append(lengths_s, left_s)
    return starts_s, lengths_s


# --- Heart rate variability ---------------------------------------------------------------------------------

_MEASURES = ("sdnn", "rmssd")
VARIABILITY_COLUMNS = (
    *(f"{prefix}{name}_ms" for name in _MEASURES for prefix in ("reference_", "")),
    *(f"{name}_{end}_ms" for name in _MEASURES for end in ("low", "high")),
    "variability_reason",
)

_NO_REFERENCE = "The reference has too few normal beats for variability, so it is not scored."


def reference_variability(reference: Reference, truth: GroundTruth) -> Variability:
    """That of the beats during the video, less those in stretches that were judged faulty."""
    is_faulty = meets(
        np.nextafter(truth.beats_s, np.inf), truth.beats_s, [fault[:2] for fault in reference.faults]
    )
    return exact_variability(truth.beats_s[~is_faulty])


def compare_variability(found: Variability, reference: Variability) -> tuple[dict[str, Any], Sums]:
    """One recording's `VARIABILITY_COLUMNS`, and its sums."""
    is_known, is_given = reference.sdnn_ms is not None, found.sdnn_ms is not None
    why_not = [found.reason] * (not is_given) + [_NO_REFERENCE] * (not is_known)
    row: dict[str, Any] = {
        "variability_reason": " ".join(filter(None, why_not)) or None,
        **found._interval_columns(),
    }
    sums: Sums = {"variability_known": int(is_known), "variability_given": int(is_known and is_given)}
    for name in _MEASURES:
        true_ms, found_ms = (getattr(one, f"{name}_ms") for one in (reference, found))
        row |= {f"reference_{name}_ms": true_ms, f"{name}_ms": found_ms}
        low_ms, high_ms = row[f"{name}_low_ms"], row[f"{name}_high_ms"]
        sums[f"{name}_error"] = abs(found_ms - true_ms) if is_known and is_given else 0.0
        sums[f"{name}_holds"] = int(is_known and is_given and low_ms <= true_ms <= high_ms)
    return row, sums
