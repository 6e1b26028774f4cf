"""A user's own module as a method."""

import copy
import inspect
from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from itertools import chain
from typing import TypeVar

import torch
from torch import Tensor, nn

from rppg_torch.dsp.artefacts import fill_gaps
from rppg_torch.errors import UsageError
from rppg_torch.methods.base import Method
from rppg_torch.signals import OPTIONAL_INPUTS, Estimate, Signals

_M = TypeVar("_M", bound=nn.Module)


class OwnMethod(Method):
    """Calls `module(colour, fps=fps)` in evaluation mode, with any other input that its `forward` takes."""

    def __init__(self, module: nn.Module, band_bpm: tuple[float, float]) -> None:
        super().__init__(band_bpm=band_bpm)
        if not isinstance(module, nn.Module):
            raise UsageError(f"A method must be a name or a torch.nn.Module; got {type(module).__name__}.")
        self.module = module
        parameters = inspect.signature(module.forward).parameters
        takes_all = any(one.kind is one.VAR_KEYWORD for one in parameters.values())
        self._inputs = [name for name in OPTIONAL_INPUTS if takes_all or name in parameters]
        self.takes_regressors = "regressors" in self._inputs
        if "precision" in self._inputs:  # the usual front end gives none
            self.regions = "changes"

    def estimate(self, signals: Signals) -> Estimate:
        check_takes_colours(self.module)
        extras = {name: getattr(signals, name) for name in self._inputs}
        colour, seen = fill_gaps(signals.colour, signals.valid[:, :, None]), signals.seen
        with put_back([self.module]):
            pulse = self.module.eval()(colour, fps=signals.fps, **extras)
        if not isinstance(pulse, Tensor) or pulse.shape != seen.shape:
            found = tuple(pulse.shape) if isinstance(pulse, Tensor) else type(pulse).__name__
            raise UsageError(
                f"{type(self.module).__name__} must return a pulse of shape (batch, time), here "
                f"{tuple(seen.shape)}; it returned {found}."
            )
        return Estimate(torch.where(seen & pulse.isfinite(), pulse, 0.0))


def check_takes_colours(module: nn.Module) -> None:
    try:
        inspect.signature(module.forward).bind_partial(None, fps=None)
    except TypeError:
        raise UsageError(
            f"{type(module).__name__} cannot be called as forward(colour, fps=...). If it is a video "
            "network, wrap it: rppg_torch.methods.VideoNetwork(module, size, frames)."
        ) from None


def copied(module: _M) -> _M:
    """A deep copy, even of a module that holds computed tensors, as under `weight_norm`."""
    held = (value for part in module.modules() for value in vars(part).values())
    return copy.deepcopy(module, {id(x): x.detach() for x in held if isinstance(x, Tensor) and not x.is_leaf})


@contextmanager
def put_back(modules: Iterable[nn.Module]) -> Iterator[None]:
    """Return every part of some modules to the mode and the device that it had."""
    modes = {part: part.training for module in modules for part in module.modules()}
    devices = {
        part: tensor.device
        for part in modes
        for tensor in chain(part.buffers(recurse=False), part.parameters(recurse=False))
    }
    try:
        yield
    finally:
        for part, mode in modes.items():
            part.training = mode
        for part, device in devices.items():  # parents come first, so each child has the last word
            part.to(device)
