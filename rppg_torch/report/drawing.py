"""What every figure shares: its colours, its style, and how it gets into a page."""

import base64
import io
from collections.abc import Callable
from typing import Any

import numpy as np
from markupsafe import Markup
from matplotlib.figure import Figure

INK = "#1c2330"
MUTED = "#5d6778"
RULE = "#e2e5eb"
PULSE = "#d6284b"
SERIES = ("#2563c9", PULSE, "#0f8a6d", "#d98410", "#7a4fd0", "#1499b8", "#8a5a3c", "#c74fa8")

_WIDE_IN, _HALF_IN, _PHONE_IN = 10.4, 4.9, 3.7
_DPI, _QUICK_DPI = 170, 110
_BARE_IN, _TICKS_IN, _LABELS_IN = 0.12, 0.48, 0.72  # a margin with nothing, with the x axis, with the y axis

Embed = Callable[..., Markup]
"""`embed` or `embed_quickly`."""


def embed(
    draw: Callable[[Figure], object], *, alt: str, wide: bool = False, height_in: float = 3.0
) -> Markup:
    """Call `draw` on an empty figure, style its axes, and return it as HTML that needs no other file.

    Args:
        draw: Adds axes to the figure. A wide figure is drawn twice, the second time for phones.
        alt: What the figure shows, for readers who cannot see it.
        wide: Whether it spans the page, rather than one of two columns.
        height_in: Its height in inches.
    """
    if not wide:
        return Markup('<img src="{}" alt="{}">').format(_png(draw, _HALF_IN, height_in), alt)
    return Markup(
        '<picture><source media="(max-width: 640px)" srcset="{}"><img src="{}" alt="{}"></picture>'
    ).format(_png(draw, _PHONE_IN, height_in), _png(draw, _WIDE_IN, height_in), alt)


def embed_quickly(
    draw: Callable[[Figure], object], *, alt: str, wide: bool = False, height_in: float = 3.0
) -> Markup:
    """`embed` in a fifth of the time, for runs with a page for each recording.

    The figure has fewer pixels, no form for phones, and margins that are set rather than solved for.
    """
    figure = _drawn(draw, Figure(figsize=(_WIDE_IN if wide else _HALF_IN, height_in)))
    _set_margins(figure)
    source = _data_url(figure, dpi=_QUICK_DPI, pil_kwargs={"compress_level": 3})
    return Markup('<img src="{}" alt="{}">').format(source, alt)


def _set_margins(figure: Figure) -> None:
    width_in, height_in = figure.get_size_inches()
    first, last = figure.axes[0], figure.axes[-1]
    left_in = _LABELS_IN if first.get_ylabel() else _BARE_IN
    right_in = _TICKS_IN if last is not first and last.get_ylabel() else _BARE_IN  # a colour bar's labels
    bottom_in, top_in = _TICKS_IN if last.get_xlabel() else _BARE_IN, _BARE_IN
    if legend := first.get_legend():
        beyond_in = np.subtract(legend.get_window_extent().max, first.bbox.max).clip(0) / figure.dpi
        right_in, top_in = right_in + beyond_in[0], top_in + beyond_in[1]
    left, right = left_in / width_in, 1 - right_in / width_in
    figure.subplots_adjust(
        left, bottom_in / height_in, right, 1 - top_in / height_in, wspace=0.05, hspace=0.35
    )


def _png(draw: Callable[[Figure], object], width_in: float, height_in: float) -> str:
    return _data_url(_drawn(draw, Figure(figsize=(width_in, height_in), layout="constrained")), dpi=_DPI)


def _drawn(draw: Callable[[Figure], object], figure: Figure) -> Figure:
    draw(figure)
    for axes in figure.axes:
        axes.spines[["top", "right"]].set_visible(False)
        axes.spines[:].set_color(RULE)
        axes.tick_params(color=RULE, labelcolor=MUTED, labelsize=8.5, which="both")
        for label in (axes.xaxis.label, axes.yaxis.label):
            label.set(color=MUTED, fontsize=9)
        legend = axes.get_legend()
        # Labels may be a user's words, in which a dollar sign is not mathematics.
        for text in (axes.title, *axes.texts, *(legend.get_texts() if legend else ())):
            text.set_parse_math(False)
    return figure


def _data_url(figure: Figure, **options: Any) -> str:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", facecolor="white", metadata={"Software": None}, **options)
    return "data:image/png;base64," + base64.b64encode(buffer.getvalue()).decode()
