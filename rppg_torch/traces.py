"""`Traces`, the record between pixels and tensors, and its file format."""

import json
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from enum import IntEnum
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import torch
from torch import Tensor

from rppg_torch._crops import Crops
from rppg_torch._figures import CAUTION, INK, new_figure, notebook_view, shown_span
from rppg_torch._files import PathLike
from rppg_torch._store import opened_arrays, write_arrays
from rppg_torch.errors import InputError, UsageError
from rppg_torch.signals import OPTIONAL_INPUTS, on_host

if TYPE_CHECKING:
    from matplotlib.figure import Figure

__all__ = ["Crops", "Traces", "load_traces", "save_traces"]

_SERIES = (
    *("colour", "time_s", "valid", "motion", "surroundings"),
    *("precision", "absence", "regressors", "map_green"),
)
_PICTURED = ("polygons", "map_polygons", "picture", "strip", "strip_time_s")
_TENSORS = (*_SERIES, *_PICTURED, "weight", "pixels", "key_frames_s", "compression")
_CHANNELS = {1: ("Grey",), 3: ("Red", "Green", "Blue")}
_FIGURE_HEIGHT_IN = 3.8


class Absence(IntEnum):
    """Why a face was not measured at some moment. The numbers are stored in files."""

    NONE = 0
    NOT_FOUND = 1
    LEFT_FRAME = 2
    HIDDEN = 3
    CUT = 4
    CROSSED = 5
    RESHAPED = 6
    FROZEN = 7
    NO_FRAMES = 8
    NO_REGION = 9


@dataclass(frozen=True, eq=False, repr=False)
class Traces:
    """Mean colours of the regions of one face, on a uniform clock.

    Attributes:
        colour: `(region, channel, time)`, RGB or grey from 0 to 255. Finite, even where not valid.
        time_s: `(time,)`, float64 seconds from the input's first frame, `1 / fps` apart.
        fps: Samples a second.
        valid: `(region, time)`, false where the region was not seen.
        weight: `(region,)`, from 0 to 1: how much of each region is skin.
        pixels: `(region,)`, the number of source pixels in each mean.
        polygons: `(region, corner, 2)`, each region's outline as x and y in `picture`.
        motion: `(4, time)`, the head's x and y in face widths, roll in radians, and log scale.
        surroundings: `(patch, time)`, the green of parts of the frame that the face never came near.
        key_frames_s: Times of the codec's key frames.
        picture: `(height, width, 3)`, one small uint8 RGB image of the face, for the report.
        regions: Name of the front end, or `table`.
        warnings: What was skipped or assumed while reading.
        precision: `(region, time)`, proportional to the inverse variance of the change in log colour since
            the sample before; zero where that was not measured. Only `changes` and `crop` give it.
        absence: `(time,)`, uint8: zero while the face was measured, and otherwise why not, as an `Absence`.
        strip: `(picture, height, width, 3)`, uint8 RGB thumbnails of the tracked face, for the report.
        strip_time_s: `(picture,)`, their times.
        crops: The aligned face at each sample, kept on disk. Only `crop` gives them.
        regressors: `(signal, time)`, the user's signals that explain noise, such as an accelerometer's axes.
            NaN marks a missing value.
        map_green: `(row, column, time)`, the green of the cells that `maps` asked for; NaN where unseen.
        map_polygons: `(row * column, corner, 2)`, their outlines in `picture`.
        compression: `()`, the size of the video's frames at 8 bits a channel, over their size in its file.
        provenance: How they were extracted: the arguments of `extract` that were set, the front end's
            `options`, and whether the `subject` that was found is a `face`, `skin` or the whole `frame`.
    """

    colour: Tensor
    time_s: Tensor
    fps: float
    valid: Tensor
    weight: Tensor
    pixels: Tensor | None = None
    polygons: Tensor | None = None
    motion: Tensor | None = None
    surroundings: Tensor | None = None
    key_frames_s: Tensor | None = None
    picture: Tensor | None = None
    regions: str = "table"
    warnings: tuple[str, ...] = field(default=())
    precision: Tensor | None = None
    absence: Tensor | None = None
    strip: Tensor | None = None
    strip_time_s: Tensor | None = None
    crops: Crops | None = None
    regressors: Tensor | None = None
    map_green: Tensor | None = None
    map_polygons: Tensor | None = None
    compression: Tensor | None = None
    provenance: dict[str, Any] = field(default_factory=dict)

    def __post_init__(self) -> None:
        if self.colour.ndim != 3 or self.colour.shape[1] not in (1, 3) or not self.colour.shape[0]:
            raise UsageError(
                f"colour must be (region, 1 or 3 channels, time); got {tuple(self.colour.shape)}."
            )
        if not 0 < self.fps < float("inf"):
            raise UsageError(f"fps must be a positive number; got {self.fps}.")
        n_regions, _, n_samples = self.colour.shape
        shapes = {
            "time_s": (n_samples,),
            "valid": (n_regions, n_samples),
            "weight": (n_regions,),
            "pixels": (n_regions,),
            "motion": (4, n_samples),
            "precision": (n_regions, n_samples),
            "absence": (n_samples,),
            "compression": (),
        }
        if self.strip is not None:
            shapes["strip_time_s"] = (len(self.strip),)
        for name in ("surroundings", "regressors"):
            if (rows := getattr(self, name)) is not None:
                shapes[name] = (len(rows), n_samples)
        if self.map_green is not None:
            shapes["map_green"] = (*self.map_green.shape[:2], n_samples)
        if self.crops is not None:
            shapes["crops"] = (n_samples, *self.crops.shape[1:])
        for name, shape in shapes.items():
            value = getattr(self, name)
            if value is not None and value.shape != shape:
                raise UsageError(f"{name} must have shape {shape} to match colour; got {tuple(value.shape)}.")

    @classmethod
    def from_colour(cls, colour: Tensor | np.ndarray, *, fps: float) -> "Traces":
        """Wrap `(region, channel, time)` or `(channel, time)` means. NaN marks a missing sample."""
        colour = torch.as_tensor(colour)
        colour = colour if colour.is_floating_point() else colour.float()
        colour = colour[None] if colour.ndim == 2 else colour
        if colour.ndim != 3:
            raise UsageError(f"colour must be (region, channel, time); got {tuple(colour.shape)}.")
        return cls(
            colour=colour.nan_to_num(0.0, 0.0, 0.0),
            time_s=torch.arange(colour.shape[-1], dtype=torch.float64) / fps,
            fps=float(fps),
            valid=colour.isfinite().all(1),
            weight=colour.new_ones(len(colour)),
        )

    @property
    def start_s(self) -> float:
        """Time of the first sample."""
        return float(self.time_s[0]) if len(self.time_s) else 0.0

    @property
    def duration_s(self) -> float:
        """The number of samples over `fps`."""
        return len(self.time_s) / self.fps

    @property
    def seen(self) -> Tensor:
        """`(time,)`, true where any region with weight is valid."""
        return (self.valid & (self.weight > 0)[:, None]).any(0)

    def inputs(self) -> dict[str, Any]:
        """All that a method or a model takes, by name: `method(**traces.inputs())`."""
        names = "colour", "fps", *OPTIONAL_INPUTS
        return {name: x for name in names if (x := getattr(self, name)) is not None}

    def describe(self) -> dict[str, Any]:
        """All that went into them, for a methods paragraph: the `provenance`, front end and regressors."""
        span_s = {"start": self.start_s, "end": self.start_s + self.duration_s}
        cuts = {edge: round(time_s, 2) for edge, time_s in span_s.items() if edge in self.provenance}
        regressors = {} if self.regressors is None else {"regressors": len(self.regressors)}
        return {**self.provenance, "regions": self.regions, **cuts, **regressors}

    def to(self, device: torch.device | str) -> "Traces":
        """The same traces on another device. On MPS, which has no float64, times stay where they are."""
        tensors = {name: x for name in _TENSORS if (x := getattr(self, name)) is not None}
        if torch.device(device).type == "mps":
            tensors = {
                name: x.float() if x.dtype == torch.float64 else x
                for name, x in tensors.items()
                if name not in ("time_s", "key_frames_s")
            }
        return replace(self, **{name: x.to(device) for name, x in tensors.items()})

    def segment(self, start_s: float | None = None, end_s: float | None = None) -> "Traces":
        """The samples from `start_s` up to `end_s`. They keep their times."""
        first = 0 if start_s is None else int((self.time_s < start_s - 1e-6).sum())
        span = slice(first, None if end_s is None else int((self.time_s < end_s - 1e-6).sum()))
        series = {name: x[..., span] for name in _SERIES if (x := getattr(self, name)) is not None}
        cuts = {"start": first > 0, "end": span.stop not in (None, len(self.time_s))}
        provenance = self.provenance | {edge: True for edge, is_cut in cuts.items() if is_cut}
        crops = None if self.crops is None else self.crops[span]
        return replace(self, **series, crops=crops, provenance=provenance)

    def __repr__(self) -> str:
        n_regions, n_channels, n_samples = self.colour.shape
        return (
            f"<Traces of {self.duration_s:.1f} s at {self.fps:.4g} fps: {n_regions} "
            f"{'RGB' if n_channels == 3 else 'grey'} region{'s' * (n_regions > 1)} ({self.regions}), "
            f"seen {100 * int(self.seen.sum()) / max(1, n_samples):.0f} % of the time>"
        )

    def _repr_html_(self) -> str:
        text = "\n".join([repr(self), *self.warnings])
        if len(self.time_s) < 2:
            return notebook_view(text)
        draw = partial(self._draw, span_s=shown_span(on_host(self.time_s), None, None))
        return notebook_view(text, draw, height_in=_FIGURE_HEIGHT_IN)

    def plot(self, start: float | None = None, end: float | None = None) -> "Figure":
        """A Matplotlib figure of each channel's mean over the skin, shaded where the skin was not seen.

        Args:
            start, end: The part to show, in seconds from the input's first frame. By default, all.
        """
        draw = partial(self._draw, span_s=shown_span(on_host(self.time_s), start, end))
        return new_figure(draw, height_in=_FIGURE_HEIGHT_IN)

    def _draw(self, figure: "Figure", span_s: tuple[float, float]) -> None:
        part = self.segment(span_s[0], span_s[1] + 1 / self.fps)
        weight = (part.weight[:, None] * part.valid)[:, None]
        time_s, means = on_host(part.time_s), on_host((weight * part.colour).sum(0) / weight.sum(0))
        rows = figure.subplots(len(means), sharex=True, squeeze=False)[:, 0]
        for axes, name, mean in zip(rows, _CHANNELS[len(means)], means, strict=True):
            axes.plot(time_s, mean, color=INK, linewidth=0.8)
            full_height = axes.get_xaxis_transform()
            axes.fill_between(time_s, 0, 1, np.isnan(mean), color=CAUTION, alpha=0.25, transform=full_height)
            axes.set(ylabel=f"{name}\n(0 to 255)")
        rows[-1].set(xlabel="Time (s)", xlim=span_s)
        figure.align_ylabels()

    def save(self, path: PathLike) -> None:
        """Write a `.npz` file that `fit` and `Traces.load` read."""
        save_traces(path, [self])

    @classmethod
    def load(cls, path: PathLike) -> "Traces":
        """Read the largest face of a traces file."""
        faces = load_traces(path)
        if not faces:
            raise InputError(f"{path} holds no face.")
        return faces[0]


def save_traces(path: PathLike, faces: Sequence[Traces]) -> None:
    """Write any number of faces to one `.npz` file, atomically."""
    write_arrays(path, arrays_of(faces))


def arrays_of(faces: Sequence[Traces]) -> dict[str, Any]:
    """What a traces file holds, by name."""
    notes = [
        {name: getattr(face, name) for name in ("fps", "regions", "warnings", "provenance")} for face in faces
    ]
    arrays = {
        f"face{index}_{name}": getattr(face, name)
        for index, face in enumerate(faces)
        for name in (*_TENSORS, "crops")
    }
    return {"faces": json.dumps(notes), **arrays}


def load_traces(path: PathLike) -> list[Traces]:
    """Read every face of a traces file, largest first. Nothing in it is unpickled."""
    with opened_arrays(path, "rppg-torch extract") as stored:
        return faces_in(stored)


def faces_in(stored: Any, which: slice = slice(None)) -> list[Traces]:
    """Some or all of the faces of a traces file that is open."""
    notes = list(enumerate(json.loads(str(stored["faces"]))))
    return [_face(stored, index, face_notes) for index, face_notes in notes[which]]


def _face(stored: Any, index: int, notes: dict[str, Any]) -> Traces:
    keys = {name: f"face{index}_{name}" for name in _TENSORS}
    tensors: dict[str, Any] = {
        name: torch.from_numpy(stored[key]) for name, key in keys.items() if key in stored
    }
    if f"face{index}_crops" in stored.files:
        with stored.zip.open(f"face{index}_crops.npy") as member:
            tensors["crops"] = Crops.load(member)
    texts: dict[str, Any] = {
        "warnings": tuple(notes["warnings"]),
        "provenance": dict(notes.get("provenance", {})),
    }
    return Traces(**tensors, fps=notes["fps"], regions=notes["regions"], **texts)
