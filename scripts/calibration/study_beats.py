"""Score the single beats and the variability, with constants that were chosen on other people.

    python scripts/calibration/study_beats.py DATA --cache DIR

Each person is scored with the setting that did best on all the others. The settings are the defaults, and
each of the constants below moved down or up. The defaults' own figures stand beside them.
"""

import argparse
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from labelled_cases import Case, Cases
from studies import posterior_of

import rppg_torch
from rppg_torch.dsp.ragged import Spans
from rppg_torch.estimator import Batch
from rppg_torch.model import Heart
from rppg_torch.model.beats.search import BeatModel
from rppg_torch.model.beats.timing import time_beats
from rppg_torch.model.beats.weighing import with_single_beats
from rppg_torch.model.count import Count
from rppg_torch.model.inference import Assumptions, infer_traces
from rppg_torch.scoring.tables import markdown_rows
from rppg_torch.signals import on_host
from rppg_torch.vitals import measure_variability
from rppg_torch.vitals.beats import BeatList
from rppg_torch.vitals.variability import TachogramPrior, estimate_variability

WINDOW_S = 10.0
FACTORS = (0.75, 4 / 3)
BEAT_CONSTANTS = (
    *("height_spread", "least_height", "early_loss", "silent", "dicrotic_cost", "noise_floor", "noise_share"),
    *("paced_spread", "recovery", "lasting", "asymmetry", "misfit_ratio", "allowed_misfit", "doubt"),
)
TACHOGRAM_CONSTANTS = (
    "rmssd_s",
    "knee_hz",
    "fall",
    "level_spread",
    "band_spread",
    "noise_factor",
    "noise_spread",
)


def settings_near(usual, names: Sequence[str]) -> list:
    """The usual one comes first."""

    def scaled(value, factor):
        return tuple(factor * x for x in value) if isinstance(value, tuple) else factor * value

    return [usual] + [
        replace(usual, **{name: scaled(getattr(usual, name), factor)}) for name in names for factor in FACTORS
    ]


def chosen_on_others(loss: np.ndarray, subjects: Sequence[str]) -> np.ndarray:
    """For each row of `(case, setting)`, the best setting on the cases of other subjects."""
    return np.array([np.nanmean(loss[np.not_equal(subjects, one)], 0).argmin() for one in subjects])


def rates_bpm(beats_s: np.ndarray, starts_s: np.ndarray) -> np.ndarray:
    inside = (beats_s[(beats_s >= start_s) & (beats_s <= start_s + WINDOW_S)] for start_s in starts_s)
    return np.array([60 * (len(one) - 1) / np.ptp(one) if len(one) > 1 else np.nan for one in inside])


def rhythm_scores(by_ecg: Case, by_pulse: Case, settings: Sequence[BeatModel]) -> list[list[float]]:
    """For each setting: the share within 5 bpm, the share marked, and the mean of log(1 + error).

    Some beats send out no pulse, so any rate between the pulse's and the ECG's is right.
    """
    signals = Batch([by_ecg.traces], torch.zeros(())).signals
    alone = infer_traces(signals, Assumptions(heart=Heart(upsets=0)))
    starts_s = np.arange(by_ecg.traces.duration_s - WINDOW_S - 1)
    spans = Spans.of(starts_s, WINDOW_S, signals.fps, signals.weight)
    references_bpm, rows = [rates_bpm(case.beats_s, starts_s) for case in (by_ecg, by_pulse)], []
    for setting in settings:
        count = Count.of(with_single_beats(alone.posterior, alone.observation.seen, Heart(), setting), spans)
        found_bpm = count.rate_bpm[0].numpy()
        error_bpm = np.abs(found_bpm - np.nanmedian([*references_bpm, found_bpm], 0))
        rows.append([np.mean(error_bpm <= 5), count.is_irregular.float().mean(), np.log1p(error_bpm).mean()])
    return rows


def variability_scores(case: Case, settings: Sequence[TachogramPrior]) -> list[list[float]]:
    """For each setting, of SDNN and then of RMSSD: the error, whether the interval holds, and its width."""
    posterior = posterior_of(case.traces, Assumptions())
    beats = BeatList.of([on_host(x[0]) for x in time_beats(posterior)], posterior.step_s)
    true = measure_variability(case.beats_s[(case.beats_s > 0) & (case.beats_s < case.traces.duration_s)])
    listed_s = np.array([np.inf, *rppg_torch.fit(case.traces).faces[0].beats_s])
    is_trusted, rows = np.abs(beats.time_s[:, None] - listed_s).min(1) < 0.01, []
    for setting in settings:
        found, row = estimate_variability(beats, is_trusted, setting), []
        for name in ("sdnn", "rmssd"):
            true_ms, found_ms = getattr(true, f"{name}_ms"), getattr(found, f"{name}_ms")
            low_ms, high_ms = getattr(found, f"{name}_interval_ms") or (None, None)
            is_given = found_ms is not None
            row += (
                [abs(found_ms - true_ms), low_ms <= true_ms <= high_ms, high_ms - low_ms]
                if is_given
                else [np.nan] * 3
            )
        rows.append(row)
    return rows


def study_rhythms(source: Cases) -> str:
    pairs, settings = list(source.rhythms()), settings_near(BeatModel(), BEAT_CONSTANTS)
    scores = np.array([rhythm_scores(*pair, settings) for pair in pairs])
    kinds = np.array([case.kind for case, _ in pairs])
    wrongly_marked = np.select([kinds == "regular", kinds == "irregular"], [scores.T[1], 1 - scores.T[1]]).T
    chosen = chosen_on_others(scores[..., 2] + wrongly_marked, [case.subject for case, _ in pairs])
    left_out = scores[np.arange(len(pairs)), chosen]
    rows = [
        [
            kind,
            *(
                f"{100 * one[kinds == kind, column].mean():.1f} %"
                for one in (left_out, scores[:, 0])
                for column in (0, 1)
            ),
        ]
        for kind in ("regular", "ectopic", "irregular")
    ]
    return markdown_rows(
        ["Rhythm", "Within 5 bpm, left out", "Marked", "Within 5 bpm, defaults", "Marked"], rows
    )


def study_variability(source: Cases) -> str:
    cases = [case for case in (*source.tables(), *source.fingertips()) if case.kind != "infrared"]
    scores = np.array(
        [variability_scores(case, settings_near(TachogramPrior(), TACHOGRAM_CONSTANTS)) for case in cases]
    )
    # A setting must not win by withholding, so that costs as much as a poor estimate.
    loss = np.nan_to_num(
        scores[..., 0] + scores[..., 3], nan=np.nanquantile(scores[..., 0] + scores[..., 3], 0.9)
    )
    left_out = scores[np.arange(len(cases)), chosen_on_others(loss, [case.subject for case in cases])]
    rows = [
        [name, f"{np.isfinite(one[:, 0]).mean():.2f}", *(f"{x:.2f}" for x in np.nanmean(one, 0))]
        for name, one in (("Left out", left_out), ("Defaults", scores[:, 0]))
    ]
    parts = [f"{name} {part}" for name in ("SDNN", "RMSSD") for part in ("MAE, ms", "holds", "width, ms")]
    return markdown_rows(["Constants", "Given", *parts], rows)


parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
parser.add_argument("data", type=Path)
parser.add_argument("--cache", type=Path, required=True, help="a folder for the extracted traces")
arguments = parser.parse_args()
with torch.no_grad():
    for study in (study_rhythms, study_variability):
        print(study(Cases(arguments.data, arguments.cache)), end="\n\n")
