"""Whom or what to measure in one recording, in the form that enters the cache's key."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch.errors import UsageError
from rppg_torch.face.regions.coordinates import WHOLE_FRAME, FixedBox, box_in_text, read_boxes

_PLACES = {"roi", "landmarks", "face"}  # each says where the subject is, so one replaces another


def subject_of(own: Mapping[str, Any], for_all: Mapping[str, Any]) -> dict[str, Any]:
    """What a recording says of itself replaces what was given for all."""
    replaced = (_PLACES if _PLACES & own.keys() else set()) | ({"mask"} if "face" in own else set())
    replaced |= {"face"} if "mask" in own else set()
    merged = {name: value for name, value in for_all.items() if name not in replaced} | dict(own)
    return {name: _usual_form(name, value) for name, value in merged.items()}


def _usual_form(name: str, value: Any) -> Any:
    """Paths as `Path`, and a fixed box as four floats, so that all of its spellings share an entry."""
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
