"""A batch whose items have frame rates of their own. Those that can share a clock are fitted together."""

from collections.abc import Callable, Mapping
from dataclasses import is_dataclass, replace
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.ragged import extent
from rppg_torch.dsp.tensors import rows_by, to_tensor
from rppg_torch.errors import UsageError
from rppg_torch.model.posterior import Posterior
from rppg_torch.signals import Signals

_SHORTEST_S = 1.0  # of padding that is kept, however little was seen


class ByRows:
    """The records of some groups of a batch's rows, read as one record.

    A tensor has the rows in their order, and zeros where its group's is smaller than another's. A number
    becomes `(batch,)`.
    """

    def __init__(self, parts: list[Any], rows: list[np.ndarray]) -> None:
        self.parts, self.rows = parts, rows

    def __getattr__(self, name: str) -> Any:
        if name.startswith("_") or name == "parts":
            raise AttributeError(name)
        return self.joined([getattr(part, name) for part in self.parts])

    def joined(self, values: list[Any]) -> Any:
        """One value for the batch, from one for each group."""
        first = values[0]
        if any(value is None for value in values):
            return None
        if isinstance(first, Mapping):
            return {name: self.joined([value[name] for value in values]) for name in first}
        if is_dataclass(first):
            return (Posteriors if isinstance(first, Posterior) else ByRows)(values, self.rows)
        if isinstance(first, int | float):
            values = [torch.full((len(rows),), x) for x, rows in zip(values, self.rows, strict=True)]
        elif not isinstance(first, Tensor):
            raise AttributeError("That is known only for each group of frame rates: see `parts` and `rows`.")
        shape = np.max([value.shape[1:] for value in values], 0).tolist()
        table = torch.cat([_padded(value, shape) for value in values])
        return table[to_tensor(np.concatenate(self.rows).argsort(), table.device)]


class Posteriors(ByRows):
    """A `Posterior` of items with unlike frame rates. Every rate and time is the item's true one.

    So `grid_hz` and `time_s` gain a batch axis, and `step_s` and `fps` are `(batch,)`.
    """

    def __getattr__(self, name: str) -> Any:
        if name not in ("rate_hz", "snr_hz", "grid_hz", "fps", "step_s", "time_s"):
            return super().__getattr__(name)
        values = []
        for part in self.parts:
            value, like = getattr(part, name), part.rate_hz
            stretch = to_tensor(part.grid.stretch, like.device, like.dtype)
            stretch = stretch[:, None] if isinstance(value, Tensor) else stretch
            values.append(value / stretch if name.endswith("_s") else value * stretch)
        return self.joined(values)


class Fits(ByRows):
    """What a model returns for items with unlike frame rates. It reads like the fit of one frame rate.

    Each item has the answer that it would have alone. Along time, it is padded with zeros.

    Attributes:
        fps: `(batch,)`, each item's, in NumPy.
        parts: The fit of each group of items that share a clock.
        rows: The items of each group.
    """

    def __init__(self, parts: list[Any], rows: list[np.ndarray], fps: np.ndarray, n_samples: int) -> None:
        super().__init__(parts, rows)
        self.fps, self._n_samples = fps, n_samples

    @classmethod
    def of(
        cls, fit: Callable[[Signals], Any], signals: Signals, fps: np.ndarray, clock: Callable[[float], float]
    ) -> "Fits":
        """Fit each group, without the padding that only other groups need.

        Args:
            fit: Takes one group.
            signals: The batch, whatever its `fps`.
            fps: `(batch,)`, the true frame rates.
            clock: The frame rate at which an item with a true one is processed.
        """
        parts, groups = [], rows_by([clock(one) for one in fps.tolist()])
        for rows in groups:
            part = signals.select(to_tensor(rows, signals.colour.device), clock(fps[rows[0]].item()))
            n_samples = max(int(extent(part.seen).max()), int(np.ceil(_SHORTEST_S * part.fps)))
            parts.append(
                fit(replace(part.shortened(n_samples), stretch=tuple((fps[rows] / part.fps).tolist())))
            )
        return cls(parts, groups, fps, signals.colour.shape[-1])

    @property
    def pulse(self) -> Tensor:
        """`(batch, time)`, as long as the input."""
        return _padded(self.joined([part.pulse for part in self.parts]), [self._n_samples])

    def rate_bpm(self, start_s: Any, window_s: float = 10.0) -> Tensor:
        """As `JointFit.rate_bpm`."""
        start_s = torch.atleast_2d(torch.as_tensor(start_s))
        if len(start_s) not in (1, len(self.fps)):
            raise UsageError(
                f"start_s must be (window,) or ({len(self.fps)}, window); got {tuple(start_s.shape)}."
            )
        own_s = (start_s[rows % len(start_s)] for rows in self.rows)
        return self.joined([part.rate_bpm(x, window_s) for part, x in zip(self.parts, own_s, strict=True)])


def _padded(values: Tensor, shape: list[int]) -> Tensor:
    """With zeros at the end of every axis but the first."""
    missing = [size - own for size, own in zip(shape, values.shape[1:], strict=True)]
    return (
        pad(values, [side for count in reversed(missing) for side in (0, count)]) if any(missing) else values
    )
