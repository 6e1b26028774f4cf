"""Mohamed-Ahmed (2020), section 4.1: following points against detecting the face in every frame."""

import time

import numpy as np
from papers.experiment import Clip, Condition, Experiment

from rppg_torch import face
from rppg_torch.errors import InputError
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.sources import open_frames
from rppg_torch.simulate import Scene

_DURATION_S = 4.0


def measure(clip: Clip) -> tuple[float, float, float]:
    """The tracked box's precision and recall, in pixels of the detected box, and the ratio of their times."""
    with open_frames(**clip.source(), end=_DURATION_S) as source:
        frames = list(source)
    _follow(frames[:1], "detect")  # loads the detector, which neither side should pay for
    (tracked, tracking_s), (detected, detecting_s) = (_follow(frames, way) for way in ("points", "detect"))
    if not detected.any():
        raise InputError(f"Its first {_DURATION_S:g} s show no face.")
    far_corner = np.minimum(tracked[:, :2] + tracked[:, 2:], detected[:, :2] + detected[:, 2:])
    shared = (far_corner - np.maximum(tracked[:, :2], detected[:, :2])).clip(0).prod(1).sum()
    precision, recall = (shared / boxes[:, 2:].prod(1).sum() for boxes in (tracked, detected))
    return precision, recall, detecting_s / tracking_s


def _follow(frames: list[Frame], tracker: str) -> tuple[np.ndarray, float]:
    """`(frame, 4)` boxes, empty where there is no face, and the processor time that they took."""
    start_s = time.process_time()
    boxes = [box or (0, 0, 0, 0) for box in face.track(frames, tracker=tracker)]
    return np.array(boxes, dtype=float), time.process_time() - start_s


_PAPER = "not given; 3 times"

TRACKING = Experiment(
    title="Tracking against detecting every frame (Mohamed-Ahmed 2020, section 4.1)",
    columns=("Precision", "Recall", "Times faster"),
    measure=measure,
    conditions=[
        Condition("still", [Scene(duration_s=_DURATION_S)], _PAPER),
        Condition("moving", [Scene(duration_s=_DURATION_S, motion=0.15, talking=1)], _PAPER),
    ],
    paper=_PAPER,
)
