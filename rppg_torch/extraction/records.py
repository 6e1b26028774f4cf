"""What the video stage gives: the candidates of a video track, and the subjects chosen among them."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace

from rppg_torch.face.candidates import Candidate
from rppg_torch.traces import Traces


@dataclass(frozen=True, eq=False)
class Candidates:
    """All that could be measured in one video track, or in one table or file of traces.

    Attributes:
        faces: Those that were asked for, largest first; or the user's own region.
        rivals: What may be measured in place of the first: smaller faces by size, and then other skin.
        duration_s: The length of what was read.
        warnings: What was skipped or assumed while reading. Each candidate's traces have these and their own.
        n_left_out: How many more people were seen than were asked for.
        may_be_covered: Whether they were detected in pixels, so that a part of one may be all that is bare.
        track: Which video track it is, from 0.
        n_tracks: Of how many that are chosen among.
        is_readable: If not, `warnings` say why.
    """

    faces: list[Candidate] = field(default_factory=list)
    rivals: list[Candidate] = field(default_factory=list)
    duration_s: float = 0.0
    warnings: list[str] = field(default_factory=list)
    n_left_out: int = 0
    may_be_covered: bool = False
    track: int = 0
    n_tracks: int = 1
    is_readable: bool = True

    def changed(self, change: Callable[[Traces], Traces]) -> "Candidates":
        """With a change made to every candidate's traces."""
        faces, rivals = (
            [one._replace(traces=change(one.traces)) for one in group] for group in (self.faces, self.rivals)
        )
        return replace(self, faces=faces, rivals=rivals)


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
