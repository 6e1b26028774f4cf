"""The job of `evaluate`."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import torch

from rppg_torch.config import Config
from rppg_torch.datasets.keys import digest
from rppg_torch.errors import reason_for
from rppg_torch.estimator import Batches, Estimator, Findings, Readout, read_out
from rppg_torch.result import Variability
from rppg_torch.running.job import Due, Job, versions
from rppg_torch.running.outcomes import Outcome, Outcomes
from rppg_torch.running.preparation import Prepared
from rppg_torch.scoring.protocols import NO_ESTIMATE, Answers, score
from rppg_torch.scoring.review import review
from rppg_torch.scoring.settings import Settings
from rppg_torch.scoring.summary import Evaluation, summarise
from rppg_torch.scoring.truth import GroundTruth, compare_variability, reference_variability
from rppg_torch.vitals import readers, reasons

_PREFERRED_READER = "phase"  # it reads the quantity that the reference is: a window's mean beat rate
_NO_FACE = "No face was found, so every window counts as missed."
_OTHER_TRACK = "Its front end chose another video track than the other methods' did. Say which with track."


class Scoring(Job[Evaluation]):
    """Scores every method against each recording's reference.

    Args:
        estimators: By label.
        settings: The protocol and its windows.
        described: The settings as the summary states them.
        warnings: Those of listing the recordings.
    """

    command = "evaluate"

    def __init__(
        self,
        estimators: Mapping[str, Estimator],
        settings: Settings,
        described: dict[str, Any],
        warnings: list[str],
    ) -> None:
        # A user's module may have been edited since a killed run, and no hash would show it.
        fingerprint = None if settings.modules() else digest(described["id"])
        super().__init__(estimators, fingerprint, warnings)
        self.settings, self.described = settings, described
        self.rereaders = {} if settings.protocol == "toolbox" else _rereaders(estimators)

    def process(self, due: Due, batches: Batches) -> None:
        truths = {item: truth for item, outcome in due.items() if (truth := self._truth(item, outcome))}
        if not truths:
            return
        answers = self._answers({item: due[item] for item in truths}, truths, batches)
        scores = score(list(truths.values()), answers, self.settings, batches.like.device)
        for (item, truth), row, found in zip(truths.items(), answers, scores, strict=True):
            assert item.reference is not None
            outcome, true_variability = due[item], reference_variability(item.reference, truth)
            for readout, one in zip(row, found, strict=True):
                variability = readout.variability() if readout else Variability(reason=NO_ESTIMATE)
                one["variability"], sums = compare_variability(variability, true_variability)
                one["sums"] |= sums
            outcome.warnings += [_NO_FACE] * (len(item.traces) < len(item.chosen))
            outcome.warnings += reasons.warnings_of(readout.loop_s for readout in row if readout)
            outcome.results = dict(zip(self.estimators, found, strict=False))
            for label, again in zip(self.rereaders, found[len(self.estimators) :], strict=True):
                outcome.results[label]["one_reader"] = again["sums"]
            for label in item.chosen:
                outcome.results[label]["regions"] = (
                    item.traces[label].regions if label in item.traces else None
                )
            review(outcome, item.reference, truth, dict(zip(self.estimators, row, strict=False)))
            if outcome.results and self.settings.protocol == "toolbox" and not truth.has_ppg:
                outcome.warnings.append("There is no contact PPG, so the reference is the beat rate.")

    def summarise(self, outcomes: Outcomes) -> Evaluation:
        reader = _config_of_one_reader(self.estimators).reader if self.rereaders else None
        return summarise(outcomes, self.described, versions=versions(), warnings=self.warnings, reader=reader)

    def write(self, summary: Evaluation, outcomes: Outcomes, folder: Path) -> None:
        from rppg_torch.scoring.outputs import write_outputs  # it loads Matplotlib

        write_outputs(folder, summary, outcomes)

    @torch.no_grad()
    def _answers(self, due: Due, truths: Mapping[Prepared, GroundTruth], batches: Batches) -> Answers:
        """Each method's findings, and then those of the one reader for each method that has another."""
        device = batches.like.device
        by_method = {label: self.estimate(label, due, read_out, batches) for label in self.estimators}
        for label, readouts in by_method.items():
            for item in [item for item, one in readouts.items() if not truths[item].has_clock_of(one.traces)]:
                del readouts[item]
                due[item].fail(_OTHER_TRACK, label)
        again = [_read_again(by_method[label], reader.to(device)) for label, reader in self.rereaders.items()]
        return [[readouts.get(item) for readouts in (*by_method.values(), *again)] for item in due]

    def _truth(self, item: Prepared, outcome: Outcome) -> GroundTruth | None:
        assert item.reference is not None
        try:
            return GroundTruth.of(item.clock, item.reference, self.settings)
        except Exception as error:
            outcome.fail(reason_for(error))
            return None


# --- One reader for every method's pulse, so that no method wins by its reader alone -----------------------


def _config_of_one_reader(estimators: Mapping[str, Estimator]) -> Config:
    """The first with the preferred reader, or else the first of all."""
    configs = [estimator.config for estimator in estimators.values()]
    return next((config for config in configs if config.reader == _PREFERRED_READER), configs[0])


def _rereaders(estimators: Mapping[str, Estimator]) -> dict[str, readers.Reader]:
    """For each method that has another reader, the chosen one, in that method's band."""
    common = _config_of_one_reader(estimators)
    return {
        label: readers.for_batches(
            str(common.reader), **{"band_bpm": one.reader.band_bpm, **common.reader_options}
        )
        for label, one in estimators.items()
        if (one.config.reader, one.config.reader_options) != (common.reader, common.reader_options)
    }


def _read_again(readouts: Mapping[Prepared, Readout], reader: readers.Reader) -> dict[Prepared, Readout]:
    again = {
        one: Findings.read(one.batch, one.estimate, reader, one.schedule)
        for one in dict.fromkeys(readout.findings for readout in readouts.values())
    }
    return {item: Readout(again[readout.findings], readout.row) for item, readout in readouts.items()}
