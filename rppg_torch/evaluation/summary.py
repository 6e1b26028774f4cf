"""`Evaluation`: the ledger's entries pooled over recordings, subjects and groups."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Sequence
from dataclasses import asdict, dataclass, field
from typing import Any

from rppg_torch._files import to_json
from rppg_torch.evaluation import tallies
from rppg_torch.evaluation.ledger import Entry

FORMAT = 1
MAX_GROUP_VALUES = 40

METRICS = (
    *("mae_bpm", "rmse_bpm", "mape_percent", "pearson_r", "within_5_bpm", "estimated", "coverage"),
    *("reported_mae_bpm", "reported_off_by_10", "interval_holds"),
    *("bias_bpm", "lower_limit_bpm", "upper_limit_bpm", "within_tolerance", "accurate_run_s"),
    *("waveform_snr_db", "beat_interval_rmse_ms", "missed_beats", "spectral_snr_db", "macc"),
)
COUNTS = ("recordings", "windows", "unreferenced")


@dataclass(frozen=True)
class Evaluation:
    """What `summary.json` holds. A statistic that is undefined is `None`.

    Attributes:
        methods: For each method, its metrics and counts, their 95 % `intervals` and `standard_errors`.
        failed: Each with its `recording` and `reason`, and its `method` if only that one failed.
        groups: Metrics by label, then by the label's value, then by method.
        warnings: What was skipped or assumed.
        settings: All that the scores depend on, with a hash of it as `id`.
        versions: Those of this package and of the libraries that it leans on.
        run: How many recordings were `extracted`, `cached`, `resumed` or `unreadable`, and how many each
            of the `processes` took.
    """

    methods: dict[str, dict[str, Any]]
    failed: list[dict[str, str]]
    groups: dict[str, dict[str, dict[str, dict[str, Any]]]] = field(repr=False)
    warnings: list[str] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    run: dict[str, Any] = field(repr=False)

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **asdict(self)}

    def to_json(self) -> str:
        """Strict JSON, as `evaluate --json` prints it."""
        return to_json(self.to_dict(), indent=2)


def summarise(
    entries: Iterable[Entry], *, settings: dict[str, Any], versions: dict[str, str], warnings: Sequence[str]
) -> Evaluation:
    """Pool the entries in one pass, keeping only sums."""
    subjects: dict[str, dict[str, tallies.Tally]] = {
        label: defaultdict(dict) for label in settings["methods"]
    }
    groups = _Groups()
    failed, notes = [], list(warnings)
    origins: Counter[str] = Counter(dict.fromkeys(("extracted", "cached", "resumed", "unreadable"), 0))
    processes: Counter[int] = Counter()
    for entry in entries:
        origins[entry.origin] += 1
        processes[entry.process] += 1
        failed += [{"recording": entry.recording, **failure} for failure in entry.failures]
        notes += [f"{entry.recording}: {warning}" for warning in entry.warnings]
        for label, found in entry.scores.items():
            tallies.add(subjects[label][entry.subject], found["tally"])
            groups.add(entry.labels, label, found["tally"])
    notes += [
        f"The label {column!r} has over {MAX_GROUP_VALUES} values, so results are not broken down by it."
        for column in groups.too_varied
    ]
    methods = {label: _method_summary(list(found.values())) for label, found in subjects.items()}
    run = {**origins, "processes": [processes[rank] for rank in sorted(processes)]}
    return Evaluation(methods, failed, groups.figures(), notes, settings, versions, run)


def figures(tally: tallies.Tally) -> dict[str, Any]:
    """`METRICS` and `COUNTS` as plain numbers."""
    found = {name: float(value) for name, value in tallies.derive(tally).items()}
    metrics = {name: _defined(found.get(name)) for name in METRICS}
    return metrics | {name: int(tally.get(name, 0)) for name in COUNTS}


class _Groups:
    """Sums by label, value and method."""

    def __init__(self) -> None:
        self._sums: dict[str, dict[str, dict[str, tallies.Tally]]] = defaultdict(dict)
        self.too_varied: list[str] = []

    def add(self, labels: dict[str, str], method: str, tally: tallies.Tally) -> None:
        for column, value in labels.items():
            if column not in self.too_varied:
                tallies.add(self._sums[column].setdefault(value, {}).setdefault(method, {}), tally)
                if len(self._sums[column]) > MAX_GROUP_VALUES:
                    self.too_varied.append(column)
                    del self._sums[column]

    def figures(self) -> dict[str, dict[str, dict[str, dict[str, Any]]]]:
        return {
            column: {
                value: {method: figures(tally) for method, tally in values[value].items()} for value in values
            }
            for column, values in self._sums.items()
        }


def _method_summary(subjects: list[tallies.Tally]) -> dict[str, Any]:
    total: tallies.Tally = {}
    for tally in subjects:
        tallies.add(total, tally)
    intervals = tallies.bootstrap(subjects) if subjects else {}
    errors = tallies.standard_errors(total) if subjects else {}
    return figures(total) | {
        "subjects": len(subjects),
        "intervals": {name: intervals.get(name) for name in METRICS},
        "standard_errors": {name: _defined(value) for name, value in errors.items()},
    }


def _defined(value: float | None) -> float | None:
    return value if value is not None and abs(value) < float("inf") else None
