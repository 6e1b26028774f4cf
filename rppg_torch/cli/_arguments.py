"""The arguments that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

_INPUT, _SUBJECT = "Input", "Subject"

Source = Annotated[
    Path,
    Argument(metavar="INPUT", help="A video, a folder of frames, a traces .npz or a table of colour means."),
]
Regions = Annotated[str | None, Option(metavar="NAME", help="The front end. By default the method's own.")]
Method = Annotated[
    str | None,
    Option(
        metavar="NAME",
        help="The method, or your own as FILE.py:NAME or package.module:NAME.",
        show_default="joint",
    ),
]
Reader = Annotated[str | None, Option(metavar="NAME", help="The rate reader. By default the method's own.")]
Window = Annotated[float | None, Option(metavar="S", help="Seconds to a rate.", show_default="10")]
Hop = Annotated[float | None, Option(metavar="S", help="Seconds between rates.", show_default="1")]
Band = Annotated[
    tuple[float, float] | None,
    Option(metavar="LOW HIGH", help="The rates to search, in bpm.", show_default="40 220"),
]
ConfigFile = Annotated[
    Path | None, Option(metavar="FILE", help="Settings in YAML, or a bundled name. Flags override it.")
]
Start = Annotated[float | None, Option(metavar="S", help="Start at this second.", rich_help_panel=_INPUT)]
End = Annotated[float | None, Option(metavar="S", help="Stop at this second.", rich_help_panel=_INPUT)]
Fps = Annotated[
    float | None,
    Option(metavar="N", help="Frames a second, in place of the input's own times.", rich_help_panel=_INPUT),
]
Timestamps = Annotated[
    Path | None, Option(metavar="FILE", help="Each frame's true time.", rich_help_panel=_INPUT)
]
Roi = Annotated[
    str | None,
    Option(
        metavar="X Y W H|FILE|frame",
        help="Measure a box in pixels or in fractions of the frame, a table's box for each frame, or the "
        "whole frame. No face is needed.",
        rich_help_panel=_SUBJECT,
    ),
]
Mask = Annotated[
    Path | None,
    Option(
        metavar="PATH",
        help="Measure only these pixels: a picture, or for each frame a .npy, a folder or a video.",
        rich_help_panel=_SUBJECT,
    ),
]
Landmarks = Annotated[
    Path | None,
    Option(metavar="FILE", help="Another tool's points for each frame, to follow.", rich_help_panel=_SUBJECT),
]
Face = Annotated[
    str | None,
    Option(
        metavar="N|left|right|X,Y",
        help="Whom to measure: by size from 1, by side, or nearest to a point.",
        show_default="the largest with a pulse",
        rich_help_panel=_SUBJECT,
    ),
]
Track = Annotated[
    int | None,
    Option(
        metavar="N",
        help="The file's video track, from 0.",
        show_default="the person's",
        rich_help_panel=_SUBJECT,
    ),
]
Maps = Annotated[int | None, Option(metavar="N", help="Map the pulse on a grid of N by N cells, up to 64.")]
Regressors = Annotated[
    Path | None,
    Option(
        metavar="FILE",
        help="A table of times and of signals that explain noise, such as an accelerometer's.",
        rich_help_panel=_INPUT,
    ),
]
Faces = Annotated[int, Option(metavar="N", help="The most faces to measure.", rich_help_panel=_SUBJECT)]
Overwrite = Annotated[
    bool, Option("--overwrite", help="Replace files that are not this command's own untouched output.")
]
Json = Annotated[bool, Option("--json", help="Print the whole result as JSON.")]
