"""Fit the constants from traces to a rate by the posterior of the reference's rate, with subjects left out.

    python scripts/calibration/fit_constants.py DATA --cache DIR

For each group of constants and each set it prints how two losses change on subjects that were left out: the
negative log posterior, and log(1 + error in bpm). Lower is better, and ± is the standard error over subjects.
Then it prints the constants that all subjects give.
"""

import argparse
from dataclasses import fields, replace
from pathlib import Path

import numpy as np
import torch
from labelled_cases import Case, Cases
from studies import errors_bpm, posterior_of, with_constants
from torch import Tensor

from rppg_torch.dsp.ragged import Spans
from rppg_torch.model import Heart, Posterior
from rppg_torch.model.inference import Assumptions
from rppg_torch.model.losses import log_posterior
from rppg_torch.scoring.tables import markdown_rows

KINDS = ("faces", "tasks", "moving", "foreheads", "colours", "infrared")
GROUPS = ("heart", "shape", "noise", "adaptation")
SHARES = {*Heart.SHARES, "steady_share", "burst_share", "face_share", "region_share", "shared"}
N_FOLDS, CLIP_S, LEARNING_RATE = 4, 40.0, 0.05

Values = dict[tuple[str, str], Tensor]
"""By group and name, each constant's logarithm, or its logit if it is a share."""


def defaults() -> Values:
    usual = {("heart", name): value for name, value in Heart().values().items()}
    for group in GROUPS[1:]:
        stage = getattr(Assumptions().constants, group)
        usual |= {(group, item.name): getattr(stage, item.name) for item in fields(stage)}
    return {
        key: torch.tensor(x).logit() if key[1] in SHARES else torch.tensor(x).log()
        for key, x in usual.items()
        if isinstance(x, float)
    }


def constants_of(values: Values, group: str) -> dict[str, Tensor]:
    return {
        name: x.sigmoid() if name in SHARES else x.exp() for (own, name), x in values.items() if own == group
    }


def beliefs_of(values: Values, groups: tuple[str, ...] = GROUPS) -> Assumptions:
    """With the `values` of those groups, and the defaults of the others."""
    stages = {group: constants_of(values, group) for group in groups}
    return with_constants(Assumptions(heart=Heart(**stages.pop("heart", {}))), **stages)


def loss_of(case: Case, posterior: Posterior) -> Tensor:
    starts_s, window_s, truth_bpm = case.windows()
    # Only its first part, which is bounded: some references are faulty, and some recordings hold no pulse.
    spans = Spans.of(starts_s - case.traces.start_s, window_s, posterior.fps, posterior.rate_hz)
    return -log_posterior(posterior, spans, posterior.rate_hz.new_tensor(truth_bpm)[None])[0].mean()


def fit(cases: list[Case], steps: int) -> Values:
    """By Adam. Each step takes a clip from each set, so that the sets count alike."""
    values, random = {key: x.requires_grad_() for key, x in defaults().items()}, np.random.default_rng(0)
    optimiser = torch.optim.Adam(values.values(), LEARNING_RATE)
    schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, steps)
    sets = [
        [case for case in cases if case.kind == kind] for kind in dict.fromkeys(one.kind for one in cases)
    ]
    for _ in range(steps):
        optimiser.zero_grad()
        for case in (one[random.integers(len(one))] for one in sets):
            start_s = random.uniform(0, max(0, case.traces.duration_s - CLIP_S))
            clip = replace(case, traces=case.traces.segment(start_s, start_s + CLIP_S))
            if len(clip.windows()[0]):
                loss_of(clip, posterior_of(clip.traces, beliefs_of(values))).backward()
        torch.nn.utils.clip_grad_norm_(values.values(), len(sets), error_if_nonfinite=True)
        optimiser.step()
        schedule.step()
    return {key: x.detach() for key, x in values.items()}


@torch.no_grad()
def score(case: Case, assumptions: Assumptions) -> np.ndarray:
    posterior = posterior_of(case.traces, assumptions)
    return np.array([loss_of(case, posterior), np.log1p(errors_bpm(case, posterior)).mean()])


def describe(cases: list[Case], changes: list[np.ndarray], kind: str) -> str:
    by_subject: dict[str, list[np.ndarray]] = {}
    for case, change in zip(cases, changes, strict=True):
        if case.kind == kind:
            by_subject.setdefault(case.subject, []).append(change)
    means = np.array([np.mean(rows, 0) for rows in by_subject.values()])
    spreads = means.std(0, ddof=1) / len(means) ** 0.5
    return "; ".join(
        f"{mean:+.3f} ± {spread:.3f}" for mean, spread in zip(means.mean(0), spreads, strict=True)
    )


def folds_of(cases: list[Case]) -> dict[str, int]:
    """Each set's subjects are dealt to the folds in turn."""
    subjects = dict.fromkeys(case.subject for kind in KINDS for case in cases if case.kind == kind)
    return {subject: index % N_FOLDS for index, subject in enumerate(subjects)}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="a folder for the extracted traces")
    parser.add_argument("--steps", type=int, default=100)
    arguments = parser.parse_args()
    source = Cases(arguments.data, arguments.cache)
    people = [case for case in (*source.real(), *source.tables(), *source.moving(6)) if case.kind in KINDS]
    people = [case for case in people if len(case.windows()[0])]
    fold = folds_of(people)
    fitted = [fit([x for x in people if fold[x.subject] != held], arguments.steps) for held in range(N_FOLDS)]
    before, rows = [score(case, Assumptions()) for case in people], []
    for label, groups in {**{group: (group,) for group in GROUPS}, "all": GROUPS}.items():
        after = [score(case, beliefs_of(fitted[fold[case.subject]], groups)) for case in people]
        rows.append([label, *(describe(people, list(np.subtract(after, before)), kind) for kind in KINDS)])
    print(markdown_rows(["Fitted", *KINDS], rows), flush=True)
    final = fit(people, arguments.steps)
    for group in GROUPS:
        for name, value in constants_of(final, group).items():
            usual, *by_fold = (constants_of(one, group)[name] for one in (defaults(), *fitted))
            print(
                f"{group}.{name}: {usual:.3g} -> {value:.3g}; folds {min(by_fold):.3g} to {max(by_fold):.3g}"
            )
