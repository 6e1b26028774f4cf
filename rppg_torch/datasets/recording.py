"""`Recording`, which each layout subclasses, and the `Folder` in which a layout looks for its files."""

import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any, ClassVar, Self

import numpy as np

from rppg_torch.datasets.reference import Reference
from rppg_torch.errors import InputError
from rppg_torch.inputs.clock import Clock
from rppg_torch.inputs.in_step import OnePass, Timeline
from rppg_torch.inputs.limits import MAX_SAMPLES
from rppg_torch.traces import Traces

VIDEO = r"\.(?:avi|mp4|mkv|mov|webm)"
"""Datasets are often re-encoded, so a layout takes its video in any of these containers."""


@dataclass(frozen=True)
class Folder:
    """One folder under a dataset's root.

    Attributes:
        path: Where it is.
        name: Its path from the root; empty for the root itself.
        entries: The names in it, in natural order.
    """

    path: Path
    name: str
    entries: list[str]

    def matches(self, pattern: str) -> list[re.Match[str]]:
        """The entries that match `pattern` in full, in any letter case."""
        return list(filter(None, map(re.compile(pattern, re.IGNORECASE).fullmatch, self.entries)))

    def pick(self, usual: str, *patterns: str) -> Path:
        """The entry named `usual`, or else the first to match a pattern, or else where `usual` would be."""
        found = (match[0] for pattern in (re.escape(usual), *patterns) for match in self.matches(pattern))
        return self.path / next(found, usual)

    def video(self, stem: str) -> Path:
        """The video named `stem`, in whichever container it is."""
        return self.pick(f"{stem}.avi", re.escape(stem) + VIDEO)

    def label(self, entry: str = "") -> str:
        """A recording's name: the path from the root of this folder, or of `entry` in it."""
        return "/".join(filter(None, (self.name, entry))) or self.path.name


@dataclass(frozen=True)
class Recording:
    """One video and its reference. Making one reads no file, so a damaged one can still be named.

    A subclass implements `find` and `reference`, and overrides whatever else its layout needs.

    Attributes:
        name: Unique within the dataset.
        subject: The person. Intervals and training splits keep a person's recordings together.
        source: The video, folder of frames, array file or traces.
        reference_path: The file that holds the contact signal.
        groups: Labels by which results are broken down.
    """

    layout: ClassVar[str] = ""

    name: str
    subject: str
    source: Path
    reference_path: Path
    groups: dict[str, str] = field(default_factory=dict)

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        """The recordings that `folder` holds directly, including those that lack one of their files."""
        raise NotImplementedError

    def reference(self, traces: Traces) -> Reference:
        """Read the contact signal, with its times from the recording's first frame.

        `traces` are those of the recording, or of any piece of it.
        """
        raise NotImplementedError

    def frames(self) -> Path | Iterable[np.ndarray]:
        """What `extract` reads: `source` itself, or for an array file `(height, width, 3)` RGB frames."""
        return self.source

    def fps(self) -> float | None:
        """Frames a second, where `source` has no frame rate or a wrong one."""
        return None

    def timestamps(self) -> np.ndarray | None:
        """`(frame,)` seconds from any origin, where the frames' times are kept apart from them."""
        return None

    def timeline(self, *, track: int | None = None, end: float | None = None, **_: Any) -> Timeline:
        """When its frames were taken. It takes the arguments of `extract`, and ignores most."""
        stamps_s = self.timestamps()
        fps = self.fps() if stamps_s is None else None
        return Timeline(OnePass.if_needed(self.frames()), fps=fps, timestamps=stamps_s, track=track, end=end)

    def span(self, traces: Traces) -> tuple[float, float]:
        """The frame rate and the seconds of the whole recording, of which `traces` may be a piece.

        No video is decoded. If the source can no longer be read, traces that start with it are all of it.
        """
        try:
            time_s = self.timeline().frames(MAX_SAMPLES).time_s
            clock = Clock.fit(time_s[: time_s.argmax() + 1])
        except InputError as error:
            if traces.start_s > 1 / traces.fps:
                raise InputError(f"The reference of a piece is placed by the whole video. {error}") from None
            return traces.fps, traces.start_s + traces.duration_s
        return clock.fps, float(clock.time_s[-1]) + 1 / clock.fps

    def regressors(self) -> Path | np.ndarray | None:
        """Signals that explain noise, if there are any: a table's path, or `(signal, frame)`."""
        return None

    def subject_options(self) -> dict[str, Any]:
        """Any of `roi`, `mask`, `landmarks`, `face` and `track`, as `fit` takes them, for this recording."""
        return {}

    def labels(self) -> dict[str, str]:
        """`groups`, and any more that are stored inside the recording's files."""
        return self.groups
