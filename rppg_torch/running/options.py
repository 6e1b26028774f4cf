"""The options that `evaluate`, `measure` and `train` share: the recordings, subjects and devices."""

import os
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, Self

import numpy as np

from rppg_torch._options import build, check_name
from rppg_torch.datasets.discovery import wanted_labels
from rppg_torch.dsp.checks import check_range
from rppg_torch.errors import UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.extraction.reading import check_track
from rppg_torch.face import Recorder
from rppg_torch.inputs.masks import is_read_once


@dataclass(frozen=True, kw_only=True)
class RunOptions:
    """Which recordings a run takes, and what it runs them on. None of this changes a recording's result.

    Attributes:
        dataset: The layout, if it is not to be detected.
        only: Labels, `subject` or `recording`, each with the value or values to keep.
        cache: Where traces are kept. By default `rppg-torch` in the user's cache folder.
        workers: Extracting processes for each device. By default, what the cores allow.
        batch_size: The most recordings in a batch.
        accelerator: `cpu`, `gpu`, `cuda` or `mps`; or `auto`, for CUDA if there is any and else the CPU.
        devices: Processes on each node. With several, guard a script by `if __name__ == "__main__"`.
        nodes: Machines, under `srun` or `torchrun`. Every process gets the result, and the first writes it.
    """

    dataset: str | None = None
    only: dict[str, Any] = field(default_factory=dict)
    cache: Path | None = None
    workers: int | None = None
    batch_size: int = 8
    accelerator: str = "auto"
    devices: int = 1
    nodes: int = 1

    def __post_init__(self) -> None:
        check_name(self.accelerator, ("auto", "cpu", "gpu", "cuda", "mps"), "accelerator")
        check_range("workers", self.workers, 0, 256)
        for name in ("batch_size", "devices", "nodes"):
            check_range(name, getattr(self, name), 1, 1024)

    @classmethod
    def of(cls, **given: Any) -> Self:
        """Check and convert some options. One that is `None` keeps its default."""
        return build(cls, {name: value for name, value in given.items() if value is not None}, "run")

    @property
    def wanted(self) -> dict[str, list[str]]:
        """`only`, with every value as a list of text."""
        return wanted_labels(self.only)


def checked_subject(estimators: Mapping[str, Estimator], **arguments: Any) -> dict[str, Any]:
    """Those of `extract`'s arguments that were set for all recordings. Bad usage is refused at once."""
    given = {name: value for name, value in arguments.items() if value is not None}
    if is_read_once(given.get("mask")):
        raise UsageError("An iterator of masks can be read only once. Give an array or a path.")
    check_track(given.get("track"))
    for estimator in estimators.values():
        region = {name: value for name, value in given.items() if name != "track"}
        Recorder(estimator.front_end, options=estimator.config.regions_options, **region)
    return given


def shown(subject: Mapping[str, Any]) -> dict[str, Any]:
    """For a run's settings. An array is named by its shape."""
    return {name: _shown(value) for name, value in subject.items()}


def _shown(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return str(Path(value).absolute() if Path(value).is_dir() else value)  # so that reports can hide it
    is_short = not hasattr(value, "__len__") or (len(value) <= 4 and np.ndim(value) == 1)
    return np.asarray(value).tolist() if is_short else f"{len(value)} rows"
