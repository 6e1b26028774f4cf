"""The job of `evaluate`."""

from collections.abc import Hashable, Mapping
from pathlib import Path
from typing import Any

import torch

from rppg_torch.datasets.cache.entries import NO_FACE, digest
from rppg_torch.errors import reason_for
from rppg_torch.estimator import Estimator
from rppg_torch.running.checkpoint import Checkpoint, Outcome
from rppg_torch.running.job import Batch, Job
from rppg_torch.running.preparation import Prepared
from rppg_torch.running.run import versions
from rppg_torch.scoring import one_reader, variability
from rppg_torch.scoring.protocols import score
from rppg_torch.scoring.review import review
from rppg_torch.scoring.settings import Settings
from rppg_torch.scoring.summary import Evaluation, summarise
from rppg_torch.scoring.truth import Truth
from rppg_torch.vitals import reasons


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
        self.rereaders = {} if settings.protocol == "toolbox" else one_reader.replacements(estimators)

    def process(self, batch: Batch, device: torch.device) -> None:
        truths = {item: truth for item, outcome in batch.items() if (truth := self._truth(item, outcome))}
        if not truths:
            return
        due = {item: batch[item] for item in truths}
        shared: dict[Hashable, Any] = {}
        estimates = [self.estimate(label, due, shared=shared, brief=True) for label in self.estimators]
        for label, reader in self.rereaders.items():
            answered = {item: due[item] for item in estimates[list(self.estimators).index(label)]}
            estimates.append(
                self.estimate(label, answered, shared=shared, brief=True, reader=reader.to(device))
            )
        faces = [[found.get(item) for found in estimates] for item in truths]
        scores = score(list(truths.values()), faces, self.settings, device)
        for (item, truth), row, found in zip(truths.items(), faces, scores, strict=True):
            assert item.reference is not None
            outcome, true_variability = batch[item], variability.reference_variability(item.reference, truth)
            for face, one in zip(row, found, strict=True):
                one["variability"], sums = variability.compare(face, true_variability)
                one["sums"] |= sums
            outcome.warnings += reasons.warnings_of(filter(None, row))
            outcome.results = dict(zip(self.estimators, found, strict=False))
            for label, again in zip(self.rereaders, found[len(self.estimators) :], strict=True):
                outcome.results[label]["one_reader"] = again["sums"]
            for label, traces in item.traces.items():
                outcome.results[label]["regions"] = None if NO_FACE in traces.warnings else traces.regions
            review(outcome, item.reference, truth, dict(zip(self.estimators, row, strict=False)))
            if outcome.results and self.settings.protocol == "toolbox" and not truth.has_ppg:
                outcome.warnings.append("There is no contact PPG, so the reference is the beat rate.")

    def summarise(self, outcomes: Checkpoint) -> Evaluation:
        reader = one_reader.chosen(self.estimators).reader if self.rereaders else None
        return summarise(outcomes, self.described, versions=versions(), warnings=self.warnings, reader=reader)

    def write(self, summary: Evaluation, outcomes: Checkpoint, folder: Path) -> None:
        from rppg_torch.scoring.outputs import write_outputs  # it loads Matplotlib

        write_outputs(folder, summary, outcomes)

    def _truth(self, item: Prepared, outcome: Outcome) -> Truth | None:
        assert item.reference is not None
        try:
            return Truth.of(next(iter(item.traces.values())), item.reference, self.settings)
        except Exception as error:
            outcome.fail(reason_for(error))
            return None
