"""`Evaluation`: the scores pooled over recordings, subjects and groups."""

from collections import defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rppg_torch._files import to_json
from rppg_torch._options import check_name
from rppg_torch._pandas import data_frame, read_frame
from rppg_torch.errors import UsageError
from rppg_torch.evaluation.running.checkpoint import Outcome, RunLog
from rppg_torch.evaluation.scoring import statistics
from rppg_torch.evaluation.scoring.statistics import Sums

if TYPE_CHECKING:
    from pandas import DataFrame

FORMAT = 1
MAX_GROUP_VALUES = 40

PULSE_METRICS = (
    *("mae_bpm", "rmse_bpm", "mape_percent", "pearson_r", "within_5_bpm", "estimated", "coverage"),
    *("reported_mae_bpm", "reported_off_by_10", "interval_holds"),
    *("bias_bpm", "lower_limit_bpm", "upper_limit_bpm", "within_tolerance", "accurate_run_s"),
    *("waveform_snr_db", "beat_interval_rmse_ms", "missed_beats", "spectral_snr_db", "macc"),
)
VARIABILITY_METRICS = (
    *("variability_given", "sdnn_mae_ms", "rmssd_mae_ms", "sdnn_interval_holds", "rmssd_interval_holds"),
)
METRICS = (*PULSE_METRICS, *VARIABILITY_METRICS)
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
            of the `processes` took; and as `offsets_s`, by recording, any offsets that `auto` found.
        folder: Where the files were written, if anywhere. It is not stored.
    """

    methods: dict[str, dict[str, Any]]
    failed: list[dict[str, str]]
    groups: dict[str, dict[str, dict[str, dict[str, Any]]]] = field(repr=False)
    warnings: list[str] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    run: dict[str, Any] = field(repr=False)
    folder: Path | None = field(default=None, repr=False, compare=False)

    def to_dict(self) -> dict[str, Any]:
        return {"format": FORMAT, **{name: value for name, value in asdict(self).items() if name != "folder"}}

    def to_json(self) -> str:
        """Strict JSON, as `evaluate --json` prints it."""
        return to_json(self.to_dict(), indent=2)

    def to_pandas(self, table: str = "methods") -> "DataFrame":
        """A table with a column for each metric.

        Args:
            table: `methods`, with the ends of each interval as `NAME_low` and `NAME_high`; `groups`, by
                label; or `recordings` or `windows`, which are read from `out`.
        """
        check_name(table, ("methods", "groups", "recordings", "windows"), "table")
        names = (*METRICS, *COUNTS)
        if table == "methods":
            ends = [f"{name}_{end}" for name in METRICS for end in ("low", "high")]
            rows = (
                [label, *map(found.get, names), found["subjects"], *_interval_ends(found)]
                for label, found in self.methods.items()
            )
            return data_frame(["method", *names, "subjects", *ends], rows)
        if table == "groups":
            rows = (
                [column, value, label, *map(found.get, names)]
                for column, values in self.groups.items()
                for value, methods in values.items()
                for label, found in methods.items()
            )
            return data_frame(["label", "label_value", "method", *names], rows)
        if self.folder is None:
            raise UsageError(f"The {table} are kept only on disk. Give `evaluate` a folder as `out`.")
        return read_frame(self.folder / f"{table}.csv")


def summarise(
    outcomes: Iterable[Outcome],
    *,
    settings: dict[str, Any],
    versions: dict[str, str],
    warnings: Sequence[str],
) -> Evaluation:
    """Pool the outcomes in one pass, keeping only sums. A method that only failed gets no score."""
    subjects: dict[str, dict[str, Sums]] = {label: defaultdict(dict) for label in settings["methods"]}
    groups, log, answered = _Groups(), RunLog(list(warnings)), set()
    for outcome in outcomes:
        log.add(outcome)
        for label, found in outcome.results.items():
            statistics.add(subjects[label][outcome.subject], found["sums"])
            groups.add(outcome.labels, label, found["sums"])
            if found["sums"]["estimated"]:
                answered.add(label)
    working = answered | (subjects.keys() - {failure.get("method") for failure in log.failed})
    log.warnings += [
        f"The label {column!r} has over {MAX_GROUP_VALUES} values, so results are not broken down by it."
        for column in groups.too_varied
    ]
    methods = {
        label: _method_summary(list(found.values()) if label in working else [])
        for label, found in subjects.items()
    }
    return Evaluation(
        methods, log.failed, groups.figures(working), log.warnings, settings, versions, log.counts
    )


def figures(sums: Sums) -> dict[str, Any]:
    """`METRICS` and `COUNTS` as plain numbers."""
    found = {name: float(value) for name, value in statistics.derive(sums).items()}
    metrics = {name: _defined(found.get(name)) for name in METRICS}
    return metrics | {name: int(sums.get(name, 0)) for name in COUNTS}


class _Groups:
    """Sums by label, value and method."""

    def __init__(self) -> None:
        self._sums: dict[str, dict[str, dict[str, Sums]]] = defaultdict(dict)
        self.too_varied: list[str] = []

    def add(self, labels: dict[str, str], method: str, sums: Sums) -> None:
        for column, value in labels.items():
            if column not in self.too_varied:
                statistics.add(self._sums[column].setdefault(value, {}).setdefault(method, {}), sums)
                if len(self._sums[column]) > MAX_GROUP_VALUES:
                    self.too_varied.append(column)
                    del self._sums[column]

    def figures(self, methods: Collection[str]) -> dict[str, dict[str, dict[str, dict[str, Any]]]]:
        return {
            column: {
                value: {
                    method: figures(sums if method in methods else {})
                    for method, sums in values[value].items()
                }
                for value in values
            }
            for column, values in self._sums.items()
        }


def _method_summary(subjects: list[Sums]) -> dict[str, Any]:
    total: Sums = {}
    for sums in subjects:
        statistics.add(total, sums)
    intervals = statistics.bootstrap(subjects) if subjects else {}
    errors = statistics.standard_errors(total) if subjects else {}
    return figures(total) | {
        "subjects": len(subjects),
        "intervals": {name: intervals.get(name) for name in METRICS},
        "standard_errors": {name: _defined(value) for name, value in errors.items()},
    }


def _interval_ends(found: dict[str, Any]) -> list[float | None]:
    return [end for name in METRICS for end in found["intervals"][name] or (None, None)]


def _defined(value: float | None) -> float | None:
    return value if value is not None and abs(value) < float("inf") else None
