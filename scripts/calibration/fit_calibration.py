"""Fit the constants behind confidence and intervals, and score them on subjects that were left out.

python scripts/calibration/fit_calibration.py DATA --cache DIR [--write] [--gains] [--diagram FILE]
"""

import argparse
import json
import math
from collections.abc import Callable, Iterable
from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np
import torch
from joblib import Parallel, delayed
from labelled_cases import Case, Cases
from scipy import optimize
from torch import Tensor
from torch.nn.functional import logsigmoid

from rppg_torch import vitals
from rppg_torch._files import write_text
from rppg_torch.dsp.ragged import Spans
from rppg_torch.estimator import Batch
from rppg_torch.model.count import Count
from rppg_torch.model.inference import Assumptions, infer_traces
from rppg_torch.model.mixture import TOLERANCE_BPM, Doubt, RateMixture
from rppg_torch.signals import BAND_BPM
from rppg_torch.vitals.confidence import (
    confidence_of,
    is_trusted,
    passes_of,
    shares_left,
)
from rppg_torch.vitals.evidence import gather_evidence

# The evidence that bears on each cause of a false rate, and the way in which it may count.
FOR, AGAINST = 1, -1
COLOUR = {"colour_unlike_pulse": AGAINST, "white": AGAINST, "steady_and_odd": AGAINST}
RIM = {"rim_unlike_pulse": AGAINST, "rim_unlike_lamp": FOR}
ROOM = {"room_unlike_pulse": AGAINST, "room_unlike_lamp": FOR}
CAUSES = {
    "noise": {
        "rivals": AGAINST,
        "faint": AGAINST,
        "interference": AGAINST,
        "hump": AGAINST,
        "off_peak": AGAINST,
        "colour_unlike_pulse": AGAINST,
        "blood": FOR,
    },
    "faded": {"odds": FOR, "fall": AGAINST, "burst": AGAINST},
    "light": {
        **COLOUR,
        **RIM,
        **ROOM,
        "grey_room": AGAINST,
        "large_and_white": AGAINST,
    },
    "screen": {"switching": AGAINST},
    "motion": {"sway": AGAINST, "disagreement": AGAINST, "colour_unlike_lamp": FOR},
    "codec": {"codec": AGAINST, "colour_unlike_lamp": FOR},
    "harmonics": {"no_fundamental": AGAINST},
}
ERROR = {"swing": 0.05, "phase_cycles": 0.05, "slip_power": 1.0}
# A rate is given from this confidence on. `show_curve` prints what another would gain and cost.
LEAST_CONFIDENCE = 0.7
CURVE = (0.5, 0.6, 0.7, 0.8, 0.9)
# How much each kind of case counts, if not once. A face with no pulse that gets a rate is the worst error.
KIND_WEIGHTS = {
    "foreheads": 2.0,
    "moving": 6.0,
    "segments": 2.0,
    "backgrounds": 0.5,
    "overtones": 0.25,
    "noise": 2.0,
    "buried": 1.0,
    "smoothed": 0.5,
    "noise, smoothed": 0.5,
    "pulseless": 6.0,
    "pulseless, talking": 2.0,
    "pulseless, fewer": 2.0,
    "pulseless, disguised": 4.0,
}
SOURCES = (  # the slowest first
    *(
        "moving",
        "simulated",
        "photographs",
        "disguised",
        "puppets",
        "real",
        "smoothed",
        "tables",
        "fingertips",
    ),
    *("hands", "uneven", "segments", "weakened", "buried", "noise", "tinted", "lamps", "switched"),
    *("two_rhythms", "overtones"),
)
RIDGE = 2e-5
N_FOLDS = 5


@dataclass(frozen=True)
class Table:
    """A row for each window."""

    evidence: dict[str, Tensor]
    doubt: Doubt
    candidate_bpm: Tensor
    truth_bpm: Tensor
    kind: np.ndarray
    subject: np.ndarray
    case: np.ndarray
    weight: Tensor
    at_risk: Tensor

    def __getitem__(self, rows: np.ndarray) -> "Table":
        evidence, doubt, *plain = vars(self).values()
        evidence, doubt = {name: x[rows] for name, x in evidence.items()}, Doubt(*(x[rows] for x in doubt))
        return Table(evidence, doubt, *(x[rows] for x in plain))

    @property
    def error_bpm(self) -> Tensor:
        return (self.candidate_bpm - self.truth_bpm).abs().nan_to_num(torch.inf)


@torch.no_grad()
def tabulate(cases: Iterable[Case]) -> Table:
    """Infer each case, and keep every other window: those between say much the same."""
    evidence, doubts, rows = [], [], []
    for number, case in enumerate(cases):
        starts_s, window_s, truth_bpm = case.windows()
        if not len(starts_s):
            continue
        signals = Batch([case.traces], torch.zeros(())).signals
        inference = infer_traces(signals, Assumptions())
        spans = Spans.of(starts_s[::2] - case.traces.start_s, window_s, case.traces.fps, signals.weight)
        count = Count.of(inference.posterior, spans)
        evidence.append(gather_evidence(signals, inference, count))
        doubts.append(Doubt.of(inference.posterior, count))
        risks = {"noise", "harmonics", *case.risks, *(["faded"] if len(case.beats_s) else [])}
        windows = zip(count.rate_bpm[0].tolist(), truth_bpm[::2], starts_s[::2], strict=True)
        for candidate, truth, start_s in windows:
            rates = candidate, case.truth_near(candidate, truth, start_s, window_s)
            rows.append((*rates, case.kind, case.subject, number, [one in risks for one in CAUSES]))
    candidate_bpm, truth_bpm, kind, subject, number, at_risk = map(np.array, zip(*rows, strict=True))
    return Table(
        {name: torch.cat([one[name][0] for one in evidence]).double() for name in evidence[0]},
        Doubt(*(torch.cat(column, 1)[0].double() for column in zip(*doubts, strict=True))),
        *map(torch.tensor, (candidate_bpm, truth_bpm)),
        kind,
        subject,
        number,
        weights_of(kind, number),
        torch.tensor(at_risk),
    )


def table_of(data: Path, cache: Path) -> Table:
    """That of every source. They are made side by side, each on one thread, so the same each time."""
    tables = Parallel(-1)(delayed(_tabulate_source)(data, cache, source) for source in SOURCES)
    firsts = np.cumsum([0, *(table.case.max() + 1 for table in tables)])
    kind = np.concatenate([table.kind for table in tables])
    case = np.concatenate([table.case + first for table, first in zip(tables, firsts, strict=False)])
    return Table(
        {name: torch.cat([table.evidence[name] for table in tables]) for name in tables[0].evidence},
        Doubt(*map(torch.cat, zip(*(table.doubt for table in tables), strict=True))),
        torch.cat([table.candidate_bpm for table in tables]),
        torch.cat([table.truth_bpm for table in tables]),
        kind,
        np.concatenate([table.subject for table in tables]),
        case,
        weights_of(kind, case),
        torch.cat([table.at_risk for table in tables]),
    )


def _tabulate_source(data: Path, cache: Path, source: str) -> Table:
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    return tabulate(getattr(Cases(data, cache), source)())


def weights_of(kind: np.ndarray, case: np.ndarray) -> Tensor:
    """Within its kind, each case has the weight of the root of its windows."""
    weight = np.bincount(case)[case] ** -0.5
    for name in set(kind):
        weight[kind == name] *= KIND_WEIGHTS.get(name, 1.0) / weight[kind == name].sum()
    return torch.tensor(weight)


def minimise(loss: Callable[[Tensor], Tensor], start: list[float]) -> Tensor:
    values = torch.tensor(start, dtype=torch.float64, requires_grad=True)
    optimiser = torch.optim.LBFGS([values], max_iter=300, line_search_fn="strong_wolfe")

    def evaluate() -> Tensor:
        optimiser.zero_grad()
        total = loss(values)
        total.backward()
        return total

    optimiser.step(evaluate)
    return values.detach()


def fit_error(table: Table) -> dict[str, float]:
    """By maximum likelihood on real pulses that were clearly found, then widened until 95 % of them hold."""
    is_real = np.isin(
        table.kind, ["faces", "foreheads", "colours", "moving", "weakened", "segments", "tasks"]
    )
    table = table[is_real & ((table.error_bpm < 10) & (table.evidence["odds"] > 0.2)).numpy()]
    return widened_error(table.doubt, table.truth_bpm, table.weight)


def widened_error(doubt: Doubt, truth_bpm: Tensor, weight: Tensor) -> dict[str, float]:
    def loss(logs: Tensor) -> Tensor:
        density = RateMixture.of(doubt, dict(zip(ERROR, logs.exp(), strict=True))).density(truth_bpm)
        return -(weight * (density + 3e-3).log()).sum() / weight.sum()

    error = dict(
        zip(ERROR, minimise(loss, np.log(list(ERROR.values())).tolist()).exp().tolist(), strict=True)
    )
    for _ in range(50):
        low_bpm, high_bpm = RateMixture.of(doubt, error).interval(BAND_BPM[1])
        holds = (low_bpm <= truth_bpm) & (truth_bpm <= high_bpm)
        if weight @ holds.double() >= 0.95 * weight.sum():
            break
        error |= {name: 1.04 * error[name] for name in ("swing", "phase_cycles")}
    return error


class Regressions:
    """One logistic regression for each cause. Their product is fitted, as a wrong window may have any of the
    causes that its case is at risk of.
    """

    def __init__(self, table: Table, error: dict[str, float], causes: dict[str, dict[str, int]]) -> None:
        self.names = [(cause, name) for cause, signs in causes.items() for name in signs]
        self.signs = torch.tensor([causes[cause][name] for cause, name in self.names]).double()
        self.of_cause = torch.tensor([[cause == one for one in CAUSES] for cause, _ in self.names]).double()
        self.evidence = torch.stack([table.evidence[name] for _, name in self.names], 1)
        if_pulse = RateMixture.of(table.doubt, error).near(table.candidate_bpm)
        if_pulse = math.prod(shares_left(table.evidence).values(), start=if_pulse)
        self.log_if_pulse, self.weight = if_pulse.clamp(1e-9, 1 - 1e-9).log(), table.weight
        self.is_right = table.error_bpm <= TOLERANCE_BPM
        self.counts = table.at_risk | self.is_right[:, None]

    def misfit(self, biases: Tensor, weights: Tensor) -> Tensor:
        """Each window's weighted log loss."""
        log_passes = logsigmoid(biases + self.evidence @ (weights[:, None] * self.of_cause)) * self.counts
        log_confidence = log_passes.sum(-1) + self.log_if_pulse
        return -self.weight * torch.where(self.is_right, log_confidence, (-log_confidence.expm1()).log())

    def fit(self) -> tuple[Tensor, Tensor]:
        """The biases and the weights. No weight may take the other sign, and a ridge keeps all finite."""

        def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
            free = torch.tensor(values, requires_grad=True)
            biases, sizes = free.tensor_split([len(CAUSES)])
            total = (
                self.misfit(biases, sizes * self.signs).sum() / self.weight.sum()
                + RIDGE * free.square().sum()
            )
            return total.item(), torch.autograd.grad(total, free)[0].numpy()

        start = np.r_[np.full(len(CAUSES), 4.0), np.ones(len(self.names))]
        bounds = [(None, None)] * len(CAUSES) + [(0, None)] * len(self.names)
        found = optimize.minimize(loss, start, jac=True, bounds=bounds, options={"ftol": 1e-10, "maxcor": 30})
        biases, sizes = torch.tensor(found.x).tensor_split([len(CAUSES)])
        return biases, sizes * self.signs


def fit(table: Table) -> dict:
    error = {name: float(f"{value:.3g}") for name, value in fit_error(table).items()}
    regressions = Regressions(table, error, CAUSES)
    biases, weights = regressions.fit()
    causes = {cause: {"bias": round(bias, 2)} for cause, bias in zip(CAUSES, biases.tolist(), strict=True)}
    for (cause, name), weight in zip(regressions.names, weights.tolist(), strict=True):
        causes[cause][name] = round(weight, 2)
    return {"format": 1, "least_confidence": LEAST_CONFIDENCE, "error": error, "causes": causes}


def gains(table: Table, causes: dict[str, dict[str, int]]) -> dict[tuple[str, str], tuple[float, float]]:
    """What each measure takes off the log loss of subjects left out, and the standard error of that."""
    subject = np.unique(table.subject, return_inverse=True)[1]
    error, half = fit_error(table), subject % 2 == 0

    def loss_by_subject(kept: dict[str, dict[str, int]]) -> np.ndarray:
        misfit = np.zeros(len(subject))
        for held in (half, ~half):
            fitted = Regressions(table[~held], error, kept).fit()
            misfit[held] = Regressions(table[held], error, kept).misfit(*fitted).numpy()
        return np.bincount(subject, misfit) / table.weight.sum().item()

    with_all, found = loss_by_subject(causes), {}
    for cause, name in ((cause, name) for cause, signs in causes.items() for name in signs):
        others = {one: sign for one, sign in causes[cause].items() if one != name}
        gain = loss_by_subject(causes | {cause: others}) - with_all
        found[cause, name] = gain.sum(), gain.std() * np.sqrt(len(gain))
    return found


def predict(table: Table, fitted: dict) -> Tensor:
    """Confidence, low, high and whether the rate is given, on a last axis, by the package's own rule."""
    mixture, passes = (
        RateMixture.of(table.doubt, fitted["error"]),
        passes_of(table.evidence, fitted["causes"]),
    )
    confidence = confidence_of(passes, mixture.near(table.candidate_bpm), table.evidence)
    return torch.stack([confidence, *mixture.interval(BAND_BPM[1]), is_trusted(confidence, fitted)], -1)


def left_out(table: Table) -> Tensor:
    """`predict`, for each subject by a calibration that was fitted without them."""
    fold = np.unique(table.subject, return_inverse=True)[1] % N_FOLDS
    predicted = torch.zeros(len(fold), 4, dtype=torch.float64)
    for held in (fold == index for index in range(N_FOLDS)):
        predicted[held] = predict(table[held], fit(table[~held]))
    return predicted


def show(table: Table, predicted: Tensor) -> None:
    print("| Set | Windows | Within 5 | Given | Informative | 10 off | Intervals hold | Width | Brier |")
    for kind in dict.fromkeys(table.kind):
        part, (confidence, low_bpm, high_bpm, is_given) = (
            table[table.kind == kind],
            predicted[table.kind == kind].T,
        )
        is_right, given = part.error_bpm <= TOLERANCE_BPM, is_given > 0
        holds = (low_bpm <= part.truth_bpm) & (part.truth_bpm <= high_bpm)
        shares = (is_right, given, given & is_right, part.error_bpm[given] > 10, holds[given])
        cells = [f"{100 * x.double().mean():.1f} %" for x in shares]
        cells += [
            f"{(high_bpm - low_bpm)[given].mean():.1f}",
            f"{(confidence - is_right.double()).square().mean():.3f}",
        ]
        print(f"| {kind} | {len(confidence)} | {' | '.join(cells)} |")


def show_curve(table: Table, confidence: Tensor) -> None:
    """Rates that are gained against silence that is lost, by the least confidence."""
    is_right = (table.error_bpm <= TOLERANCE_BPM).numpy()
    print("| From | Informative: moving | Fingertips | Faces | Pulseless clips with a rate | Backgrounds |")
    for least in CURVE:
        given = is_trusted(confidence, {"least_confidence": least}).numpy()
        shares = [(given & is_right)[table.kind == kind].mean() for kind in ("moving", "fingertips", "faces")]
        is_pulseless = np.isin(table.kind, ["pulseless", "pulseless, talking", "pulseless, disguised"])
        shares.append(len(set(table.case[is_pulseless & given])) / len(set(table.case[is_pulseless])))
        shares.append(given[table.kind == "backgrounds"].mean())
        print(f"| {least} | {' | '.join(f'{100 * share:.1f} %' for share in shares)} |")


def draw(table: Table, confidence: Tensor, path: Path) -> None:
    from matplotlib.figure import Figure

    axes = Figure(figsize=(4.6, 4), layout="constrained").subplots()
    axes.plot([0, 1], [0, 1], color="0.7", linewidth=1)
    is_drawn = np.char.startswith(table.subject, "scene") | np.char.startswith(table.subject, "noise")
    is_right, bins = (
        (table.error_bpm <= TOLERANCE_BPM).numpy(),
        (confidence * 10).floor().clamp(max=9).numpy(),
    )
    for label, rows in {"Real recordings": ~is_drawn, "Simulated clips": is_drawn}.items():
        groups = [rows & (bins == index) for index in np.unique(bins[rows])]
        x, y = ([values[group].mean() for group in groups] for values in (confidence.numpy(), is_right))
        axes.plot(x, y, linewidth=1)
        axes.scatter(
            x, y, [2 * group.sum() ** 0.5 for group in groups], label=f"{label}, {rows.sum():,} windows"
        )
    axes.set(xlabel="Confidence, with the subject left out", ylabel="Share of candidates within 5 bpm")
    axes.legend(frameon=False, loc="upper left")
    axes.figure.savefig(path, dpi=110)


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--cache", type=Path, required=True, help="a folder for the extracted traces")
    parser.add_argument("--write", action="store_true", help="replace the package's calibration")
    parser.add_argument("--diagram", type=Path, help="where to draw the reliability diagram")
    parser.add_argument("--gains", action="store_true", help="take out each measure in turn")
    arguments = parser.parse_args()
    torch.set_num_threads(1)
    everything = table_of(arguments.data, arguments.cache)
    held_out, text = left_out(everything), json.dumps(fit(everything), indent=2)
    show(everything, held_out)
    show_curve(everything, held_out[:, 0])
    print(text)
    if arguments.gains:
        for (cause, name), (gain, spread) in gains(everything, CAUSES).items():
            print(f"| {cause} | {name} | {1e3 * gain:.1f} ± {1e3 * spread:.1f} |")
    if arguments.write:
        write_text(Path(vitals.__file__).with_name("calibration.json"), text + "\n")
    if arguments.diagram:
        draw(everything, held_out[:, 0], arguments.diagram)
