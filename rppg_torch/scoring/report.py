"""The HTML report of an evaluation: its figures, its lists of recordings, and its methods paragraph."""

import heapq
import math
from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from functools import partial
from itertools import islice
from pathlib import PurePath
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rppg_torch._figures import BLUE, CAUTION, INK, MUTED, TRUSTED, WITHHELD, embed
from rppg_torch.report import wording
from rppg_torch.report.folders import FolderNames
from rppg_torch.report.page import render_page
from rppg_torch.running.outcomes import Outcome, Outcomes
from rppg_torch.scoring import tables, verdicts
from rppg_torch.scoring.review import EXCERPT_S
from rppg_torch.scoring.statistics import LEAST_SUBJECTS
from rppg_torch.scoring.summary import Evaluation, figures

MAX_POINTS = 4000
MAX_LISTED = 50
MAX_DRAWN = 4

_FEW_METHODS = 2  # with more, each gets half as many figures
_WIDTH_IN = 4.9  # of a figure, which fills one of two columns
_LEAST_RANGE_BPM = 4.0  # of an axis
# What may have been done with a recording's reference, in the order in which it is told.
_REFERENCE_STEPS = {
    "spectrum": "the true rate was the peak of the contact PPG's spectrum, and no part of that PPG was left "
    "out for its quality",
    "beats": "the true rate was the mean rate of the reference's beats in each window",
    "readings": "the true rate was the mean of a device's readings in each window",
    "one rate": "the true rate was one given number for the whole recording",
    "offset given": "the reference's times were shifted by a given offset",
    "offset found": "the reference's offset was found by matching its beats to those of the “joint” method",
}


def render_report(evaluation: Evaluation, outcomes: Outcomes) -> str:
    """One self-contained page, whose size does not grow with the dataset."""
    methods = {label: found for label, found in evaluation.methods.items() if found["recordings"]}
    points, folders = _sample_windows(methods, outcomes), tables.folders_of(evaluation)
    scale = _common_scale(points, methods)
    plots = {
        label: embed(
            partial(_bland_altman, points=points[label], summary=summary, scale=scale),
            alt=f"Bland-Altman plot of {folders.hide(label)}",
            width_in=_WIDTH_IN,
            height_in=3.0,
        )
        for label, summary in methods.items()
        if len(points[label])
    }
    n_drawn = MAX_DRAWN if len(methods) <= _FEW_METHODS else MAX_DRAWN // 2
    worst = {label: _worst(label, outcomes, n_drawn) for label in methods}
    return render_page(
        "scoring/templates/evaluation.html",
        folders,
        title=f"Evaluation of {PurePath(evaluation.settings['root'] or 'recordings').name}",
        evaluation=evaluation,
        methods=methods,
        caption=tables.caption(evaluation),
        tables=tables,
        plots=plots,
        groups={column: values for column, values in evaluation.groups.items() if len(values) > 1},
        hardest=_hardest(methods, outcomes),
        verdict=verdicts.which_is_better(evaluation) if methods else None,
        worst=_drawn(worst, evaluation, folders),
        withheld={label: _withheld(label, outcomes) for label in methods},
        least_subjects=LEAST_SUBJECTS,
        most=MAX_LISTED,
        paragraph=_methods_paragraph(evaluation, outcomes),
    )


def _sample_windows(methods: Mapping[str, Any], outcomes: Outcomes) -> dict[str, np.ndarray]:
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


def _common_scale(points: Mapping[str, np.ndarray], methods: Mapping[str, Any]) -> dict[str, Any]:
    """The limits that hold every method's Bland-Altman plot, so that the plots can be compared by eye."""
    reference, candidate, _ = np.concatenate(
        [np.empty((0, 3)), *(one.reshape(-1, 3) for one in points.values())]
    ).T
    limits = [found[f"{end}_limit_bpm"] for found in methods.values() for end in ("lower", "upper")]
    differences = np.r_[candidate - reference, np.array(limits, float)]
    return {
        "xlim": _range_of((candidate + reference) / 2),
        "ylim": _range_of(np.r_[differences, -differences]),
    }


def _range_of(values_bpm: np.ndarray) -> tuple[float, float]:
    known = values_bpm[np.isfinite(values_bpm)]
    low, high = (known.min(), known.max()) if len(known) else (0.0, 0.0)
    half = 0.55 * max(high - low, _LEAST_RANGE_BPM)
    return (low + high) / 2 - half, (low + high) / 2 + half


def _bland_altman(
    figure: Figure, *, points: np.ndarray, summary: Mapping[str, Any], scale: Mapping[str, Any]
) -> None:
    axes = figure.add_subplot()
    reference, candidate, rate = points.T
    mean, difference = (candidate + reference) / 2, candidate - reference
    few = len(points) < 100
    for shown, tint, label in (
        (np.isnan(rate), WITHHELD, "withheld"),
        (np.isfinite(rate), TRUSTED, "reported"),
    ):
        if shown.any():
            style = {"s": 26 if few else 9, "alpha": 0.9 if few else 0.55, "linewidths": 0}
            axes.scatter(mean[shown], difference[shown], color=tint, label=label, **style)  # type: ignore[arg-type]
    axes.axhline(summary["bias_bpm"], color=INK, linewidth=0.9)
    for name in ("lower_limit_bpm", "upper_limit_bpm"):
        if summary[name] is not None:
            axes.axhline(summary[name], color=MUTED, linewidth=0.9, linestyle="--")
    axes.set(xlabel="Mean of estimate and reference (bpm)", ylabel="Estimate less reference (bpm)", **scale)
    axes.legend(
        frameon=False, fontsize=8.5, ncols=2, loc="lower right", bbox_to_anchor=(1, 0.98), markerscale=1.5
    )


def _mae_bpm(outcome: Outcome, label: str) -> float:
    sums = outcome.results[label]["sums"]
    return sums["error"] / sums["windows"]


def _hardest(methods: Mapping[str, Any], outcomes: Outcomes) -> list[tuple[str, dict[str, Any]]]:
    """Every method's worst recording, then every method's second worst, and so on."""

    def ranked(label: str) -> list[Outcome]:
        scored = (outcome for outcome in outcomes if outcome.results)
        return heapq.nlargest(MAX_LISTED, scored, key=partial(_mae_bpm, label=label))

    in_turn = {one.recording: one for place in zip(*map(ranked, methods), strict=True) for one in place}
    return [
        (name, {label: figures(outcome.results[label]["sums"]) for label in methods})
        for name, outcome in islice(in_turn.items(), MAX_LISTED)
    ]


def _withheld(label: str, outcomes: Iterable[Outcome]) -> list[tuple[str, int]]:
    """Each reason for which a method gave no rate in a scored window, and how often."""
    counts = Counter[str]()
    for windows in (outcome.results[label]["windows"] for outcome in outcomes if outcome.results):
        rows = zip(windows["reason"], windows["reference_bpm"], strict=True)
        counts.update(reason for reason, reference_bpm in rows if reason and math.isfinite(reference_bpm))
    return counts.most_common(MAX_LISTED)


def _worst(label: str, outcomes: Outcomes, count: int) -> list[Outcome]:
    """The recordings with a method's largest errors, of those that can be drawn."""
    drawable = (outcome for outcome in outcomes if "excerpt" in outcome.results.get(label, ()))
    return heapq.nlargest(count, drawable, key=partial(_mae_bpm, label=label))


def _drawn(
    worst: Mapping[str, list[Outcome]], evaluation: Evaluation, folders: FolderNames
) -> list[dict[str, Any]]:
    """Each with its likely cause and its figure. All have one scale of rates."""
    chosen = [(label, outcome) for label, outcomes in worst.items() for outcome in outcomes]
    windows = [outcome.results[label]["windows"] for label, outcome in chosen]
    rates_bpm = [bpm for one in windows for bpm in (*one["reference_bpm"], *one["candidate_bpm"])]
    range_bpm = _range_of(np.array(rates_bpm, float))
    return [
        {
            "label": label,
            "outcome": outcome,
            "mae_bpm": _mae_bpm(outcome, label),
            "cause": verdicts.likely_cause(outcome, label, (evaluation.one_reader or {}).get("reader")),
            "withheld": _withheld(label, [outcome]),
            "plot": embed(
                partial(_beside_reference, found=outcome.results[label], range_bpm=range_bpm),
                alt=folders.hide(
                    f"The reference of {outcome.recording} with its beats, beside the pulse of {label}"
                ),
                width_in=_WIDTH_IN,
                height_in=3.6,
            ),
        }
        for label, outcome in chosen
    ]


def _beside_reference(figure: Figure, *, found: Mapping[str, Any], range_bpm: tuple[float, float]) -> None:
    """Both rates over the whole recording, above both waveforms around its worst window."""
    windows, excerpt = found["windows"], found["excerpt"]
    span_s = excerpt["start_s"], excerpt["start_s"] + EXCERPT_S
    rates, waves = figure.add_subplot(5, 1, (1, 2)), figure.add_subplot(5, 1, (3, 5))
    centres_s = (np.array(windows["start_s"]) + windows["end_s"]) / 2
    reference_bpm, candidate_bpm, rate_bpm = (
        np.array(windows[name], float) for name in ("reference_bpm", "candidate_bpm", "rate_bpm")
    )
    rates.plot(centres_s, reference_bpm, ".-", color=INK, label="reference", lw=1, ms=2.5)
    rates.plot(centres_s, rate_bpm, ".-", color=TRUSTED, label="reported", lw=1, ms=2.5)
    if (is_withheld := np.isnan(rate_bpm) & np.isfinite(candidate_bpm)).any():
        guesses = centres_s[is_withheld], candidate_bpm[is_withheld]
        rates.plot(*guesses, "x", color=MUTED, label="withheld", ms=3.5, mew=0.8)
    rates.axvspan(*span_s, color=BLUE, alpha=0.12, linewidth=0)
    rates.set(ylabel="Heart rate (bpm)", xlabel="Time (s)", ylim=range_bpm)
    rates.legend(frameon=False, fontsize=8.5, ncols=3, loc="lower right", bbox_to_anchor=(1, 0.95))

    waves.vlines(excerpt["beats_s"], 0, 2.3, color=MUTED, linewidth=0.5, alpha=0.6)
    waves.plot(excerpt["beats_s"], [2.3] * len(excerpt["beats_s"]), "v", color=INK, markersize=3)
    for name, level, colour in (("reference", 1.15, INK), ("pulse", 0, BLUE)):
        time_s, values = excerpt[name]
        waves.plot(time_s, level + np.array(values), color=colour, linewidth=0.9)
    for fault_s in excerpt["faults_s"]:
        waves.axvspan(*fault_s, color=CAUTION, alpha=0.2, linewidth=0)
    waves.set(xlim=span_s, xlabel="Time (s)", yticks=[0.5, 1.65], yticklabels=["camera", "reference"])


def _methods_paragraph(evaluation: Evaluation, outcomes: Iterable[Outcome]) -> str:
    """What was done, in words for a paper."""
    used, steps, window_s = [], Counter[str | None](), evaluation.settings["window_s"]
    for outcome in (outcome for outcome in outcomes if outcome.results):
        used.append(outcome.used)
        steps[outcome.reference_kind] += 1
        steps[
            "offset found" if outcome.is_offset_found else "offset given" if outcome.offset_s else None
        ] += 1
        windows = next(iter(outcome.results.values()))["windows"]
        steps["short"] += bool(window_s) and windows["end_s"][0] - windows["start_s"][0] < window_s - 1e-6
    n_unscored = max(found["unreferenced"] for found in evaluation.methods.values())
    return wording.with_references(
        [
            "Heart rate by remote photoplethysmography was compared with a reference in "
            f"{wording.recordings(len(used))}, using {wording.software(evaluation.versions)}.",
            *wording.extraction(used),
            *_estimation(evaluation),
            wording.SHORT * bool(steps["short"]),
            *(wording.in_some(words, steps[step], len(used)) for step, words in _REFERENCE_STEPS.items()),
            f"Windows with a faulty or missing reference were left out ({n_unscored} in all)."
            * bool(n_unscored),
            "Errors count every window's best guess, whether or not it was withheld.",
            *_statistics(evaluation),
        ]
    )


def _estimation(evaluation: Evaluation) -> Iterator[str]:
    settings = evaluation.settings
    is_toolbox = settings["protocol"] == "toolbox"
    scored = {label: found for label, found in evaluation.methods.items() if found["recordings"]}
    front_ends = {name for found in scored.values() for name in found["pooled_as"]}
    methods = []
    for label, found in scored.items():
        config = settings["methods"][label]
        is_own_front_end = len(front_ends) > 1 and len(scored) > 1 and config["regions"] in found["pooled_as"]
        methods.append(
            f"the {wording.method(config)}"
            + f" on the “{config['regions']}” front end" * is_own_front_end
            + f" with the {wording.reader(config)}" * (not is_toolbox)
        )
    yield f"The pulse was recovered by {'; by '.join(methods)}."

    windows = "over each whole recording"
    if settings["window_s"]:
        windows = f"in windows of {settings['window_s']:g} s every {settings['hop_s']:g} s"
    low_bpm, high_bpm = settings["band_bpm"]
    peak = ", as the peak of the pulse's spectrum, following rPPG-Toolbox" * is_toolbox
    yield f"Rates were read from {low_bpm:g} to {high_bpm:g} bpm, {windows}{peak}."


def _statistics(evaluation: Evaluation) -> Iterator[str]:
    if any(found["intervals"]["mae_bpm"] for found in evaluation.methods.values()):
        yield "Their 95 % intervals come from resampling whole subjects."
    if evaluation.one_reader:
        yield f"Every method's pulse was also read with the “{evaluation.one_reader['reader']}” reader."
    if any(pair["p_value"] is not None for pair in evaluation.comparisons or ()):
        yield (
            "Methods were compared by the paired difference in mean absolute error, with a two-sided "
            "permutation test that flips the sign of each subject's difference, the 95 % interval that "
            "inverts it, and Holm's correction over the pairs."
        )
    yield from wording.vitals({"sdnn_ms": found["sdnn_mae_ms"]} for found in evaluation.methods.values())
