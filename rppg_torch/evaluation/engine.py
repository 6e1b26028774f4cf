"""The Lightning DataModule and LightningModule of an evaluation."""

from collections import defaultdict
from collections.abc import Iterator, Mapping
from itertools import islice
from typing import Any

import torch
from lightning.pytorch import LightningDataModule, LightningModule
from torch import nn

from rppg_torch.estimator import Estimator
from rppg_torch.evaluation.cache import digest
from rppg_torch.evaluation.launch import loader
from rppg_torch.evaluation.ledger import Entry, Ledger
from rppg_torch.evaluation.preparation import Preparation, Prepared, reason_for
from rppg_torch.evaluation.protocols import Truth, score
from rppg_torch.evaluation.settings import Settings
from rppg_torch.result import FaceResult
from rppg_torch.traces import Traces


class RecordingData(LightningDataModule):
    """Gives each process its own share of the recordings, with none repeated to even the shares out."""

    def __init__(self, preparation: Preparation, settings: Settings) -> None:
        super().__init__()
        self.preparation, self.settings = preparation, settings

    def predict_dataloader(self) -> Iterator[list[Prepared]]:
        """Workers take one recording at a time, so that all stay busy; batches are formed here."""
        assert self.trainer is not None
        share = range(self.trainer.global_rank, len(self.preparation), self.trainer.world_size)
        prepared = iter(loader(self.preparation, share, self.settings))
        while batch := list(islice(prepared, self.settings.batch_size)):
            yield batch

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # each estimator moves what it needs


class Scorer(LightningModule):
    """Runs every method on a batch of recordings, and writes their scores to the ledger.

    Args:
        estimators: By label.
        settings: The protocol and its windows.
        ledger: Where scores go.
        run_key: A hash of the settings. With `None`, no score of an earlier run is reused.
    """

    def __init__(
        self, estimators: Mapping[str, Estimator], settings: Settings, ledger: Ledger, run_key: str | None
    ) -> None:
        super().__init__()
        self.estimators = dict(estimators)
        self._on_device = nn.ModuleList(estimators.values())  # a label need not be a valid module name
        self.settings, self.ledger, self.run_key = settings, ledger, run_key

    def predict_step(self, batch: list[Prepared], batch_idx: int) -> None:
        entries = {item.index: self._open_entry(item) for item in batch}
        due = [item for item in batch if entries[item.index].origin in ("extracted", "cached")]
        truths = {item.index: truth for item in due if (truth := self._truth(item, entries[item.index]))}
        for label, estimator in self.estimators.items():
            paths = {item.index: item.traces.get(label) for item in due if item.index in truths}
            faces = _estimate(estimator, {index: Traces.load(path) for index, path in paths.items() if path})
            for index, truth in truths.items():
                face = faces.get(index)
                if isinstance(face, str):
                    entries[index].failures.append({"method": label, "reason": face})
                answer = None if isinstance(face, str) else face
                entries[index].scores[label] = score(answer, truth, self.settings)
        for index, entry in entries.items():
            entry.process = self.global_rank
            self.ledger.write(index, entry)

    def _open_entry(self, item: Prepared) -> Entry:
        """The finished entry that a killed run left, if nothing has changed since; or a new one."""
        entry = Entry(item.recording.name, item.recording.subject, item.labels, item.warnings)
        entry.failures = [
            {"reason": reason} if label is None else {"method": label, "reason": reason}
            for label, reason in item.failures.items()
        ]
        if item.reference is None:
            entry.origin = "unreadable"
            return entry
        if self.run_key:
            identity = [entry.recording, entry.subject, entry.labels]
            entry.stamp = digest(self.run_key, identity, item.traces, *vars(item.reference).values())
            earlier = self.ledger.read(item.index)
            if earlier and earlier.stamp == entry.stamp and not earlier.failures:
                earlier.origin = "resumed"
                return earlier
        entry.origin = "extracted" if item.extracted else "cached"
        return entry

    def _truth(self, item: Prepared, entry: Entry) -> Truth | None:
        assert item.reference is not None
        try:
            truth = Truth.of(Traces.load(next(iter(item.traces.values()))), item.reference, self.settings)
        except Exception as error:
            entry.failures, entry.origin = [{"reason": reason_for(error)}], "unreadable"
            return None
        if n_lost := truth.n_unreferenced:
            entry.warnings.append(
                f"{n_lost} of {len(truth.starts_s)} windows have no reference, and were not scored."
            )
        if self.settings.protocol == "toolbox" and not len(item.reference.ppg):
            entry.warnings.append("There is no contact PPG, so the reference is the beat rate.")
        return truth


def _estimate(estimator: Estimator, traces: dict[int, Traces]) -> dict[int, FaceResult | str]:
    """Each recording's result, or why there is none. Like traces run as one batch."""
    batches: dict[Any, list[int]] = defaultdict(list)
    results: dict[int, FaceResult | str] = {}
    seen = {index: one for index, one in traces.items() if one.valid.any()}
    try:
        for index, one in seen.items():
            batches[estimator.batch_key(one)].append(index)
        for indices in batches.values():
            results.update(zip(indices, estimator([seen[index] for index in indices]), strict=True))
    except Exception as error:
        if len(seen) == 1:
            return dict.fromkeys(seen, reason_for(error))
        for index in seen.keys() - results.keys():  # alone, so that one cannot fail the others
            results |= _estimate(estimator, {index: seen[index]})
    return results
