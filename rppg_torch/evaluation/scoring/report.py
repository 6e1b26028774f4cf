"""The HTML report of an evaluation."""

import heapq
import math
from collections.abc import Mapping
from functools import partial
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rppg_torch.evaluation import tables
from rppg_torch.evaluation.running.checkpoint import Checkpoint
from rppg_torch.evaluation.scoring.summary import Evaluation, figures
from rppg_torch.report.page import INK, MUTED, SERIES, embed, render_page

MAX_POINTS = 4000
MAX_LISTED = 50


def render_report(evaluation: Evaluation, outcomes: Checkpoint) -> str:
    """One self-contained page, whose size does not grow with the dataset."""
    methods = {label: found for label, found in evaluation.methods.items() if found["recordings"]}
    points = _sample_windows(methods, outcomes)
    plots = {
        label: embed(
            partial(_bland_altman, points=points[label], summary=summary, colour=SERIES[index % len(SERIES)]),
            alt=f"Bland-Altman plot of {label}",
        )
        for index, (label, summary) in enumerate(methods.items())
        if len(points[label])
    }
    scored = (
        (outcome.recording, {label: figures(outcome.results[label]["sums"]) for label in methods})
        for outcome in outcomes
        if outcome.results and methods
    )
    return render_page(
        "evaluation/templates/evaluation.html",
        title=f"Evaluation of {PurePath(evaluation.settings['root'] or 'recordings').name}",
        evaluation=evaluation,
        methods=methods,
        caption=tables.caption(evaluation),
        tables=tables,
        plots=plots,
        groups={column: values for column, values in evaluation.groups.items() if len(values) > 1},
        hardest=heapq.nlargest(MAX_LISTED, scored, key=lambda row: next(iter(row[1].values()))["mae_bpm"]),
        most=MAX_LISTED,
    )


def _sample_windows(methods: Mapping[str, Any], outcomes: Checkpoint) -> dict[str, np.ndarray]:
    """For each method, `(window, 3)`: the reference, the candidate and the reported rate, thinned evenly."""
    strides = {label: math.ceil(found["windows"] / MAX_POINTS) for label, found in methods.items()}
    seen = dict.fromkeys(strides, 0)
    kept: dict[str, list[list[float]]] = {label: [] for label in strides}
    for outcome in outcomes:
        for label in methods if outcome.results else ():
            windows = outcome.results[label]["windows"]
            columns = [windows[name] for name in ("reference_bpm", "candidate_bpm", "rate_bpm")]
            rows = np.array(columns, dtype=float).T
            rows = rows[np.isfinite(rows[:, :2]).all(1)]
            kept[label] += rows[-seen[label] % strides[label] :: strides[label]].tolist()
            seen[label] += len(rows)
    return {label: np.array(rows) for label, rows in kept.items()}


def _bland_altman(figure: Figure, *, points: np.ndarray, summary: Mapping[str, Any], colour: str) -> None:
    axes = figure.add_subplot()
    reference, candidate, rate = points.T
    mean, difference = (candidate + reference) / 2, candidate - reference
    few = len(points) < 100
    for shown, tint, label in (
        (np.isnan(rate), "#b4bac5", "withheld"),
        (np.isfinite(rate), colour, "reported"),
    ):
        if shown.any():
            style = {"s": 26 if few else 9, "alpha": 0.9 if few else 0.55, "linewidths": 0}
            axes.scatter(mean[shown], difference[shown], color=tint, label=label, **style)  # type: ignore[arg-type]
    axes.axhline(summary["bias_bpm"], color=INK, linewidth=0.9)
    for name in ("lower_limit_bpm", "upper_limit_bpm"):
        if summary[name] is not None:
            axes.axhline(summary[name], color=MUTED, linewidth=0.9, linestyle="--")
    axes.set(xlabel="Mean of estimate and reference (bpm)", ylabel="Estimate less reference (bpm)")
    axes.legend(
        frameon=False, fontsize=8.5, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98), markerscale=1.5
    )
