"""The table of methods, as plain text, Markdown and LaTeX. A user's label stays text in each."""

import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any, NamedTuple

from rppg_torch._files import to_json
from rppg_torch.evaluation.scoring.summary import FORMAT, Evaluation


class Column(NamedTuple):
    """How one metric is printed."""

    name: str
    title: str
    digits: int = 2
    scale: float = 1.0

    def number(self, value: float | None) -> str:
        return "-" if value is None else f"{round(value * self.scale, self.digits) + 0.0:.{self.digits}f}"

    def interval(self, figures: Mapping[str, Any]) -> str:
        ends = figures.get("intervals", {}).get(self.name)
        return f"[{self.number(ends[0])}, {self.number(ends[1])}]" if ends else ""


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
    n_failed = len({failure["recording"] for failure in evaluation.failed})
    failed = f", {n_failed} failed" if n_failed else ""
    return f"{' of '.join(counts)}{failed}; {settings['protocol']} protocol, {windows}."


def plain_table(methods: Mapping[str, Mapping[str, Any]]) -> str:
    rows = _rows(methods, ACCURACY)
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    return "\n".join(
        "  ".join([label.ljust(widths[0]), *map(str.rjust, cells, widths[1:])]) for label, *cells in rows
    )


def markdown_rows(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A Markdown table of labels and figures. The cells must be safe already."""
    rule = ["---", *["---:"] * (len(header) - 1)]
    return "\n".join(f"| {' | '.join(row)} |" for row in (header, rule, *rows))


def markdown_table(evaluation: Evaluation) -> str:
    header, *rows = _rows(evaluation.methods, ACCURACY + WAVEFORM[:3])
    rows = [[re.sub(r"[\\`*_\[\]<>|&~$!:@]", r"\\\g<0>", label), *cells] for label, *cells in rows]
    return "\n".join(
        [markdown_rows(header, rows), "", _legend(evaluation), "", f"    {_provenance(evaluation)}", ""]
    )


def latex_table(evaluation: Evaluation) -> str:
    """A `table` environment that needs no package."""
    escape = str.maketrans(_LATEX)
    header, *rows = (
        " & ".join(cell.translate(escape) for cell in row) + r" \\"
        for row in _rows(evaluation.methods, ACCURACY)
    )
    return "\n".join(
        [
            f"% {_provenance(evaluation)}",
            r"\begin{table}",
            r"\centering\footnotesize",
            rf"\caption{{{_legend(evaluation).translate(escape)}}}",
            rf"\begin{{tabular}}{{l{'r' * len(ACCURACY)}}}",
            *(r"\hline", header, r"\hline", *rows, r"\hline"),
            *(r"\end{tabular}", r"\end{table}", ""),
        ]
    )


def _rows(methods: Mapping[str, Mapping[str, Any]], columns: Sequence[Column]) -> list[list[str]]:
    rows = [["Method", *(column.title for column in columns)]]
    for label, figures in methods.items():
        cells = [column.number(figures[column.name]) for column in columns]
        cells[0] = f"{cells[0]} {columns[0].interval(figures)}".strip()
        rows.append(["".join(mark if mark.isprintable() else " " for mark in label), *cells])
    return rows


def _legend(evaluation: Evaluation) -> str:
    return (
        f"{caption(evaluation)} Brackets hold a 95 % interval over subjects. "
        f"Made by rppg-torch {evaluation.versions['rppg-torch']}."
    )


def _provenance(evaluation: Evaluation) -> str:
    return to_json({"format": FORMAT, "settings": evaluation.settings, "versions": evaluation.versions})
