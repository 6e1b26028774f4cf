"""Measure a person's pulse from ordinary video. A research tool, not a medical device.

Names load on first use, so that importing the package does not import torch.
"""

from importlib import import_module
from typing import TYPE_CHECKING, Any

from rppg_torch._version import __version__
from rppg_torch.errors import InputError, NoFaceError, RppgError, UsageError

if TYPE_CHECKING:
    from rppg_torch.config import Config
    from rppg_torch.evaluation import evaluate, measure, train
    from rppg_torch.pipeline import fit
    from rppg_torch.pulses import fit_pulse
    from rppg_torch.result import FaceResult, Result, Window
    from rppg_torch.stream import Reading, Stream
    from rppg_torch.subjects import extract, extract_faces
    from rppg_torch.traces import Traces

_HOMES = {
    "Config": "config",
    "FaceResult": "result",
    "Reading": "stream",
    "Result": "result",
    "Stream": "stream",
    "Traces": "traces",
    "Window": "result",
    "evaluate": "evaluation",
    "extract": "subjects",
    "extract_faces": "subjects",
    "fit": "pipeline",
    "fit_pulse": "pulses",
    "measure": "evaluation",
    "train": "evaluation",
}
_SUBPACKAGES = (
    "datasets",
    "dsp",
    "evaluation",
    "face",
    "inputs",
    "live",
    "magnify",
    "methods",
    "model",
    "report",
    "signals",
    "simulate",
    "traces",
    "vitals",
)

__all__ = [
    "Config",
    "FaceResult",
    "InputError",
    "NoFaceError",
    "Reading",
    "Result",
    "RppgError",
    "Stream",
    "Traces",
    "UsageError",
    "Window",
    "__version__",
    "evaluate",
    "extract",
    "extract_faces",
    "fit",
    "fit_pulse",
    "measure",
    "train",
]


def __getattr__(name: str) -> Any:
    if name in _HOMES:
        return getattr(import_module(f"{__name__}.{_HOMES[name]}"), name)
    if name in _SUBPACKAGES:
        return import_module(f"{__name__}.{name}")
    raise AttributeError(f"module {__name__!r} has no attribute {name!r}")


def __dir__() -> list[str]:
    return [*__all__, *_SUBPACKAGES]
