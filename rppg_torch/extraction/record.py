"""What the video stage returns."""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, field, replace

from rppg_torch.result import FaceResult
from rppg_torch.traces import Traces

Progress = Callable[[float, float | None], None]


@dataclass(frozen=True, eq=False)
class Extraction:
    """The traces of every face in one input.

    Attributes:
        faces: Largest first, by usable skin summed over the frames. Each spans the whole analysed range, and
            is invalid while its face is away.
        duration_s: The length of that range.
        warnings: What was skipped or assumed while reading.
    """

    faces: list[Traces]
    duration_s: float
    warnings: list[str]
    # What a `fit` with no options gives for the first face, if that was needed to choose it.
    _default_fit: FaceResult | None = field(default=None, repr=False)


def with_warnings(found: Extraction, warnings: Iterable[str]) -> Extraction:
    """Traces carry the warnings too, so that a fit of stored ones repeats them."""
    every = [*found.warnings, *warnings]
    return replace(
        found, faces=[replace(face, warnings=tuple(every)) for face in found.faces], warnings=every
    )
