"""Weights and checkpoints as files. They hold plain arrays, where Lightning's own would be pickles."""

import json
from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.parameter import is_lazy

from rppg_torch._files import PathLike
from rppg_torch._store import opened_arrays, write_arrays
from rppg_torch.errors import InputError, UsageError

Weights = Mapping[str, Tensor]

_WEIGHTS, _START, _MOMENTS = "weights.", "start.", "adam."
_PICKLES = (".pt", ".pth", ".ckpt")
_ROUNDING = {"rtol": 1e-3, "atol": 1e-6}  # by which two machines may differ on the same probe


def save_weights(path: PathLike, weights: Weights) -> None:
    write_arrays(path, _prefixed(_WEIGHTS, weights))


def load_weights(path: PathLike) -> dict[str, Tensor]:
    """Read the weights that `train` wrote, or those of its checkpoint. Nothing is unpickled.

    Args:
        path: The `.npz` file.

    Returns:
        Tensors by name, on the CPU, for `load_state_dict` of a method that is built alike.

    Raises:
        InputError: The file cannot be read, or holds no weights.
    """
    try:
        with opened_arrays(path, "train") as stored:
            if not (weights := _tensors_under(_WEIGHTS, stored)):
                raise ValueError("it holds no weights.")
            return weights
    except InputError as error:
        hint = " Load a file of torch.save in your own code." if Path(path).suffix in _PICKLES else ""
        raise InputError(f"{error}{hint}") from None


def put_weights(method: nn.Module, weights: Weights, path: PathLike) -> None:
    """Load the weights that were read from `path`."""
    try:
        method.load_state_dict(weights)
    except RuntimeError as error:
        cause = " ".join(str(error).split("\n", 1)[-1].split())
        raise InputError(f"The weights in {path} are of another method: {cause:.300}") from None


@dataclass
class Checkpoint:
    """How far a training has come.

    Attributes:
        settings: All that a resumed run must share with it, by the names that a refusal gives them.
        start: The weights before the first step.
        step: The steps that are done.
        losses: Those of the steps so far.
        moments: Adam's state, by the parameter's number.
        probes: By the kind of device, what the code made of the first batch with the latest weights.
    """

    settings: dict[str, Any]
    start: Weights
    step: int = 0
    losses: list[float] = field(default_factory=list)
    moments: dict[int, dict[str, Tensor]] = field(default_factory=dict)
    probes: dict[str, list[float]] = field(default_factory=dict)

    def save(self, path: Path, weights: Weights) -> None:
        moments = {f"{index}.{name}": x for index, state in self.moments.items() for name, x in state.items()}
        arrays = _prefixed(_WEIGHTS, weights) | _prefixed(_START, self.start) | _prefixed(_MOMENTS, moments)
        notes = {"settings": json.dumps(self.settings), "probes": json.dumps(self.probes)}
        write_arrays(path, {**arrays, **notes, "step": self.step, "losses": self.losses})

    @classmethod
    def load(cls, path: Path) -> "Checkpoint":
        """Release 0.3.0 stored no `step` and no `probes`."""
        with opened_arrays(path, "train") as stored:
            moments: dict[int, dict[str, Tensor]] = {}
            for key, value in _tensors_under(_MOMENTS, stored).items():
                index, _, name = key.partition(".")
                moments.setdefault(int(index), {})[name] = value
            losses = stored["losses"].tolist()
            return cls(
                settings=json.loads(str(stored["settings"])),
                start=_tensors_under(_START, stored),
                step=int(stored.get("step", len(losses))),
                losses=losses,
                moments=moments,
                probes=json.loads(str(stored.get("probes", "{}"))),
            )

    def differences(self, settings: Mapping[str, Any]) -> list[str]:
        """The names of its settings that have other values in `settings`."""
        return [name for name, value in self.settings.items() if settings.get(name) != value]

    def agrees_with(self, device: str, probe: list[float]) -> bool:
        stored = self.probes[device]
        return len(stored) == len(probe) and np.allclose(stored, probe, equal_nan=True, **_ROUNDING)

    def starts_from(self, weights: Weights) -> bool:
        """A lazy layer's weights are drawn later, from the run's seed."""
        return self.start.keys() == weights.keys() and all(
            is_lazy(x) or torch.equal(self.start[name].to(x), x) for name, x in weights.items()
        )


def checkpoint_of(out: Path) -> Path:
    return out.parent / f"{out.stem}.checkpoint.npz"


def check_same_start(out: Path, weights: Weights) -> None:
    """Raise if a checkpoint beside `out` is of a run that started from other weights."""
    if (path := checkpoint_of(out)).exists() and not Checkpoint.load(path).starts_from(weights):
        raise of_another_run(path, ["first weights"])


def of_another_run(path: Path, differences: list[str]) -> UsageError:
    return UsageError(
        f"{path} is the checkpoint of another run, which differs in its {', '.join(differences)}. Repeat "
        "that run to finish it, choose another out, or add --overwrite to start again."
    )


def _prefixed(prefix: str, tensors: Weights) -> dict[str, Tensor]:
    return {prefix + name: value for name, value in tensors.items()}


def _tensors_under(prefix: str, stored: Mapping[str, np.ndarray]) -> dict[str, Tensor]:
    names = (name for name in stored if name.startswith(prefix))
    return {name.removeprefix(prefix): torch.from_numpy(stored[name]) for name in names}
