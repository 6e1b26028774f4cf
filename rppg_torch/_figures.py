"""What every Matplotlib figure shares: its colours, its style, its span of time, and its way into a page.

Matplotlib is slow to import, so it is loaded only when something is drawn.
"""

import base64
import io
import math
from collections.abc import Callable
from numbers import Real
from typing import TYPE_CHECKING

import numpy as np
from markupsafe import Markup

from rppg_torch.errors import UsageError

if TYPE_CHECKING:
    from matplotlib.figure import Figure

# A colour has one meaning, here and in the pages' `style.css`.
INK, MUTED, BLUE = "#1c2330", "#5d6778", "#2563c9"
TRUSTED, WITHHELD, CAUTION, EDITED = "#0b7a60", "#9aa2b0", "#d98410", "#7a4fd0"

PAGE_WIDTH_IN = 7.2  # two columns of a journal
_DPI = 150

Draw = Callable[["Figure"], object]


def new_figure(draw: Draw, *, height_in: float) -> "Figure":
    """One that pyplot knows, so that `pyplot.show` shows it."""
    from matplotlib import pyplot

    return _drawn(draw, pyplot.figure(figsize=(PAGE_WIDTH_IN, height_in), layout="constrained"))


def embed(draw: Draw, *, alt: str, width_in: float, height_in: float) -> Markup:
    """Call `draw` on an empty figure, and return it as HTML that needs no other file."""
    from matplotlib.figure import Figure

    buffer, figure = io.BytesIO(), _drawn(draw, Figure(figsize=(width_in, height_in), layout="constrained"))
    figure.savefig(buffer, format="png", dpi=_DPI, facecolor="white", metadata={"Software": None})
    data = base64.b64encode(buffer.getvalue()).decode()
    return Markup('<img src="data:image/png;base64,{}" alt="{}">').format(data, alt)


def notebook_view(text: str, draw: Draw | None = None, *, height_in: float = 0.0) -> str:
    """The HTML by which a record shows itself in a notebook: its `repr`, and its figure."""
    words = Markup('<pre style="white-space: pre-wrap">{}</pre>').format(text)
    if draw is None:
        return str(words)
    picture = embed(draw, alt="Its course over time", width_in=PAGE_WIDTH_IN, height_in=height_in)
    return str(words + Markup('<div style="max-width: 760px">{}</div>').format(picture))


def shown_span(time_s: np.ndarray, start: float | None, end: float | None) -> tuple[float, float]:
    """The part of a recording that lies between a user's `start` and `end`."""
    if len(time_s) < 2:
        raise UsageError("There are under two samples, so there is nothing to plot.")
    if not all(edge is None or (isinstance(edge, Real) and not math.isnan(edge)) for edge in (start, end)):
        raise UsageError(f"start and end must be seconds; got {start!r:.40} and {end!r:.40}.")
    first_s, last_s = float(time_s[0]), float(time_s[-1])
    start_s, end_s = (
        max(first_s, first_s if start is None else start),
        min(last_s, last_s if end is None else end),
    )
    if start_s >= end_s:
        raise UsageError(
            f"Nothing lies between the start of {start} and the end of {end}. "
            f"The recording runs from {first_s:g} to {last_s:g} s."
        )
    return start_s, end_s


def _drawn(draw: Draw, figure: "Figure") -> "Figure":
    draw(figure)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(WITHHELD)
        axes.tick_params(color=WITHHELD, labelcolor=INK, labelsize=8.5, which="both")
        for label in (axes.xaxis.label, axes.yaxis.label):
            label.set(color=INK, fontsize=9)
    return figure
