"""An evaluation's conclusions in words: which method is better, and why a recording went wrong."""

from collections import Counter
from collections.abc import Mapping
from typing import Any

import numpy as np

from rppg_torch.running.outcomes import Outcome
from rppg_torch.scoring.comparisons import TIE_BPM
from rppg_torch.scoring.review import OUT_OF_STEP
from rppg_torch.scoring.summary import Evaluation

_LEVEL = 0.05  # of the test between methods
_SMALL_BPM = 2.0  # a recording with a smaller MAE needs no cause
_MOST = 0.5  # a cause must account for this share of the error
_NEARLY_ALL = 0.8  # of its windows, which another method must trust to show that the pulse is there
_NEAR_HARMONIC = 0.1  # in octaves


def which_is_better(evaluation: Evaluation) -> str:
    """The method with the lowest MAE under one reader, and how surely it beats the next."""
    again = evaluation.one_reader or {"methods": evaluation.methods, "comparisons": evaluation.comparisons}
    scored = {label: found for label, found in again["methods"].items() if found["recordings"]}
    best, *others = sorted(scored, key=lambda label: scored[label]["mae_bpm"])
    error = f"a mean absolute error of {scored[best]['mae_bpm']:.2f} bpm"
    reader = f"“{scored[best]['reader']}” reader"
    if not others:
        return f"With the {reader}, {best} has {error}. No other method was scored, so there is no ranking."
    pairs = {frozenset((pair["first"], pair["second"])): pair for pair in again["comparisons"]}
    second, pair = others[0], pairs[frozenset((best, others[0]))]
    wins = {pair["first"]: pair["first_better"], pair["second"]: pair["second_better"]}
    if abs(pair["difference_bpm"]) < TIE_BPM:
        lead = f"{best} and {second} tie for the best, with {error}"
    else:
        against = f"with {error} against {scored[second]['mae_bpm']:.2f} for {second}"
        if pair["p_holm"] is None:
            lead = f"{best} is ahead, {against}, but the subjects are too few to say how surely"
        elif pair["p_holm"] < _LEVEL:
            lead = f"{best} is better, {against}, by more than chance would give (p = {pair['p_holm']:.2g})"
        else:
            lead = f"{best} is ahead, {against}, but that may be chance (p = {pair['p_holm']:.2g})"
    beaten = [label for label in others[1:] if (pairs[frozenset((best, label))]["p_holm"] or 1) < _LEVEL]
    return (
        f"With every method read by the {reader}, {lead}. Counting subjects, {best} wins {wins[best]}, "
        f"{second} wins {wins[second]}, and {pair['ties']} tie."
        + f" {best} beats {', '.join(beaten)} by more than chance would give."
        * bool(beaten)
    )


def likely_cause(outcome: Outcome, label: str, one_reader: str | None) -> str:
    """The first explanation that accounts for most of a method's error on a recording."""
    found = outcome.results[label]
    mae_bpm = _mae_bpm(found["sums"])
    reread_bpm = {name: _mae_bpm(one.get("one_reader", one["sums"])) for name, one in outcome.results.items()}
    reference_bpm, guess_bpm, rate_bpm = (
        np.array(found["windows"][name], float) for name in ("reference_bpm", "candidate_bpm", "rate_bpm")
    )
    errors_bpm = np.nan_to_num(np.abs(guess_bpm - reference_bpm))

    def holds_most(is_chosen: np.ndarray) -> bool:
        return bool(errors_bpm[is_chosen].sum() > _MOST * found["sums"]["error"])

    if mae_bpm < _SMALL_BPM:
        return "none is needed, since the error is small."
    if errors_bpm.sum() < _MOST * found["sums"]["error"]:
        return "missing data. Most of the error is the penalty for windows with no estimate."
    if reread_bpm[label] < _MOST * mae_bpm:
        return f"the reader. Read by “{one_reader}”, the same waveform is {reread_bpm[label]:.1f} bpm off."
    if any(OUT_OF_STEP in warning for warning in outcome.warnings):
        return "the reference, which seems to be out of step with the video."
    best = min(reread_bpm, key=reread_bpm.__getitem__)
    sums = outcome.results[best].get("one_reader", outcome.results[best]["sums"])
    if reread_bpm[best] < _MOST * mae_bpm and sums["reported"] >= _NEARLY_ALL * sums["windows"]:
        return f"the method. The pulse is there, since {best} is only {reread_bpm[best]:.1f} bpm off."
    if holds_most(is_withheld := np.isnan(rate_bpm)):
        by_reason = Counter[Any]()
        for window in np.flatnonzero(is_withheld):
            by_reason[found["windows"]["reason"][window]] += errors_bpm[window]
        [(reason, _)] = by_reason.most_common(1)
        return f"the signal. Most of the error is in windows that were withheld. {reason or ''}"
    if holds_most(np.abs(np.abs(np.log2(guess_bpm / reference_bpm)) - 1) < _NEAR_HARMONIC):
        return (
            "a harmonic. The rate is double or half the reference's, so one of the two miscounts the beats."
        )
    return (
        "the reference, or a rhythm that is not the pulse. No method does much better; compare the waveforms."
    )


def _mae_bpm(sums: Mapping[str, float]) -> float:
    return sums["error"] / sums["windows"]
