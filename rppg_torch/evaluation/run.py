"""`evaluate`: score methods on a dataset."""

import os
import platform
import shutil
import tempfile
import threading
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from importlib import import_module
from pathlib import Path
from typing import Any

from rppg_torch._files import PathLike, check_folder
from rppg_torch._version import __version__
from rppg_torch.datasets import Recording
from rppg_torch.errors import UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.evaluation.cache import Cache, digest
from rppg_torch.evaluation.ledger import Ledger
from rppg_torch.evaluation.preparation import Preparation
from rppg_torch.evaluation.selection import select
from rppg_torch.evaluation.settings import Methods, Settings
from rppg_torch.evaluation.summary import Evaluation, summarise
from rppg_torch.extraction import Progress

_LIBRARIES = ("torch", "lightning", "numpy", "scipy", "av", "cv2")
_UNFINISHED = ".unfinished"
_POLL_S = 0.5


def evaluate(
    root: PathLike | Sequence[Recording],
    *,
    methods: Methods | None = None,
    out: PathLike | None = None,
    config: PathLike | None = None,
    dataset: str | None = None,
    only: Mapping[str, Any] | None = None,
    protocol: str | None = None,
    regions: str | None = None,
    reader: str | None = None,
    window: float | None = None,
    hop: float | None = None,
    band: tuple[float, float] | None = None,
    tolerance: float | None = None,
    cache: PathLike | None = None,
    workers: int | None = None,
    batch_size: int | None = None,
    accelerator: str | None = None,
    devices: int | None = None,
    nodes: int | None = None,
    progress: Progress | None = None,
) -> Evaluation:
    """Score methods against a dataset's contact references.

    A recording that cannot be read is named in the result's `failed`, and the rest are scored.

    Args:
        root: A dataset's folder, a manifest, or a list of recordings.
        methods: Names, config files, `Config`s, or modules called as `method(colour, fps=...)`: a list
            of them, or a mapping from labels to them. By default `joint`.
        out: A folder for the summary, tables and report. A killed run resumes from it.
        config: A YAML file of settings, which the other arguments replace.
        dataset: The layout, if it is not to be detected.
        only: Labels, `subject` or `recording`, each with the value or values to keep.
        protocol: `beats`, the default, or `toolbox`.
        regions: One front end for every method.
        reader: One rate reader for every method.
        window: Seconds. By default 10, or under `toolbox` the whole recording.
        hop: Seconds between windows; by default 1.
        band: The lowest and highest rate in bpm.
        tolerance: In bpm, for the time within tolerance; by default 5.
        cache: Where traces are kept. By default `rppg-torch` in the user's cache folder.
        workers: Extracting processes for each device. By default, what the cores allow.
        batch_size: The most recordings in a batch; by default 8.
        accelerator: `auto`, `cpu`, `gpu`, `cuda` or `mps`.
        devices: Processes on each node. With several, guard a script by `if __name__ == "__main__"`.
        nodes: Machines, under `srun` or `torchrun`. Every process gets the result, and the first writes it.
        progress: Called from another thread with the recordings done and their total.
    """
    settings = Settings.load(
        config,
        {"methods": methods, "dataset": dataset, "only": only, "protocol": protocol}
        | {"regions": regions, "reader": reader, "window_s": window, "hop_s": hop, "band_bpm": band}
        | {"tolerance_bpm": tolerance, "cache": cache, "workers": workers, "batch_size": batch_size}
        | {"accelerator": accelerator, "devices": devices, "nodes": nodes},
    )
    estimators = settings.estimators()
    warnings: list[str] = []
    recordings = select(root, settings, warnings)
    described = _describe(root, settings, estimators)
    store = Cache.at(settings.cache)
    check_folder(store.folder)
    preparation = Preparation(recordings, {label: one.config for label, one in estimators.items()}, store)

    from rppg_torch.evaluation.engine import RecordingData, Scorer
    from rppg_torch.evaluation.launch import cluster, quiet_trainer
    from rppg_torch.evaluation.outputs import write_outputs

    if out is None and cluster(settings):
        raise UsageError("Under srun or torchrun, give `out`: a folder that every node can see.")
    # A user's module may have been edited since a killed run, and no hash would show it.
    run_key = None if settings.modules() else digest(described["id"], __version__)
    with quiet_trainer(settings) as trainer, _ledger(out, len(recordings)) as ledger:
        with _watching(ledger, progress):
            scorer = Scorer(estimators, settings, ledger, run_key)
            trainer.predict(scorer, datamodule=RecordingData(preparation, settings), return_predictions=False)
        trainer.strategy.barrier()
        evaluation = summarise(ledger, settings=described, versions=_versions(), warnings=warnings)
        trainer.strategy.barrier()
        if out is not None and trainer.is_global_zero:
            write_outputs(Path(out), evaluation, ledger)
            shutil.rmtree(ledger.folder)
        trainer.strategy.barrier()  # a launcher ends every process once one exits with an error code
    return evaluation


@contextmanager
def _ledger(out: PathLike | None, size: int) -> Iterator[Ledger]:
    if out is None:
        with tempfile.TemporaryDirectory() as folder:
            yield Ledger(Path(folder), size)
    else:
        check_folder(Path(out, _UNFINISHED))
        yield Ledger(Path(out, _UNFINISHED).absolute(), size)


@contextmanager
def _watching(ledger: Ledger, progress: Progress | None) -> Iterator[None]:
    """Report progress from the ledger, which is the one thing that every process shares."""
    if progress is None:
        yield
        return
    done = threading.Event()

    def watch() -> None:
        while not done.wait(_POLL_S):
            progress(ledger.count(), ledger.size)

    thread = threading.Thread(target=watch, daemon=True)
    thread.start()
    try:
        yield
    finally:
        done.set()
        thread.join()
    progress(ledger.size, ledger.size)


def _describe(root: Any, settings: Settings, estimators: Mapping[str, Estimator]) -> dict[str, Any]:
    """All that the scores depend on but the recordings, a hash of that, and which recordings they were."""
    methods = {label: estimator.config.to_dict() for label, estimator in estimators.items()}
    scoring = {
        "protocol": settings.protocol,
        "window_s": settings.length_s,
        "hop_s": settings.length_s and settings.step_s,
        "band_bpm": list(settings.scored_band_bpm),
        "tolerance_bpm": settings.tolerance_bpm,
        "methods": methods,
    }
    place = str(Path(root).resolve()) if isinstance(root, str | os.PathLike) else None
    return {
        "id": digest(scoring)[:12],
        "root": place,
        "dataset": settings.dataset,
        "only": settings.wanted,
        **scoring,
    }


def _versions() -> dict[str, str]:
    libraries = {name: str(import_module(name).__version__) for name in _LIBRARIES}
    return {"rppg-torch": __version__, "python": platform.python_version(), **libraries}
