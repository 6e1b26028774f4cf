"""`Evaluation`: the scores pooled over recordings, subjects and groups."""

from collections import Counter, defaultdict
from collections.abc import Collection, Iterable, Sequence
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

from rppg_torch._files import to_json
from rppg_torch._options import check_name
from rppg_torch._pandas import data_frame, read_frame
from rppg_torch.errors import UsageError
from rppg_torch.running.outcomes import Outcome, RunLog
from rppg_torch.scoring import comparisons, statistics
from rppg_torch.scoring.statistics import BySubject, Sums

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

_PARTS = ("regions", "reader")


@dataclass(frozen=True)
class Evaluation:
    """What `summary.json` holds. A statistic that is undefined is `None`.

    Attributes:
        methods: For each method, its metrics and counts, their 95 % `intervals` and `standard_errors`; its
            `reader` and its front end, `regions`; `pooled_as`, the front ends that the traces really had; and
            the number of `failures` that were its alone.
        failed: Each with its `recording` and `reason`, and its `method` if only that one failed.
        groups: Metrics by label, then by the label's value, then by method, with their `intervals`.
        warnings: What was skipped or assumed.
        settings: All that the scores depend on, with a hash of it as `id`.
        versions: Those of this package and of the libraries that it leans on.
        run: How many recordings were `extracted`, `cached`, `resumed` or `unreadable`, and how many each
            of the `processes` took; and as `offsets_s`, by recording, any offsets that `auto` found.
        folder: Where the files were written, if anywhere. It is not stored.
        comparisons: For each pair of methods, the paired difference in MAE, with its interval and test.
        one_reader: If the methods' readers differ: the name of one `reader`, and the `methods` and
            `comparisons` that it gives when it reads every method's pulse.
    """

    methods: dict[str, dict[str, Any]]
    failed: list[dict[str, str]]
    groups: dict[str, dict[str, dict[str, dict[str, Any]]]] = field(repr=False)
    warnings: list[str] = field(repr=False)
    settings: dict[str, Any] = field(repr=False)
    versions: dict[str, str] = field(repr=False)
    run: dict[str, Any] = field(repr=False)
    folder: Path | None = field(default=None, repr=False, compare=False)
    comparisons: list[dict[str, Any]] | None = field(default=None, repr=False)
    one_reader: dict[str, Any] | None = field(default=None, repr=False)

    def to_dict(self) -> dict[str, Any]:
        stored = {name: x for name, x in asdict(self).items() if name != "folder" and x is not None}
        return {"format": FORMAT, **stored}

    def to_json(self) -> str:
        """Strict JSON, as `evaluate --json` prints it."""
        return to_json(self.to_dict(), indent=2)

    def _comparison_rows(self) -> list[list[Any]]:
        """Those with each method's own reader, and then any under one reader."""
        pairs = [*(self.comparisons or ()), *(self.one_reader["comparisons"] if self.one_reader else ())]
        return list(map(comparisons.row_of, pairs))

    def to_pandas(self, table: str = "methods") -> "DataFrame":
        """A table with a column for each metric.

        Args:
            table: `methods`, with the ends of each interval as `NAME_low` and `NAME_high`; `one_reader`, the
                same under one reader; `comparisons`; `groups`, by label; or `recordings` or `windows`, which
                are read from `out`.
        """
        check_name(
            table, ("methods", "one_reader", "comparisons", "groups", "recordings", "windows"), "table"
        )
        names = (*METRICS, *COUNTS)
        ends = [f"{name}_{end}" for name in METRICS for end in ("low", "high")]
        if table in ("methods", "one_reader"):
            methods = (
                self.one_reader["methods"] if table == "one_reader" and self.one_reader else self.methods
            )
            rows = (
                [
                    label,
                    *map(found.get, (*names, "subjects")),
                    *_interval_ends(found),
                    *map(found.get, _PARTS),
                ]
                for label, found in methods.items()
            )
            return data_frame(["method", *names, "subjects", *ends, *_PARTS], rows)
        if table == "comparisons":
            return data_frame(comparisons.COLUMNS, self._comparison_rows())
        if table == "groups":
            rows = (
                [column, value, label, *map(found.get, (*names, "subjects")), *_interval_ends(found)]
                for column, values in self.groups.items()
                for value, methods in values.items()
                for label, found in methods.items()
            )
            return data_frame(["label", "label_value", "method", *names, "subjects", *ends], rows)
        if self.folder is None:
            raise UsageError(f"The {table} are kept only on disk. Give `evaluate` a folder as `out`.")
        return read_frame(self.folder / f"{table}.csv")


def summarise(
    outcomes: Iterable[Outcome],
    settings: dict[str, Any],
    *,
    versions: dict[str, str],
    warnings: Sequence[str],
    reader: str | None,
) -> Evaluation:
    """Pool the outcomes in one pass, keeping only sums. A method that only failed gets no score.

    `reader` is the one that also read every method, if any did.
    """
    subjects: BySubject = {label: defaultdict(dict) for label in settings["methods"]}
    reread: BySubject = {label: defaultdict(dict) for label in subjects}
    pooled_as: dict[str, set[str]] = {label: set() for label in subjects}
    groups, log, answered = _Groups(), RunLog(list(warnings)), set()
    for outcome in outcomes:
        log.add(outcome)
        for label, found in outcome.results.items():
            statistics.add(subjects[label][outcome.subject], found["sums"])
            if reader:
                statistics.add(reread[label][outcome.subject], found.get("one_reader", found["sums"]))
            groups.add(outcome, label, found["sums"])
            pooled_as[label].update(filter(None, [found.get("regions")]))
            if found["sums"]["estimated"]:
                answered.add(label)
    working = answered | (subjects.keys() - {failure.get("method") for failure in log.failed})
    log.warnings += [
        f"The label {column!r} has over {MAX_GROUP_VALUES} values, so results are not broken down by it."
        for column in groups.too_varied
    ]
    n_failures = Counter(failure.get("method") for failure in log.failed)

    def scores(by_subject: BySubject, reader: str | None) -> dict[str, Any]:
        scored = {label: sums for label, sums in by_subject.items() if label in working and sums}
        methods: dict[str, dict[str, Any]] = {
            label: _method_summary(list(scored.get(label, {}).values()))
            | {"regions": config["regions"], "pooled_as": sorted(pooled_as[label])}
            | {"reader": reader or reader_of(settings, label), "failures": n_failures[label]}
            for label, config in settings["methods"].items()
        }
        readers = {label: found["reader"] for label, found in methods.items()}
        return {"methods": methods, "comparisons": comparisons.compare(scored, readers)}

    return Evaluation(
        **scores(subjects, None),
        failed=log.failed,
        groups=groups.figures(working),
        warnings=log.warnings,
        settings=settings,
        versions=versions,
        run=log.counts,
        one_reader={"reader": reader, **scores(reread, reader)} if reader else None,
    )


def reader_of(settings: dict[str, Any], label: str) -> str:
    """What read a method's rates. The Toolbox's protocol has a reader of its own."""
    return "toolbox" if settings["protocol"] == "toolbox" else settings["methods"][label]["reader"]


def figures(sums: Sums) -> dict[str, Any]:
    """`METRICS` and `COUNTS` as plain numbers."""
    found = {name: float(value) for name, value in statistics.derive(sums).items()}
    metrics = {name: _defined(found.get(name)) for name in METRICS}
    return metrics | {name: int(sums.get(name, 0)) for name in COUNTS}


class _Groups:
    """Sums by label and value, and then by method and subject."""

    def __init__(self) -> None:
        self._sums: dict[str, dict[str, BySubject]] = defaultdict(dict)
        self.too_varied: list[str] = []

    def add(self, outcome: Outcome, method: str, sums: Sums) -> None:
        for column, value in outcome.labels.items():
            if column not in self.too_varied:
                subjects = self._sums[column].setdefault(value, {}).setdefault(method, {})
                statistics.add(subjects.setdefault(outcome.subject, {}), sums)
                if len(self._sums[column]) > MAX_GROUP_VALUES:
                    self.too_varied.append(column)
                    del self._sums[column]

    def figures(self, methods: Collection[str]) -> dict[str, dict[str, dict[str, dict[str, Any]]]]:
        return {
            column: {
                value: {
                    method: _method_summary(list(subjects.values()) if method in methods else [])
                    for method, subjects in values[value].items()
                }
                for value in values
            }
            for column, values in self._sums.items()
        }


def _method_summary(subjects: list[Sums]) -> dict[str, Any]:
    total: Sums = {}
    for sums in subjects:
        statistics.add(total, sums)
    intervals = statistics.bootstrap(subjects) if len(subjects) >= statistics.LEAST_SUBJECTS else {}
    errors = statistics.standard_errors(total) if subjects else {}
    return figures(total) | {
        "subjects": len(subjects),
        "intervals": {name: intervals.get(name) for name in METRICS},
        "intervals_reason": statistics.too_few(len(subjects)),
        "standard_errors": {name: _defined(value) for name, value in errors.items()},
    }


def _interval_ends(found: dict[str, Any]) -> list[float | None]:
    return [end for name in METRICS for end in found.get("intervals", {}).get(name) or (None, None)]


def _defined(value: float | None) -> float | None:
    return value if value is not None and abs(value) < float("inf") else None
