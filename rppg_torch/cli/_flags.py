"""The flags that several commands share. Each has the name of the Python argument that it sets."""

import inspect
import re
from collections.abc import Callable
from itertools import takewhile
from pathlib import Path
from typing import Annotated, Any

from typer import Option
from typer.core import TyperCommand

from rppg_torch.errors import UsageError

Command = Callable[..., None]
Json = Annotated[bool, Option("--json", help="Print the whole result as JSON.")]

_NUMBER = re.compile(r"[-+]?[0-9.]+(e[-+]?[0-9]+)?")


def _flags(panel: str | None, **flags: tuple[Any, ...]) -> dict[str, Any]:
    """Each flag is given as its type, how its value is shown, its help and any default to show."""
    return {
        name: Annotated[
            kind | None,
            Option(metavar=value, help=text, show_default="".join(default) or False, rich_help_panel=panel),
        ]
        for name, (kind, value, text, *default) in flags.items()
    }


_ESTIMATOR = _flags(
    None,
    method=(str, "NAME", "The method, or your own as FILE.py:NAME or package.module:NAME.", "joint"),
    regions=(str, "NAME", "The front end.", "the method's own"),
    reader=(str, "NAME", "The rate reader.", "the method's own"),
    config=(Path, "FILE", "Settings in YAML, or a bundled name. Flags override it."),
    window=(float, "S", "Seconds to a rate.", "10"),
    hop=(float, "S", "Seconds between rates.", "1"),
    band=(tuple[float, float], "LOW HIGH", "The rates to search, in bpm.", "40 220"),
)
_TIMING = _flags(
    "Input",
    start=(float, "S", "Start at this second."),
    end=(float, "S", "Stop at this second."),
    fps=(float, "N", "Frames a second, in place of the input's own times."),
    timestamps=(Path, "FILE", "Each frame's true time."),
)
_SUBJECT = _flags(
    "Subject",
    roi=(
        str,
        "X Y W H|FILE|frame",
        "Measure a box in pixels or in fractions of the frame, a table's box for each frame, or the whole "
        "frame. No face is needed.",
    ),
    mask=(
        Path,
        "PATH",
        "Measure only these pixels: a picture, or for each frame a .npy, a folder or a video.",
    ),
    landmarks=(Path, "FILE", "Another tool's points for each frame, to follow."),
    face=(
        str,
        "N|left|right|X,Y",
        "Whom to measure: by size from 1, by side, or nearest to a point.",
        "the largest with a pulse",
    ),
    track=(int, "N", "The file's video track, from 0.", "the person's"),
)
_RUN = _flags(
    "Run",
    dataset=(str, "NAME", "The dataset's layout.", "detected"),
    only=(list[str], "LABEL=VALUE", "Keep only recordings with this label. Repeat it for more."),
    cache=(Path, "DIR", "Folder for traces.", "~/.cache/rppg-torch"),
    workers=(int, "N", "Extracting processes.", "by the cores"),
    accelerator=(str, "NAME", "auto (CUDA or the CPU), cpu, gpu, cuda or mps.", "auto"),
)
_SCALE = _flags(
    "Run",
    batch_size=(int, "N", "Recordings in a batch.", "8"),
    devices=(int, "N", "Processes on each node.", "1"),
    nodes=(int, "N", "Machines, under srun or torchrun.", "1"),
)
_OTHERS = {
    **_flags(None, maps=(int, "N", "Map the pulse on a grid of N by N cells, up to 64.")),
    **_flags(
        None, trend=(tuple[float, float], "LENGTH HOP", "The spans of trends.csv, in seconds.", "120 30")
    ),
    "faces": Annotated[
        int, Option(metavar="N", help="The most faces to measure.", rich_help_panel="Subject")
    ],
    "overwrite": Annotated[
        bool, Option("--overwrite", help="Replace files that are not this command's own untouched output.")
    ],
}
_DEFAULTS = {"faces": 1, "overwrite": False}

ESTIMATOR, TIMING, SUBJECT, RUN, SCALE = map(tuple, (_ESTIMATOR, _TIMING, _SUBJECT, _RUN, _SCALE))


def with_flags(*names: str) -> Callable[[Command], Command]:
    """Give a command some of the shared flags. It receives them in its last parameter, `**flags`."""
    kinds = _ESTIMATOR | _TIMING | _SUBJECT | _RUN | _SCALE | _OTHERS

    def decorate(command: Command) -> Command:
        *own, _ = inspect.signature(command).parameters.values()
        shared = [
            inspect.Parameter(
                name, inspect.Parameter.KEYWORD_ONLY, default=_DEFAULTS.get(name), annotation=kinds[name]
            )
            for name in names
        ]
        vars(command)["__signature__"] = inspect.Signature([*own, *shared])
        command.__annotations__ = {parameter.name: parameter.annotation for parameter in (*own, *shared)}
        return command

    return decorate


class JoiningRoi(TyperCommand):
    """`--roi` takes one word or four numbers, which the parser cannot do. So four are joined into one."""

    def parse_args(self, ctx: Any, args: list[str]) -> list[str]:
        words = [
            part for word in args for part in (word.split("=", 1) if word.startswith("--roi=") else [word])
        ]
        for flag in reversed([place for place, word in enumerate(words) if word == "--roi"]):
            numbers = list(takewhile(_NUMBER.fullmatch, words[flag + 1 : flag + 5]))
            if 0 < len(numbers) < 4:
                raise UsageError(f"--roi takes four numbers, X Y W H, or a file; got {' '.join(numbers)}.")
            words[flag + 1 : flag + 1 + len(numbers)] = [" ".join(numbers)] if numbers else []
        return super().parse_args(ctx, words)
