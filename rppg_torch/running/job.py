"""The one runner. It takes a `Job` through every recording, on any number of devices, and resumes it."""

import platform
import shutil
import threading
from abc import ABC, abstractmethod
from collections.abc import Callable, Hashable, Iterable, Iterator, Mapping
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from importlib import import_module
from pathlib import Path
from typing import Any, ClassVar, Generic, TypeVar

import torch

from rppg_torch._files import PRIVATE_FOLDER, PathLike, check_folder, remove, scratch_folder
from rppg_torch._outputs import FILES, UNFINISHED, Output
from rppg_torch._version import __version__
from rppg_torch.config import SHORTEST_S
from rppg_torch.datasets.cache import seeks_offset
from rppg_torch.datasets.entries import Chosen
from rppg_torch.datasets.keys import digest
from rppg_torch.errors import UsageError, reason_for
from rppg_torch.estimator import Batches, Estimator
from rppg_torch.extraction import Progress
from rppg_torch.methods.own import put_back
from rppg_torch.running.options import RunOptions
from rppg_torch.running.outcomes import Outcome, Outcomes
from rppg_torch.running.preparation import Preparation, Prepared
from rppg_torch.traces import Traces

Summary = TypeVar("Summary")
Found = TypeVar("Found")
Read = Callable[[Estimator, list[Traces], Batches], list[Found]]
Due = Mapping[Prepared, Outcome]
"""The recordings of a batch that have still to be done, each with the outcome to fill in."""

_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "av", "cv2")
_POLL_S = 0.5


class Job(ABC, Generic[Summary]):
    """What a command makes of each batch of recordings, and of all of them in the end.

    Every process gets a copy, so what is to last goes into the outcomes.

    Args:
        estimators: By label.
        fingerprint: A hash of the settings. With `None`, no outcome of a killed run is reused.
        warnings: Those of the run as a whole, such as of listing its recordings.

    Attributes:
        command: The one whose files it writes.
        more_files: Those that it may write beside the command's usual ones.
    """

    command: ClassVar[str]
    more_files: tuple[str, ...] = ()

    def __init__(
        self, estimators: Mapping[str, Estimator], fingerprint: str | None, warnings: list[str]
    ) -> None:
        self.estimators, self.fingerprint, self.warnings = dict(estimators), fingerprint, warnings

    @abstractmethod
    def process(self, due: Due, batches: Batches) -> None:
        """Fill in each recording's outcome. `batches` holds what choosing the subjects has inferred."""

    @abstractmethod
    def summarise(self, outcomes: Outcomes) -> Summary:
        """Pool the outcomes of all processes."""

    @abstractmethod
    def write(self, summary: Summary, outcomes: Outcomes, folder: Path) -> None:
        """Write the run's files into the draft of its output. Only the first process does."""

    def note_failure(self, item: Prepared, outcome: Outcome) -> None:
        """Add to the outcome of a recording that failed, at whatever stage."""

    def is_done(self, item: Prepared, earlier: Outcome) -> bool:
        """Whether a killed run with the same inputs left nothing to do for a recording."""
        return not earlier.failures

    def estimate(self, label: str, due: Due, read: Read[Found], batches: Batches) -> dict[Prepared, Found]:
        """What `read` makes of each recording with a face. Where the method fails, the outcome says why."""
        estimator = self.estimators[label]
        found: dict[Prepared, Found] = {}
        pending = [[item for item in due if label in item.traces]]
        while pending:
            items = pending.pop()
            try:
                results = read(estimator, [item.traces[label] for item in items], batches) if items else []
                found.update(zip(items, results, strict=True))
            except Exception as error:
                if len(items) == 1:
                    due[items[0]].fail(reason_for(error), label)
                else:  # new batches of halves isolate the recording at fault, and need less memory
                    pending, batches = [*pending, items[::2], items[1::2]], Batches(estimator.anchor)
        return found

    def run(
        self,
        preparation: Preparation,
        options: RunOptions,
        *,
        out: PathLike | None,
        overwrite: bool,
        inputs: Iterable[Any],
        progress: Progress | None,
    ) -> Summary:
        """Do every recording, and write the files into `out`. None of the `inputs` is replaced."""
        from rppg_torch.running.trainer import cluster, on_each_device, quiet_trainer  # it loads Lightning

        check_out(out, options)
        names, launcher = [*FILES[self.command], *self.more_files], cluster(options)
        output = None if out is None else Output(self.command, out, names, inputs=inputs, overwrite=overwrite)
        preparation.cache.create()
        with quiet_trainer(options) as trainer, ExitStack() as stack:
            if output and (launcher is None or launcher.global_rank() == 0):
                stack.enter_context(_holding(output))  # the others wait for it before they write anything
            folder = (
                output.folder.absolute() / UNFINISHED if output else stack.enter_context(scratch_folder())
            )
            outcomes = Outcomes(folder, len(preparation))
            with _watching(outcomes, progress), put_back(self.estimators.values()):
                on_each_device(trainer, partial(self._do_share, preparation, options, outcomes))
            trainer.strategy.barrier()
            summary = self.summarise(outcomes)
            trainer.strategy.barrier()
            if output and trainer.is_global_zero:
                draft = draft_of(output.folder, self.command)
                self.write(summary, outcomes, draft)
                output.replace_with(draft, (one.recording for one in outcomes for _ in one.succeeded))
                shutil.rmtree(outcomes.folder)
            trainer.strategy.barrier()  # a launcher ends every process once one exits with an error code
        return summary

    def _do_share(
        self,
        preparation: Preparation,
        options: RunOptions,
        outcomes: Outcomes,
        device: torch.device,
        rank: int,
        n_processes: int,
    ) -> None:
        """One process's recordings. None is repeated to even the shares out."""
        for estimator in self.estimators.values():
            estimator.to(device).eval()
        for batch in preparation.in_batches(range(rank, len(preparation), n_processes), options):
            opened = {item: self._open(item, outcomes) for item in batch}
            due = {item: one for item, one in opened.items() if one.origin in ("extracted", "cached")}
            # A job may replace a recording's files, and an outcome of other settings must not outlive them.
            outcomes.discard(item.index for item in due)
            batches = self._choose(preparation, due, device)
            self.process({item: one for item, one in due.items() if item.chosen}, batches)
            for item, outcome in opened.items():
                if outcome.failures:
                    self.note_failure(item, outcome)
                outcome.process = rank
                outcomes.write(item.index, outcome)

    def _choose(self, preparation: Preparation, due: Due, device: torch.device) -> Batches:
        """Give each recording the subjects that `fit` would choose with each method.

        The first faces share their batches. So where those are chosen, as usual, one inference serves the
        choice and the method for all of them.
        """
        like = torch.zeros((), device=device)
        batches = Batches(like)
        for label in self.estimators:
            faces = (item.entries[label].first_face for item in due if label in item.entries)
            with suppress(Exception):  # such as a want of memory: they are then batched as they are needed
                batches.places([one for one in faces if one and one.duration_s >= SHORTEST_S])
        assumed = {label: estimator.assumptions() for label, estimator in self.estimators.items()}
        for item, outcome in due.items():
            keys = {label: (entry, assumed[label].key) for label, entry in item.entries.items()}
            found: dict[Hashable, Chosen] = {}
            try:
                for label, entry in item.entries.items():
                    if keys[label] not in found:
                        try:
                            found[keys[label]] = entry.choose(assumed[label], batches)
                        except Exception:  # the fault may be another recording's, or the batch's size
                            batches = Batches(like)
                            found[keys[label]] = entry.choose(assumed[label], batches)
                preparation.take(item, {label: found[key] for label, key in keys.items()})
            except Exception as error:
                item.chosen = {}
                outcome.fail(reason_for(error))
                continue
            outcome.warnings = item.warnings
            outcome.used = [traces.describe() for traces in dict.fromkeys(item.traces.values())]
        return batches

    def _open(self, item: Prepared, outcomes: Outcomes) -> Outcome:
        """The finished outcome that a killed run left, if nothing has changed since; or a new one."""
        outcome = Outcome(item.recording.name, item.recording.subject, item.labels, item.warnings)
        outcome.origin = "extracted" if any(entry.extracted for entry in item.entries.values()) else "cached"
        outcome.offset_s = item.reference.offset_s if item.reference else None
        outcome.is_offset_found = outcome.offset_s is not None and seeks_offset(item.recording)
        for label, reason in item.failures.items():
            outcome.fail(reason, label)
        if self.fingerprint and item.reference and not item.failures:
            outcome.fingerprint, earlier = digest(self.fingerprint, item.digest()), outcomes.read(item.index)
            if earlier and earlier.fingerprint == outcome.fingerprint and self.is_done(item, earlier):
                earlier.origin = "resumed"
                return earlier
        return outcome


def draft_of(out: Path, command: str) -> Path:
    """The folder in which a run's files wait until all of them are written."""
    return out.absolute() / UNFINISHED / f"{command}.draft"


def check_out(out: PathLike | None, options: RunOptions) -> None:
    """Raise now, before any long work, unless every process can write its results."""
    from rppg_torch.running.trainer import cluster

    if out is not None:
        check_folder(Path(out, UNFINISHED))
    elif cluster(options):
        raise UsageError("Under srun or torchrun, give `out`: a folder that every node can see.")


def versions() -> dict[str, str]:
    """Those of this package, and of the libraries that its results depend on."""
    libraries = {name: str(import_module(name).__version__) for name in _LIBRARIES}
    return {"rppg-torch": __version__, "python": platform.python_version(), **libraries}


@contextmanager
def _holding(output: Output) -> Iterator[None]:
    """Lock an output, and make its draft ready. What a killed run has finished of a recording stays."""
    draft = draft_of(output.folder, output.command)
    unfinished = draft.parent
    with output.locked():
        output.check()  # another run may just have ended
        if other := next((one for one in unfinished.glob("*.draft") if one != draft), None):
            if not output.overwrite:
                raise UsageError(
                    f"{output.folder} holds an unfinished run of `{other.stem}`. Finish it, choose another "
                    "out, or add --overwrite."
                )
            shutil.rmtree(unfinished)
        unfinished.mkdir(PRIVATE_FOLDER, exist_ok=True)
        draft.mkdir(exist_ok=True)
        remove([*unfinished.rglob(".*.part.*"), *filter(Path.is_file, draft.iterdir())])
        yield


@contextmanager
def _watching(outcomes: Outcomes, progress: Progress | None) -> Iterator[None]:
    """Report progress from the outcomes, which are the one thing that every process shares."""
    if progress is None:
        yield
        return
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_POLL_S):
            progress(outcomes.count(), outcomes.size)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    progress(outcomes.size, outcomes.size)
