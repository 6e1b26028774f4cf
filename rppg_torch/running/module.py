"""The Lightning DataModule and LightningModule that run a job."""

from typing import Any

import torch
from lightning.pytorch import LightningDataModule, LightningModule

from rppg_torch.datasets.cache.entries import digest
from rppg_torch.datasets.cache.references import seeks_offset
from rppg_torch.running.checkpoint import Checkpoint, Outcome
from rppg_torch.running.job import Job
from rppg_torch.running.loading import Batches
from rppg_torch.running.options import RunOptions
from rppg_torch.running.preparation import Preparation, Prepared


class RecordingData(LightningDataModule):
    """Gives each process its own share of the recordings, with none repeated to even the shares out."""

    def __init__(self, preparation: Preparation, options: RunOptions) -> None:
        super().__init__()
        self.preparation, self.options = preparation, options

    def predict_dataloader(self) -> Batches:
        assert self.trainer is not None
        share = range(self.trainer.global_rank, len(self.preparation), self.trainer.world_size)
        return Batches(self.preparation, share, self.options)

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # each estimator moves what it needs


class JobModule(LightningModule):
    """Gives each batch to a job, and writes the outcomes to the checkpoint.

    The job's estimators are not submodules, since Lightning would clear the gradients of a user's module.
    """

    def __init__(self, job: Job[Any], checkpoint: Checkpoint) -> None:
        super().__init__()
        self.job, self.checkpoint = job, checkpoint

    def on_predict_start(self) -> None:
        for estimator in self.job.estimators.values():
            estimator.to(self.device).eval()

    def predict_step(self, batch: list[Prepared], batch_idx: int) -> None:
        outcomes = {item: self._open(item) for item in batch}
        due = {item: one for item, one in outcomes.items() if one.origin in ("extracted", "cached")}
        # A job may replace a recording's files, and an outcome of other settings must not outlive them.
        self.checkpoint.discard(item.index for item in due)
        self.job.process(due, self.device)
        for item, outcome in outcomes.items():
            if outcome.failures:
                self.job.note_failure(item, outcome)
            outcome.process = self.global_rank
            self.checkpoint.write(item.index, outcome)

    def _open(self, item: Prepared) -> Outcome:
        """The finished outcome that a killed run left, if nothing has changed since; or a new one."""
        outcome = Outcome(item.recording.name, item.recording.subject, item.labels, item.warnings)
        outcome.origin = "extracted" if item.extracted else "cached"
        outcome.used, outcome.offset_s = item.used, item.reference.offset_s if item.reference else None
        outcome.is_offset_found = outcome.offset_s is not None and seeks_offset(item.recording)
        for label, reason in item.failures.items():
            outcome.fail(reason, label)
        if self.job.fingerprint and item.reference:
            inputs = [outcome.recording, outcome.subject, outcome.labels, item.paths, item.events]
            signals = *vars(item.reference).values(), *item.regressors.values()
            outcome.fingerprint = digest(self.job.fingerprint, inputs, *signals)
            earlier = self.checkpoint.read(item.index)
            if earlier and earlier.fingerprint == outcome.fingerprint and self.job.is_done(item, earlier):
                earlier.origin = "resumed"
                return earlier
        return outcome
