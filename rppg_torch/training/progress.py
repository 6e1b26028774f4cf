"""The checkpoint of a network's training. It holds plain arrays, where Lightning's own would be a pickle."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy

from rppg_torch.errors import UsageError
from rppg_torch.training.weights import WEIGHTS, read_arrays, tensors_under, write_arrays

_START, _MOMENTS = "start.", "adam."


@dataclass
class Progressed:
    """How far a run has come.

    Attributes:
        settings: All that a resumed run must share with it, as JSON holds them.
        start: The weights before the first step.
        losses: That of each step so far.
        moments: Adam's state, by the parameter's number.
        probe: What the code made of the first batch, with the latest weights.
    """

    settings: dict[str, Any]
    start: dict[str, Tensor]
    losses: list[float] = field(default_factory=list)
    moments: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    probe: list[float] | None = None

    def save(self, path: Path, weights: Mapping[str, Tensor]) -> None:
        """`load_weights` reads the `weights` of this file too."""
        moments = {f"{index}.{name}": x for index, state in self.moments.items() for name, x in state.items()}
        parts = {WEIGHTS: weights, _START: self.start, _MOMENTS: moments}
        write_arrays(
            path, parts, settings=json.dumps(self.settings), losses=self.losses, probe=self.probe or []
        )

    @classmethod
    def load(cls, path: Path, settings: dict[str, Any]) -> tuple["Progressed", dict[str, Tensor]]:
        """The progress and the weights in a file, if it is of a run with these settings."""
        arrays = read_arrays(path)
        stored = json.loads(str(arrays.get("settings", "{}")))
        probe = arrays["probe"].tolist() if "probe" in arrays else None
        if probe is None:  # up to 0.3.0, only the recordings' names were noted
            stored["pictures or references"] = settings["pictures or references"]
        if other := [
            name for name, value in json.loads(json.dumps(settings)).items() if stored.get(name) != value
        ]:
            raise of_another_run(path, other)
        moments: dict[int, dict[str, Tensor]] = {}
        for key, value in tensors_under(_MOMENTS, arrays).items():
            index, _, name = key.partition(".")
            moments.setdefault(int(index), {})[name] = value
        done = cls(settings, tensors_under(_START, arrays), arrays["losses"].tolist(), moments, probe)
        return done, tensors_under(WEIGHTS, arrays)


def checkpoint_of(out: Path) -> Path:
    return out.with_suffix(".checkpoint.npz")


def check_same_start(out: Path, weights: Mapping[str, Tensor]) -> None:
    """Raise if a checkpoint beside `out` is of a run that started from other weights."""
    if (path := checkpoint_of(out)).exists() and not is_alike(
        tensors_under(_START, read_arrays(path)), weights
    ):
        raise of_another_run(path, ["first weights"])


def is_alike(stored: Mapping[str, Tensor], given: Mapping[str, Tensor]) -> bool:
    """A lazy layer's weights are drawn later, from the run's seed."""
    return stored.keys() == given.keys() and all(
        is_lazy(x) or torch.equal(stored[name].to(x), x) for name, x in given.items()
    )


def is_close(stored: list[float], found: list[float]) -> bool:
    """Alike but for rounding, which differs between machines."""
    return len(stored) == len(found) and np.allclose(stored, found, rtol=1e-3, atol=1e-6, equal_nan=True)


def of_another_run(path: Path, differences: list[str]) -> UsageError:
    return UsageError(
        f"{path} is the checkpoint of another run, which differs in its {', '.join(differences)}. Repeat "
        "that run to finish it, choose another out, or add --overwrite to start again."
    )


def copy_of(weights: Mapping[str, Tensor]) -> dict[str, Tensor]:
    return {name: value.detach().to(torch.device("cpu"), copy=True) for name, value in weights.items()}
