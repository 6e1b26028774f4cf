"""An evaluation's tables, as plain text, Markdown and LaTeX. A user's label stays text in each."""

import re
import textwrap
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from rppg_torch._files import to_json
from rppg_torch.report.folders import FolderNames
from rppg_torch.scoring.statistics import MISSING_ERROR_BPM, too_few
from rppg_torch.scoring.summary import FORMAT, Evaluation


class Column(NamedTuple):
    """How one metric is printed."""

    name: str
    title: str
    digits: int = 2
    scale: float = 1.0

    def number(self, value: float | None) -> str:
        return "-" if value is None else f"{round(value * self.scale, self.digits) + 0.0:.{self.digits}f}"

    def interval(self, figures: Mapping[str, Any]) -> str:
        """Nothing where all subjects score alike: a bootstrap then shows no doubt, though there is some."""
        ends = figures.get("intervals", {}).get(self.name)
        return self.between(ends) if ends and ends[0] < ends[1] else ""

    def between(self, ends: Sequence[float] | None) -> str:
        return f"[{self.number(ends[0])}, {self.number(ends[1])}]" if ends else ""


class TextTable(NamedTuple):
    """Cells of plain text, and the sentences that go with them."""

    title: str
    legend: str
    header: list[str]
    rows: list[list[str]]


MAE = Column("mae_bpm", "MAE (bpm)")
COVERAGE = Column("coverage", "Coverage (%)", 1, 100)
ACCURACY = (
    MAE,
    Column("rmse_bpm", "RMSE (bpm)"),
    Column("mape_percent", "MAPE (%)"),
    Column("pearson_r", "r", 3),
    Column("within_5_bpm", "Within 5 bpm (%)", 1, 100),
    COVERAGE,
)
AGREEMENT = (
    Column("bias_bpm", "Bias (bpm)"),
    Column("lower_limit_bpm", "Lower limit"),
    Column("upper_limit_bpm", "Upper limit"),
    Column("reported_off_by_10", "Reported, 10 off (%)", 1, 100),
    Column("interval_holds", "Interval holds (%)", 1, 100),
    Column("within_tolerance", "In tolerance (%)", 1, 100),
    Column("accurate_run_s", "Accurate run (s)", 1),
)
WAVEFORM = (
    Column("waveform_snr_db", "Waveform SNR (dB)", 1),
    Column("spectral_snr_db", "Spectral SNR (dB)", 1),
    Column("macc", "MACC"),
    Column("beat_interval_rmse_ms", "Beat interval RMSE (ms)", 1),
    Column("missed_beats", "Missed beats (%)", 1, 100),
)
VARIABILITY = (
    Column("variability_given", "Given (%)", 0, 100),
    Column("sdnn_mae_ms", "SDNN MAE (ms)", 1),
    Column("rmssd_mae_ms", "RMSSD MAE (ms)", 1),
    Column("sdnn_interval_holds", "SDNN interval holds (%)", 0, 100),
    Column("rmssd_interval_holds", "RMSSD interval holds (%)", 0, 100),
)

_WIDTH = 110
_LATEX = {
    **{mark: f"\\{mark}" for mark in "&%$#_{}"},
    **{mark: f"{{{mark}}}" for mark in "[]*"},
    "\\": r"\textbackslash{}",
    "~": r"\textasciitilde{}",
    "^": r"\textasciicircum{}",
    "<": r"\textless{}",
    ">": r"\textgreater{}",
    "|": r"\textbar{}",
}


def folders_of(evaluation: Evaluation) -> FolderNames:
    """What keeps the names of folders outside its dataset from the tables and the report."""
    return FolderNames(filter(None, [evaluation.settings["root"]]))


def caption(evaluation: Evaluation) -> str:
    """What was scored, and how."""
    settings, fullest = (
        evaluation.settings,
        max(evaluation.methods.values(), key=lambda one: one["recordings"]),
    )
    windows = "one rate a recording"
    if settings["window_s"]:
        windows = f"{settings['window_s']:g} s windows every {settings['hop_s']:g} s"
    counts = [
        f"{fullest[name]} {name if fullest[name] != 1 else name[:-1]}" for name in ("recordings", "subjects")
    ]
    n_failed = sum("method" not in failure for failure in evaluation.failed)
    failed = f", {n_failed} failed" if n_failed else ""
    is_partial = any(one["failures"] and one["recordings"] for one in evaluation.methods.values())
    penalty = f" Where one method failed, its windows count as {MISSING_ERROR_BPM:g} bpm off." * is_partial
    return f"{' of '.join(counts)}{failed}; {settings['protocol']} protocol, {windows}.{penalty}"


def named(label: str, figures: Mapping[str, Any]) -> str:
    return _printable(label) + f" (failed on {figures['failures']})" * bool(figures["failures"])


def parts(figures: Mapping[str, Any]) -> list[str]:
    """A method's front end and reader. An input that was pooled already keeps its own front end."""
    wanted, used = figures["regions"], figures["pooled_as"]
    unused = f", not {wanted}" * (wanted not in used)
    return [f"{', '.join(used)}{unused}" if used else wanted, figures["reader"]]


def interval_note(methods: Mapping[str, Mapping[str, Any]]) -> str:
    n_subjects = max(figures["subjects"] for figures in methods.values())
    return too_few(n_subjects) or "Brackets hold a 95 % interval over subjects."


def under_one_reader(evaluation: Evaluation) -> str:
    assert evaluation.one_reader is not None
    reader = evaluation.one_reader["reader"]
    return (
        f"The readers differ, and that alone can decide a ranking. Here {reader} reads every method's pulse."
    )


def differences(evaluation: Evaluation) -> TextTable | None:
    """Each pair with its own readers and, where that is another thing, under one reader."""
    own = evaluation.comparisons or []
    again = evaluation.one_reader["comparisons"] if evaluation.one_reader else []
    pairs = [*own, *(pair for pair, before in zip(again, own, strict=False) if _differ(pair, before))]
    if not pairs:
        return None
    header = ["Methods", "Readers", "MAE difference (bpm)", "Better in", "Ties", "p", "p, Holm"]
    rows = [
        [
            _printable(f"{pair['first']} minus {pair['second']}"),
            " and ".join(dict.fromkeys((pair["first_reader"], pair["second_reader"]))),
            f"{MAE.number(pair['difference_bpm'])} {MAE.between(pair['interval_bpm'])}".strip(),
            f"{pair['first_better']} of {pair['subjects']}",
            str(pair["subjects"] - pair["first_better"] - pair["second_better"]),
            *(_probability(pair[name]) for name in ("p_value", "p_holm")),
        ]
        for pair in pairs
    ]
    test = pairs[0]["reason"] or (
        "Brackets hold a 95 % interval, and p is of a paired permutation test over subjects, before and "
        "after Holm's correction for the number of pairs."
    )
    legend = "Below zero, the first method is better. 'Better in' counts the subjects for whom it is, "
    legend += "and 'Ties' those for whom neither is."
    return TextTable("Differences between methods", f"{legend} {test}", header, rows)


def plain_table(methods: Mapping[str, Mapping[str, Any]]) -> str:
    return _plain(_of_methods("", "", methods, ACCURACY))


def plain_tables(evaluation: Evaluation) -> str:
    """For a terminal, which gets no row for a method with no score."""
    found = _tables(evaluation, ACCURACY, scored_only=True)
    return "\n\n".join(f"{textwrap.fill(table.legend, _WIDTH)}\n\n{_plain(table)}" for table in found)


def markdown_rows(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table of labels and figures. The cells must be safe already."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def markdown_table(evaluation: Evaluation) -> str:
    def safe(text: str) -> str:
        return re.sub(r"[\\`*_\[\]<>|&~$!:@]", r"\\\g<0>", text)

    lines = []
    for title, legend, header, rows in _tables(evaluation, ACCURACY + WAVEFORM[:3]):
        # The columns that may hold a user's words.
        is_users = [name in ("Method", "Methods", "Front end") for name in header]
        rows = [
            [safe(cell) if is_named else cell for cell, is_named in zip(row, is_users, strict=True)]
            for row in rows
        ]
        lines += [f"## {title}", ""] * bool(title) + [markdown_rows(header, rows), "", legend, ""]
    return "\n".join([*lines, _made_by(evaluation), "", f"    {_provenance(evaluation)}", ""])


def latex_table(evaluation: Evaluation) -> str:
    """`table` environments that need no package."""
    escape, lines = str.maketrans(_LATEX), [f"% {_provenance(evaluation)}"]
    for table in _tables(evaluation, ACCURACY):
        header, *rows = (
            " & ".join(cell.translate(escape) for cell in row) + r" \\" for row in (table.header, *table.rows)
        )
        lines += [
            r"\begin{table}",
            r"\centering\footnotesize",
            rf"\caption{{{table.legend.translate(escape)} {_made_by(evaluation)}}}",
            rf"\begin{{tabular}}{{l{'r' * (len(table.header) - 1)}}}",
            *(r"\hline", header, r"\hline", *rows, r"\hline"),
            *(r"\end{tabular}", r"\end{table}", ""),
        ]
    return "\n".join(lines)


def _tables(
    evaluation: Evaluation, columns: Sequence[Column], *, scored_only: bool = False
) -> list[TextTable]:
    def of_methods(title: str, legend: str, methods: Mapping[str, Mapping[str, Any]]) -> TextTable:
        shown = {label: found for label, found in methods.items() if found["recordings"] or not scored_only}
        return _of_methods(title, legend, shown, columns)

    found = [of_methods("", f"{caption(evaluation)} {interval_note(evaluation.methods)}", evaluation.methods)]
    if evaluation.one_reader:
        found.append(
            of_methods(
                "Accuracy under one reader", under_one_reader(evaluation), evaluation.one_reader["methods"]
            )
        )
    return [
        TextTable(*folders_of(evaluation).hide(table)) for table in (*found, differences(evaluation)) if table
    ]


def _of_methods(
    title: str, legend: str, methods: Mapping[str, Mapping[str, Any]], columns: Sequence[Column]
) -> TextTable:
    rows = []
    for label, figures in methods.items():
        cells = [column.number(figures[column.name]) for column in columns]
        cells[0] = f"{cells[0]} {columns[0].interval(figures)}".strip()
        rows.append([named(label, figures), *cells, *map(_printable, parts(figures))])
    return TextTable(
        title, legend, ["Method", *(column.title for column in columns), "Front end", "Reader"], rows
    )


def _plain(table: TextTable) -> str:
    rows = [table.header, *table.rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for label, *cells in rows
    )


def _differ(pair: Mapping[str, Any], other: Mapping[str, Any]) -> bool:
    return any(pair[name] != other[name] for name in ("first_reader", "second_reader", "difference_bpm"))


def _probability(value: float | None) -> str:
    return "-" if value is None else f"{value:.2g}"


def _printable(text: str) -> str:
    return "".join(mark if mark.isprintable() else " " for mark in text)


def _made_by(evaluation: Evaluation) -> str:
    return f"Made by rppg-torch {evaluation.versions['rppg-torch']}."


def _provenance(evaluation: Evaluation) -> str:
    settings = folders_of(evaluation).hide(evaluation.settings)
    return to_json({"format": FORMAT, "settings": settings, "versions": evaluation.versions})
