"""What an experiment is, and the simulated and real clips that it measures."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import cache, partial
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from rppg_torch import methods, simulate
from rppg_torch.datasets import Recording, Reference
from rppg_torch.datasets.cache import video_of
from rppg_torch.subjects import extract
from rppg_torch.traces import Traces
from rppg_torch.vitals import readers

_DURATION_S = 30.0


@dataclass(frozen=True, eq=False)
class Clip:
    """Frames that can be read many times, and the truth about them.

    Attributes:
        name: What to call it if it is skipped.
        source: Gives the arguments with which `extract` and `open_frames` read it afresh.
        reference: Gives the contact signal.
    """

    name: str
    source: Callable[[], dict[str, Any]]
    reference: Callable[[], Reference]
    _traces: dict[tuple[str, str], Traces] = field(default_factory=dict)

    @classmethod
    def simulated(cls, scene: simulate.Scene) -> "Clip":
        truth = simulate.truth(scene)
        reference = Reference(truth.beats_s, ppg_time_s=truth.time_s, ppg=truth.pulse)
        return cls(f"seed {scene.seed}", lambda: {"source": simulate.frames(scene)}, lambda: reference)

    @classmethod
    def recorded(cls, recording: Recording) -> "Clip":
        source = partial(video_of, recording)

        @cache
        def reference() -> Reference:  # some layouts need the whole video's length, but none needs its face
            return recording.reference(extract(**source(), regions="box", roi=(0, 0, 16, 16)))

        return cls(recording.name, source, reference)

    def traces(self, regions: str, tracker: str = "dense") -> Traces:
        """The first 30 s, which is about as long as the papers' recordings."""
        if (key := (regions, tracker)) not in self._traces:
            options = {"tracker": tracker}
            self._traces[key] = extract(**self.source(), regions=regions, options=options, end=_DURATION_S)
        return self._traces[key]


class Condition(NamedTuple):
    """One row of simulated results: its scenes, and what the paper found in its nearest real setting."""

    label: str
    scenes: Sequence[simulate.Scene]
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


def pulse_of(traces: Traces, method: str, **options: Any) -> Tensor:
    return methods.create(method, **options)(
        traces.colour, traces.fps, valid=traces.valid, weight=traces.weight
    )


def read_rates(pulse: Tensor, fps: float, reader: str, starts_s: np.ndarray, window_s: float) -> np.ndarray:
    return readers.create(reader)(pulse, fps, start_s=pulse.new_tensor(starts_s), window_s=window_s).numpy()
