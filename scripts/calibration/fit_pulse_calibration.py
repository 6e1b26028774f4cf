"""Fit the confidence of `fit_pulse`, and score it on subjects who were left out. It takes about two minutes.

    python scripts/calibration/fit_pulse_calibration.py DATA --cache CACHE [--write]

The cases are those of pulse_cases.py. With --write, it replaces the weights that the package ships.
"""

import argparse
import json
import zlib
from collections import defaultdict
from collections.abc import Iterable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import torch
from fit_calibration import minimise, widened_error
from labelled_cases import Case, Cases
from pulse_cases import noises, pieces
from torch import Tensor

from rppg_torch import vitals
from rppg_torch._files import write_text
from rppg_torch.estimator import Schedule
from rppg_torch.estimator.pulses import findings_of
from rppg_torch.model.count import Count
from rppg_torch.model.mixture import TOLERANCE_BPM, Doubt, RateMixture
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.bare_pulse import is_pulse, is_within_band, measures_of
from rppg_torch.vitals.confidence import calibration, is_trusted

N_NOISES, N_FOLDS, CASES_AT_ONCE = 3000, 5, 48
NOISE_WEIGHT = 10.0  # of a window with no pulse. One false rate in a whole recording of noise is a failure
RIDGE = 1e-4
FIRST_ERROR = {"swing": 0.03, "phase_cycles": 0.2, "slip_power": 1.5}


class Table(NamedTuple):
    """A row for every other window. The true rate is NaN where there is no pulse."""

    measures: dict[str, Tensor]
    doubt: Doubt
    is_inside: Tensor
    candidate_bpm: Tensor
    truth_bpm: Tensor
    weight: Tensor
    kind: np.ndarray
    case: np.ndarray
    fold: np.ndarray

    def where(self, rows: np.ndarray) -> "Table":
        measures, doubt = (
            {name: x[rows] for name, x in self.measures.items()},
            Doubt(*(x[rows] for x in self.doubt)),
        )
        return Table(measures, doubt, *(column[rows] for column in self[2:]))

    @property
    def is_right(self) -> Tensor:
        return (self.candidate_bpm - self.truth_bpm).abs() <= TOLERANCE_BPM


def tabulate(cases: Iterable[Case]) -> Table:
    """By the path that `fit_pulse` takes. Each case has the weight of the root of its windows."""
    alike, columns, labels = defaultdict(list), [], []
    for number, case in enumerate(cases):
        alike[round(case.traces.fps), round(case.traces.duration_s / 4)].append((number, case))
    parts = (
        group[at : at + CASES_AT_ONCE]
        for group in alike.values()
        for at in range(0, len(group), CASES_AT_ONCE)
    )
    for part in parts:
        places = findings_of([case.traces for _, case in part], BAND_BPM, Schedule(10, 1), torch.zeros(()))
        found = {}
        for one in dict(places):
            count = Count.of(one.posterior, one.spans)
            measures, is_inside = measures_of(one.posterior, count), is_within_band(one.posterior, count)
            found[one] = [*measures.values(), *Doubt.of(one.posterior, count), is_inside, one.candidate_bpm]
        for (number, case), (findings, row) in zip(part, places, strict=True):
            starts_s, _, truth_bpm = case.windows()
            is_used = case.traces.seen.all().item() & (starts_s.round() % 2 == 0)
            columns.append([x[row, starts_s[is_used].round().astype(int)] for x in found[findings]])
            labels += [
                (bpm, case.kind, number, zlib.crc32(case.subject.encode()) % N_FOLDS)
                for bpm in truth_bpm[is_used]
            ]
    *numbers, is_inside, candidate_bpm = (torch.cat(column).double() for column in zip(*columns, strict=True))
    truth_bpm, kind, case, fold = map(np.array, zip(*labels, strict=True))
    weight = np.bincount(case)[case] ** -0.5 * np.where(np.isnan(truth_bpm), NOISE_WEIGHT, 1.0)
    return Table(
        dict(zip(measures, numbers, strict=False)),
        Doubt(*numbers[len(measures) :]),
        is_inside > 0,
        candidate_bpm,
        *map(torch.tensor, (truth_bpm, weight / weight.sum())),
        kind,
        case,
        fold,
    )


def if_pulse(table: Table, error: dict[str, float]) -> Tensor:
    return (RateMixture.of(table.doubt, error).near(table.candidate_bpm) * table.is_inside).nan_to_num()


def confidence_of(table: Table, fitted: dict[str, Any]) -> Tensor:
    return is_pulse(table.measures, fitted["weights"]) * if_pulse(table, fitted["error"])


def fit(table: Table) -> dict[str, Any]:
    """The weights by maximum likelihood; the interval, on the rates that they give; the weights again."""
    names, fitted = ["bias", *table.measures], {"format": 1, "error": FIRST_ERROR}

    def fit_weights() -> dict[str, float]:
        is_right, if_it_is = table.is_right, if_pulse(table, fitted["error"])

        def loss(values: Tensor) -> Tensor:
            confidence = is_pulse(table.measures, dict(zip(names, values, strict=True))) * if_it_is
            likelihood = torch.where(is_right, confidence, 1 - confidence) + 1e-9
            return -table.weight @ likelihood.log() + RIDGE * values[1:].square().sum()

        return dict(zip(names, minimise(loss, [0.0] * len(names)).round(decimals=2).tolist(), strict=True))

    fitted["weights"] = fit_weights()
    # A contact PPG's intervals hold more easily, and must not make up for those of a camera's pulse.
    is_given = is_trusted(confidence_of(table, fitted), calibration()).numpy()
    given = table.where(is_given & np.char.startswith(table.kind, "camera"))
    error = widened_error(given.doubt, given.truth_bpm, given.weight)
    fitted["error"] = {name: float(f"{value:.3g}") for name, value in error.items()}
    return fitted | {"weights": fit_weights()}


def show(table: Table) -> None:
    """Each window is judged by a fit that its subject had no part in."""
    confidence, holds = torch.zeros_like(table.weight), torch.zeros_like(table.is_inside)
    for fold in range(N_FOLDS):
        rows = table.fold == fold
        fitted, part = fit(table.where(~rows)), table.where(rows)
        low_bpm, high_bpm = RateMixture.of(part.doubt, fitted["error"]).interval(BAND_BPM[1])
        confidence[rows] = confidence_of(part, fitted)
        holds[rows] = (low_bpm <= part.truth_bpm) & (part.truth_bpm <= high_bpm)
    is_given, has_pulse = is_trusted(confidence, calibration()).numpy(), table.truth_bpm.isfinite().numpy()
    print(
        f"{'':26}{'windows':>8}{'given':>8}{'right':>8}{'confidence':>12}{'interval':>10}  noises with a rate"
    )
    for kind in sorted(set(table.kind)):
        pulses, others = ((table.kind == kind) & rows for rows in (has_pulse, ~has_pulse))
        line = f"{kind:26}{(table.kind == kind).sum():8}"
        if (given := pulses & is_given).any():
            right, stated, held = (
                100 * x[given].double().mean() for x in (table.is_right, confidence, holds)
            )
            line += f"{100 * given.sum() / pulses.sum():8.1f}{right:8.1f}{stated:12.1f}{held:10.1f}"
        noisy = f"{len(set(table.case[others & is_given]))} of {len(set(table.case[others]))}"
        print(f"{line:74}{noisy * bool(others.any())}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="a folder for the extracted traces")
    parser.add_argument("--write", action="store_true", help="replace the package's calibration")
    arguments = parser.parse_args()
    torch.set_num_threads(1)  # so that the sums, and with them the weights, are the same each time
    with torch.no_grad():
        everything = tabulate([*pieces(Cases(arguments.data, arguments.cache)), *noises(N_NOISES)])
    show(everything)
    print(text := json.dumps(fit(everything), indent=2))
    if arguments.write:
        write_text(Path(vitals.__file__).with_name("pulse_calibration.json"), text + "\n")
