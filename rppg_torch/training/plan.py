"""What the training of a model and that of a network are both given, and what each gives back."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from rppg_torch.config import Config
from rppg_torch.datasets import Recording
from rppg_torch.extraction import Progress
from rppg_torch.methods import Joint, Ruben, VideoNetwork
from rppg_torch.running.options import RunOptions

Trainable = Joint | Ruben | VideoNetwork


@dataclass(frozen=True)
class Plan:
    """The arguments of `train`, checked, and with their defaults filled in."""

    recordings: Sequence[Recording]
    out: Path | None
    overwrite: bool
    steps: int
    learning_rate: float
    seed: int
    options: RunOptions
    progress: Progress


@dataclass(frozen=True)
class Learnt:
    """`before` and `after` are what `evaluate` is given. The rest are as in `Training`."""

    before: Any
    after: Any
    method: Trainable
    config: Config
    losses: list[float]
    failed: list[dict[str, str]]
    warnings: list[str]
    hyperparameters: dict[str, dict[str, float]] = field(default_factory=dict)
