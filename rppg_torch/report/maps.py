"""The report's maps of the pulse, drawn over the face."""

from typing import NamedTuple

import numpy as np
from matplotlib.axes import Axes
from matplotlib.collections import PolyCollection
from matplotlib.figure import Figure

from rppg_torch.result import Maps

# A region's SNR times the number of beats. The band holds about two independent frequencies for each beat, so
# at this value its lag is known to about 0.3 rad. Below it, its amplitude and lag are not drawn.
_LEAST_SUMMED_SNR = 3.0
_LEAST_LAG_MS = 20.0  # of the scale, so that an even pulse looks even
_OUTLIERS = 5.0  # percent of the regions, which may lie past an end of a scale
_OPACITY = 0.8
_MARGIN = 0.08


class _Panel(NamedTuple):
    label: str
    values: np.ndarray
    colours: str
    limits: tuple[float, float]


def can_draw(maps: Maps) -> bool:
    return maps.polygons is not None and int(maps.snr_db.isfinite().sum()) > 1


def draw_maps(figure: Figure, maps: Maps, picture: np.ndarray | None, n_beats: int) -> None:
    """Amplitude, lag and SNR side by side. A stored result has no `picture`."""
    polygons, snr_db = np.asarray(maps.polygons), maps.snr_db.numpy().ravel()
    is_clear = n_beats * 10 ** (snr_db / 10) >= _LEAST_SUMMED_SNR
    percent, lag_ms = (
        np.where(is_clear, one.numpy().ravel(), np.nan) for one in (100 * maps.amplitude, 1000 * maps.lag_s)
    )
    reach_ms = max(_largest(np.abs(lag_ms)), _LEAST_LAG_MS)
    panels = (
        _Panel("Amplitude (% of green)", percent, "viridis", (0, _largest(percent) or 1)),
        _Panel("Lag (ms)", lag_ms, "coolwarm", (-reach_ms, reach_ms)),
        _Panel("SNR (dB)", snr_db, "plasma", (-_largest(-snr_db), float(np.nanmax(snr_db)))),
    )
    for axes, panel in zip(figure.subplots(1, len(panels)), panels, strict=True):
        cells = _draw(axes, panel, polygons.reshape(-1, *polygons.shape[2:]), picture)
        bar = figure.colorbar(cells, ax=axes, label=panel.label, location="bottom", shrink=0.7, pad=0.03)
        bar.outline.set_visible(False)


def _draw(axes: Axes, panel: _Panel, polygons: np.ndarray, picture: np.ndarray | None) -> PolyCollection:
    if picture is not None:
        axes.imshow(picture.mean(2), cmap="gray", vmin=0, vmax=255, interpolation="bicubic")
    is_known = np.isfinite(panel.values)
    cells = PolyCollection(
        list(polygons[is_known]),
        array=panel.values[is_known],
        cmap=panel.colours,
        clim=panel.limits,
        alpha=_OPACITY,
        linewidths=0,
        antialiased=False,
    )
    axes.add_collection(cells, autolim=False)
    near, far = polygons.min((0, 1)), polygons.max((0, 1))
    margin = _MARGIN * (far - near).max()
    (left, top), (right, bottom) = near - margin, far + margin
    axes.set(xlim=(left, right), ylim=(bottom, top), aspect="equal")
    axes.set_axis_off()
    return cells


def _largest(values: np.ndarray) -> float:
    known = values[np.isfinite(values)]
    return float(np.percentile(known, 100 - _OUTLIERS)) if len(known) else 0.0
