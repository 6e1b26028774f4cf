"""The arguments of `extract` that say whom or what to measure, for all the recordings of a run."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch.errors import UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.extraction.pixels import check_track
from rppg_torch.face import Recorder
from rppg_torch.face.regions.boxes import WHOLE_FRAME, FixedBox, box_in_text, read_boxes
from rppg_torch.inputs.masks import is_read_once

NAMES = ("roi", "mask", "landmarks", "face", "track", "maps")

_PLACES = {"roi", "landmarks", "face"}  # each says where the subject is, so one replaces another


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


def subject_of(own: Mapping[str, Any], for_all: Mapping[str, Any]) -> dict[str, Any]:
    """What a recording says of itself replaces what was given for all."""
    replaced = (_PLACES if _PLACES & own.keys() else set()) | ({"mask"} if "face" in own else set())
    replaced |= {"face"} if "mask" in own else set()
    merged = {name: value for name, value in for_all.items() if name not in replaced} | dict(own)
    return {name: _usual_form(name, value) for name, value in merged.items()}


def _usual_form(name: str, value: Any) -> Any:
    """Paths as `Path`, and a fixed box as four floats, by which earlier releases keyed it."""
    if name == "roi" and isinstance(value, str):
        value = box_in_text(value) or value
    if name in ("roi", "mask", "landmarks") and isinstance(value, str | os.PathLike):
        return value if name == "roi" and value == WHOLE_FRAME else Path(value).expanduser().absolute()
    if name == "roi":
        with suppress(UsageError):
            if isinstance(fixed := read_boxes(value), FixedBox):
                is_one_pixel = fixed.box == (0, 0, 1, 1) and not fixed.is_fraction
                return np.array(fixed.box, int if is_one_pixel else float).tolist()
    return value


def shown(subject: Mapping[str, Any]) -> dict[str, Any]:
    """For a run's settings. An array is named by its shape."""
    return {name: _shown(value) for name, value in subject.items()}


def _shown(value: Any) -> Any:
    if isinstance(value, str | os.PathLike):
        return str(value)
    is_short = not hasattr(value, "__len__") or (len(value) <= 4 and np.ndim(value) == 1)
    return np.asarray(value).tolist() if is_short else f"{len(value)} rows"
