"""The arguments of `extract` that say whom or what to measure, for all the recordings of a run."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch.errors import UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.extraction.reading import check_track
from rppg_torch.face import Recorder
from rppg_torch.inputs.masks import is_read_once

NAMES = ("roi", "mask", "landmarks", "face", "track", "maps")


def given_subject(arguments: Mapping[str, Any], estimators: Mapping[str, Estimator]) -> dict[str, Any]:
    """Those among a function's arguments that are set. Bad usage is refused once, before any work."""
    given = {name: arguments[name] for name in NAMES if arguments.get(name) is not None}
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
