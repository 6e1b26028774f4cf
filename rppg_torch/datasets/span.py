"""The frame rate and the length of a whole recording, when the traces at hand may be a piece of it."""

from functools import lru_cache
from pathlib import Path
from typing import NamedTuple

import numpy as np

from rppg_torch.datasets.recording import Recording
from rppg_torch.errors import InputError
from rppg_torch.extraction.pooled import already_pooled
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.kinds import kind_of
from rppg_torch.inputs.sources import open_frames
from rppg_torch.inputs.video.decoder import open_video
from rppg_torch.traces import Traces


class Span(NamedTuple):
    """`end_s` counts from the recording's first frame."""

    fps: float
    end_s: float


def whole_span(recording: Recording, traces: Traces) -> Span:
    """That of the traces that all of `recording` would give. No video is decoded.

    If its source can no longer be read, `traces` are taken to be all of it, unless they start late.
    """
    fps, stamps_s = recording.fps(), recording.timestamps()
    fps = fps if stamps_s is None else None
    try:
        if pooled := already_pooled(recording.source, fps, stamps_s):
            return _span_of(pooled[0])
        clock = Clock.fit(_frame_times_s(recording.source, fps, stamps_s))
    except InputError as error:
        if traces.start_s > 1 / traces.fps:
            raise InputError(f"The reference of a piece is placed by the whole video. {error}") from None
        return _span_of(traces)
    return Span(clock.fps, len(clock.time_s) / clock.fps)


def _span_of(traces: Traces) -> Span:
    return Span(traces.fps, traces.start_s + traces.duration_s)


def _frame_times_s(source: Path, fps: float | None, stamps_s: np.ndarray | None) -> np.ndarray:
    if kind_of(source) != "video":
        with open_frames(source, fps=fps, timestamps=stamps_s) as frames:
            return np.arange(round((frames.duration_s or 0) * frames.fps)) / frames.fps
    status = source.stat()
    own_s = _video_times_s(source.resolve(), status.st_size, status.st_mtime_ns)
    if stamps_s is not None:
        return stamps_s[: len(own_s)] - stamps_s[0]
    return own_s if fps is None else np.arange(len(own_s)) / fps


@lru_cache(16)
def _video_times_s(path: Path, *status: int) -> np.ndarray:
    """Remembered, since a training loop may ask for many pieces of one recording."""
    with open_video(path) as video:
        video.use_capture_rate()
        return video.packet_times_s()
