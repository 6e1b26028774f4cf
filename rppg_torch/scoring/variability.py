"""Score a method's heart rate variability against the reference's."""

from typing import Any

import numpy as np

from rppg_torch.datasets import Reference
from rppg_torch.datasets.references.quality import meets
from rppg_torch.result import FaceResult, Variability
from rppg_torch.scoring.statistics import Sums
from rppg_torch.scoring.truth import Truth
from rppg_torch.vitals import measure_variability

_MEASURES = ("sdnn", "rmssd")
COLUMNS = (
    *(f"{prefix}{name}_ms" for name in _MEASURES for prefix in ("reference_", "")),
    *(f"{name}_{end}_ms" for name in _MEASURES for end in ("low", "high")),
    "variability_reason",
)

_NO_REFERENCE = "The reference has too few normal beats for variability, so it is not scored."


def reference_variability(reference: Reference, truth: Truth) -> Variability:
    """That of the beats during the video, less those in stretches that were judged faulty."""
    is_faulty = meets(
        np.nextafter(truth.beats_s, np.inf), truth.beats_s, [fault[:2] for fault in reference.faults]
    )
    return measure_variability(truth.beats_s[~is_faulty])


def compare(face: FaceResult | None, reference: Variability) -> tuple[dict[str, Any], Sums]:
    """One recording's `COLUMNS`, and its sums."""
    found = face.variability if face else Variability(reason="No estimate.")
    is_known, is_given = reference.sdnn_ms is not None, found.sdnn_ms is not None
    reasons = [found.reason] * (not is_given) + [_NO_REFERENCE] * (not is_known)
    row: dict[str, Any] = {
        "variability_reason": " ".join(filter(None, reasons)) or None,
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
