"""Eulerian colour magnification, which makes the pulse visible (Wu et al. 2012; Ruben 2015, section 1.1.4).

Each frame is blurred by a Gaussian pyramid, band-passed in time, amplified and added back. The filter is
causal, so only one frame is held at a time. Movement is amplified too: the subject must keep still.
"""

from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from scipy import signal

from rppg_torch._files import PathLike
from rppg_torch._outputs import Output
from rppg_torch.dsp.checks import check_band, check_range
from rppg_torch.extraction import Progress
from rppg_torch.inputs.frame import Frame
from rppg_torch.inputs.sources import open_frames
from rppg_torch.inputs.video.writer import write_video
from rppg_torch.signals import BAND_BPM

__all__ = ["magnify"]

_COARSE_SIDE = 12  # by default, the pyramid stops before its shorter side has fewer pixels than this


def magnify(
    source: Any,
    out: PathLike,
    *,
    gain: float = 100.0,
    band: tuple[float, float] = BAND_BPM,
    levels: int | None = None,
    start: float | None = None,
    end: float | None = None,
    fps: float | None = None,
    timestamps: Any = None,
    overwrite: bool = False,
    progress: Progress | None = None,
) -> list[str]:
    """Write a copy of a video, without its sound, in which changes of colour at pulse rates are amplified.

    Args:
        source: A video, a folder of frames, or frames in memory, as `extract` takes them.
        out: A `.mp4`, `.mov`, `.mkv`, `.avi` or `.webm` file.
        gain: How many times the change is added back. Ruben gives 100 to 150.
        band: The rates to amplify, in beats a minute. A narrow band amplifies less noise.
        levels: How often the picture is halved before it is filtered. By default this suits its size.
        start: Seconds to leave out at the start.
        end: The time at which to stop, in seconds.
        fps: Frames a second, in place of the source's own times.
        timestamps: Each frame's time in seconds, as a file or an array, in place of the source's own.
        overwrite: Whether to replace files in the way that are not this command's own untouched output.
        progress: Called with the seconds done, and their total if it is known.

    Returns:
        Warnings: what was skipped or assumed while reading.
    """
    check_range("gain", gain, 0, 10_000)
    check_range("levels", levels, 0, 12)
    output = Output.file("magnify", out, inputs=[source, timestamps], overwrite=overwrite)
    with open_frames(source, fps=fps, timestamps=timestamps, start=start, end=end) as frames:
        check_band(band, frames.fps)

        def reported() -> Iterator[tuple[np.ndarray, float]]:
            for picture, time_s in _magnify_frames(frames, gain, band, levels):
                yield picture, time_s
                if progress:
                    progress(time_s, frames.duration_s)

        with output.writing() as draft:
            write_video(draft / Path(out).name, reported(), fps=frames.fps)
    return frames.warnings


def _magnify_frames(
    frames: Iterable[Frame], gain: float, band_bpm: tuple[float, float], levels: int | None
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield uint8 RGB pictures, all of the first one's size, with their times from it."""
    band_pass, first = None, None
    for frame in frames:
        first = first or frame
        size = (first.width, first.height)
        picture = cv2.resize(frame.rgb(), size)
        picture = cv2.cvtColor(picture, cv2.COLOR_GRAY2RGB) if picture.ndim == 2 else picture
        pyramid = [picture]
        for _ in range(max(0, (min(size) // _COARSE_SIDE).bit_length() - 1) if levels is None else levels):
            pyramid.append(cv2.pyrDown(pyramid[-1]))
        band_pass = band_pass or _BandPass(band_bpm, pyramid[-1], frame.time_s)
        change = (gain * band_pass.step(pyramid[-1], frame.time_s)).astype(np.float32)
        for finer in reversed(pyramid[:-1]):
            change = cv2.pyrUp(change, dstsize=finer.shape[1::-1])
        yield cv2.add(picture, change, dtype=cv2.CV_8U), frame.time_s - first.time_s


class _BandPass:
    """A causal Butterworth band-pass of every pixel, for frames at any times.

    The analogue filter is a sum of terms `residue / (s - pole)`. Each is integrated exactly over the time
    between two frames, so dropped frames and a changing frame rate do not move the band.
    """

    def __init__(self, band_bpm: tuple[float, float], first: np.ndarray, time_s: float) -> None:
        analogue = signal.butter(2, 2 * np.pi * np.array(band_bpm) / 60, "bandpass", analog=True)
        self._residues, self._poles, _ = signal.residue(*analogue)
        self._state = first[..., None] / -self._poles  # as if the first frame had always been there
        self._time_s = time_s

    def step(self, picture: np.ndarray, time_s: float) -> np.ndarray:
        settled = picture[..., None] / -self._poles
        self._state = settled + np.exp(self._poles * max(0.0, time_s - self._time_s)) * (
            self._state - settled
        )
        self._time_s = time_s
        return (self._state @ self._residues).real
