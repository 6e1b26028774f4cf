"""Paired differences between methods. The subject is the unit, since one person's windows are alike.

If two methods are equally good, each subject's difference in error could as well have had the other sign. The
test asks how often flipping signs gives a total as far from zero as the real one. Flipping some subjects
lowers the total exactly when their own mean difference is positive. So the means of all subsets of the
subjects give both the test and the interval of the shifts that it accepts (Hartigan 1969).
"""

from collections.abc import Iterator, Mapping
from itertools import combinations
from typing import Any

import numpy as np

from rppg_torch.scoring.statistics import BySubject, Sums, too_few

COLUMNS = (
    *("first", "second", "first_reader", "second_reader", "difference_bpm", "low_bpm", "high_bpm"),
    *("p_value", "p_holm", "subjects", "first_better", "second_better", "reason", "ties"),
)

_TAIL = 0.025
TIE_BPM = 1e-3  # a subject's MAEs that are closer differ by rounding, which depends on the batch
_MOST_ENUMERATED = 14  # subjects. With more, as many subsets as these have are drawn at random
_SUBSETS_AT_ONCE = 256


def compare(methods: BySubject, readers: Mapping[str, str]) -> list[dict[str, Any]]:
    """For each pair, the `first` one's MAE less the `second` one's. All were scored on the same windows."""
    pairs: list[dict[str, Any]] = [
        {"first": first, "second": second, "first_reader": readers[first], "second_reader": readers[second]}
        | _difference(methods[first], methods[second])
        for first, second in combinations(methods, 2)
    ]
    tested = sorted((pair for pair in pairs if pair["p_value"] is not None), key=lambda pair: pair["p_value"])
    adjusted = 0.0
    for rank, pair in enumerate(tested):  # Holm 1979
        pair["p_holm"] = adjusted = min(1.0, max(adjusted, (len(tested) - rank) * pair["p_value"]))
    return pairs


def row_of(pair: Mapping[str, Any]) -> list[Any]:
    """By `COLUMNS`."""
    low_bpm, high_bpm = pair["interval_bpm"] or (None, None)
    return list(map({**pair, "low_bpm": low_bpm, "high_bpm": high_bpm}.get, COLUMNS))


def _difference(first: Mapping[str, Sums], second: Mapping[str, Sums]) -> dict[str, Any]:
    subjects = sorted(first)
    excess_bpm = np.array([first[name]["error"] - second[name]["error"] for name in subjects], float)
    n_windows = np.array([first[name]["windows"] for name in subjects])
    excess_bpm[np.abs(excess_bpm) < TIE_BPM * n_windows] = 0
    found = {
        "difference_bpm": float(excess_bpm.sum() / n_windows.sum()),
        **dict.fromkeys(("interval_bpm", "p_value", "p_holm")),
        "subjects": len(subjects),
        "first_better": int((excess_bpm < 0).sum()),
        "second_better": int((excess_bpm > 0).sum()),
        "ties": int((excess_bpm == 0).sum()),
        "reason": too_few(len(subjects)),
    }
    if found["reason"]:
        return found
    means_bpm = np.sort(np.concatenate([(s @ excess_bpm) / (s @ n_windows) for s in _subsets(len(subjects))]))
    n_flips = len(means_bpm) + 1  # with that of nobody, which gives the real total
    n_outside = int(_TAIL * n_flips) - 1
    n_as_far = 1 + min((means_bpm <= 0).sum(), (means_bpm >= 0).sum())
    return found | {
        "interval_bpm": [float(means_bpm[n_outside]), float(means_bpm[-1 - n_outside])],
        "p_value": min(1.0, 2 * int(n_as_far) / n_flips),
    }


def _subsets(n_subjects: int) -> Iterator[np.ndarray]:
    """`(subset, subject)`, one for each member. None is empty."""
    if n_subjects <= _MOST_ENUMERATED:
        yield np.arange(1, 2**n_subjects)[:, None] >> np.arange(n_subjects) & 1
        return
    generator = np.random.default_rng(0)
    for _ in range(2**_MOST_ENUMERATED // _SUBSETS_AT_ONCE):
        subsets = generator.integers(2, size=(_SUBSETS_AT_ONCE, n_subjects), dtype=bool)
        yield subsets[subsets.any(1)]
