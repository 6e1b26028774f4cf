"""How an experiment is declared."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from rppg_torch.evaluation.experiments.clips import Clip
from rppg_torch.simulate import Scene


class Condition(NamedTuple):
    """One row of simulated results: its scenes, and what the paper found in its nearest real setting."""

    label: str
    scenes: Sequence[Scene]
    paper: str


@dataclass(frozen=True)
class Experiment:
    """One table.

    Attributes:
        title: The question, and where it was asked.
        columns: The name of each figure.
        measure: Gives one clip's figures. A row holds their means over its clips.
        conditions: The simulated rows.
        paper: What the paper found overall, to stand beside a real dataset.
    """

    title: str
    columns: tuple[str, ...]
    measure: Callable[[Clip], Sequence[float]]
    conditions: Sequence[Condition]
    paper: str
