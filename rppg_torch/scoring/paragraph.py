"""The methods paragraph of an evaluation, from its settings and from what its recordings held."""

from collections import Counter
from collections.abc import Iterable, Iterator

from rppg_torch.report import wording
from rppg_torch.running.checkpoint import Outcome
from rppg_torch.scoring.summary import Evaluation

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


def methods_paragraph(evaluation: Evaluation, outcomes: Iterable[Outcome]) -> str:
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
