"""The options that `evaluate`, `measure` and `train` share."""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any, Self

from rppg_torch._options import build, check_name
from rppg_torch.datasets.discovery import wanted_labels
from rppg_torch.dsp.checks import check_range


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
    def given(cls, arguments: Mapping[str, Any]) -> dict[str, Any]:
        """Those of a function's arguments that are among these options, and are set."""
        return {
            item.name: arguments[item.name] for item in fields(cls) if arguments.get(item.name) is not None
        }

    @classmethod
    def among(cls, arguments: Mapping[str, Any]) -> Self:
        """Check and convert the options among a function's arguments."""
        return build(cls, cls.given(arguments), "run")

    @property
    def wanted(self) -> dict[str, list[str]]:
        """`only`, with every value as a list of text."""
        return wanted_labels(self.only)
