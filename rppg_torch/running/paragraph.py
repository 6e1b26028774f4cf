"""The methods paragraph of a run, from its settings and from what became of its recordings."""

from collections import Counter
from collections.abc import Iterable, Iterator, Mapping
from typing import Any

from rppg_torch.estimator import Estimator
from rppg_torch.report import citations, wording
from rppg_torch.running.checkpoint import Outcome

_GIVEN = {
    "roi": "a region was given in place of a detected face",
    "mask": "the skin was given as a mask",
    "landmarks": "the face was followed by another tool's landmarks",
    "face": "the person to measure was specified",
    "track": "the video track was specified",
    "start": "the start was left out",
    "end": "the end was left out",
    "regressors": "further signals were given as regressors of noise",
    "offset": "the reference's offset was found by matching its beats to those of the “joint” method",
}
_EVENTS = (
    "Each recording was fitted once and then cut into its events ({} in all). An event's heart rate is the "
    "number of intervals between its trusted beats over the time that they took."
)


def describe_measurement(
    estimator: Estimator, outcomes: Iterable[Outcome], versions: Mapping[str, str]
) -> str:
    settings, used, counts = estimator.settings, Counter[str](), Counter[str]()
    for outcome in outcomes:
        counts.update(all=1)
        for row in (found["row"] for found in outcome.results.values()):
            used.update(outcome.used)
            counts.update(read=1, events=len(outcome.events), rated=row.get("rate_bpm") is not None)
            counts.update(breathing=row.get("breathing_per_min") is not None)
            counts.update(varied=any(one.get("sdnn_ms") is not None for one in (row, *outcome.events)))
    n_failed = counts["all"] - counts["read"]
    return wording.with_references(
        [
            f"Heart rate was measured in {_recordings(counts['all'])} by remote photoplethysmography, with "
            f"{wording.software(versions)}.",
            *_inputs(used, counts["read"], [settings]),
            wording.estimation(settings, estimator.method.source),
            "A recording's rate is the mean of its trusted windows.",
            _EVENTS.format(counts["events"]) * bool(counts["events"]),
            wording.VARIABILITY * bool(counts["varied"]),
            wording.BREATHING * bool(counts["breathing"]),
            f"A rate was obtained for {_recordings(counts['rated'])}"
            + (f"; {n_failed} could not be read or fitted." if n_failed else "."),
        ]
    )


def describe_evaluation(evaluation: Any, outcomes: Iterable[Outcome]) -> str:
    settings, versions = evaluation.settings, evaluation.versions
    used, n_scored = Counter[str](), 0
    for outcome in (outcome for outcome in outcomes if outcome.results):
        used.update(outcome.used)
        n_scored += 1
    configs = [one for label, one in settings["methods"].items() if evaluation.methods[label]["recordings"]]
    is_toolbox = settings["protocol"] == "toolbox"
    methods = [
        f"the {wording.method(one)}"
        + f" on the “{one['regions']}” front end" * (one["regions"] in used and len(configs) > 1)
        + f" with the {wording.reader(one)}" * (not is_toolbox)
        for one in configs
    ]
    windows = "over each whole recording"
    if settings["window_s"]:
        windows = f"in windows of {settings['window_s']:g} s every {settings['hop_s']:g} s"
    compared = (
        "Both the estimate and the contact PPG's rate were the peak of a spectrum, as in rPPG-Toolbox. "
        "No part of the PPG was left out for its quality."
        if is_toolbox
        else "The reference was the mean beat rate of each window. Windows where it was faulty were left out."
    )
    low_bpm, high_bpm = settings["band_bpm"]
    return wording.with_references(
        [
            f"Heart rate by remote photoplethysmography was compared with a contact reference in "
            f"{_recordings(n_scored)}, using {wording.software(versions)}.",
            *_inputs(used, n_scored, configs),
            f"The pulse was recovered by {'; by '.join(methods)}.",
            f"Rates were read from {low_bpm:g} to {high_bpm:g} bpm, {windows}. {compared}",
            "Errors count every window's best guess, whether or not it was withheld.",
            *_statistics(evaluation),
        ]
    )


def _statistics(evaluation: Any) -> Iterator[str]:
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


def _inputs(used: Mapping[str, int], n_read: int, configs: list[dict[str, Any]]) -> Iterator[str]:
    """What was done to come by the colours, and for how many recordings if not for all."""

    def sentence(key: str, words: str) -> str:
        return (
            f"{words[0].upper()}{words[1:]}."
            if used[key] == n_read
            else f"In {_recordings(used[key])}, {words}."
        )

    options = {one["regions"]: one["regions_options"] for one in configs}
    if used.get("detected"):
        is_usual = all(one.get("detector", "mtcnn") == "mtcnn" for one in options.values())
        detector = f", with faces detected by MTCNN ({citations.MTCNN})" * is_usual
        yield sentence(
            "detected",
            f"the subject was found and tracked automatically{detector}",
        )
    yield from (sentence(key, words) for key, words in _GIVEN.items() if used.get(key))
    for name in (name for name in used if name not in ("detected", *_GIVEN)):
        yield sentence(name, f"the skin's colours were {wording.front_end(name, options.get(name))}")


def _recordings(count: int) -> str:
    return f"{count} recording{'s' * (count != 1)}"
