"""Leave out the stretches of a table that were filled in, by holding a value or by a straight line."""

from dataclasses import replace

import numpy as np
import torch
from scipy import ndimage

from rppg_torch._batch import on_host
from rppg_torch.dsp.artefacts import fill_gaps
from rppg_torch.traces import Absence, Traces

_SHORTEST_S = 1.0  # about a beat
_LAG_S = 0.15  # over which a pulse bends, at any rate from 30 to 300 bpm
_STRAIGHT = 1e-5  # of the colour. A pulse that can be measured is ten times this or more
_USUAL_SHARE = 0.25  # of the usual bend, which rounding must stay under to be told from noise


def without_filled(traces: Traces) -> Traces:
    """Such a stretch would pass for one with no noise, beside which all the real data look like a burst."""
    colour, valid = on_host(traces.colour), on_host(traces.valid)
    is_filled = np.stack([_filled(*region, traces.fps) for region in zip(colour, valid, strict=True)])
    if not is_filled.any():
        return traces
    is_any = is_filled.any(0)
    warning = (
        f"The colours were held or interpolated for {is_any.sum() / traces.fps:.1f} s, which was left out, "
        f"first at {traces.start_s + is_any.argmax() / traces.fps:.1f} s."
    )
    kept = replace(traces, valid=torch.from_numpy(valid & ~is_filled).to(traces.valid.device))
    absence = ~traces.seen * Absence.NO_FRAMES if traces.absence is None else traces.absence
    absence = torch.where(traces.seen & ~kept.seen, Absence.FROZEN, absence).to(torch.uint8)
    return replace(kept, absence=absence, warnings=(*traces.warnings, warning))


def _filled(colour: np.ndarray, valid: np.ndarray, fps: float) -> np.ndarray:
    """Where every channel of `(channel, time)` runs straight, but for rounding. Missing rows may break in."""
    lag, shortest = max(1, round(_LAG_S * fps)), max(4, round(_SHORTEST_S * fps))
    steps = np.abs(np.diff(colour[:, valid]))
    steps = steps[steps > 0]
    # A table whose usual change is one step of its rounding stands still by itself.
    if valid.sum() <= shortest or not len(steps) or np.median(steps) < 1.5 * steps.min():
        return np.zeros_like(valid)
    rows = fill_gaps(torch.from_numpy(colour.astype(float)), torch.from_numpy(valid)).numpy()
    bend = np.abs(rows[:, 2 * lag :] - 2 * rows[:, lag:-lag] + rows[:, : -2 * lag]).max(0)
    least = _STRAIGHT * np.abs(rows).mean()
    usual = np.median(bend[bend > least]) if bend.max() > least else 0.0
    is_straight = np.pad(bend <= min(_USUAL_SHARE * usual, max(2.1 * steps.min(), least)), lag)
    lasting = ndimage.binary_opening(is_straight, np.ones(shortest + 1 - 2 * lag, bool))
    # A line reaches a lag beyond its straight middle. Its first sample is the last one that was measured.
    runs, _ = ndimage.label(ndimage.binary_dilation(lasting, np.arange(2 * lag + 1) > 0))
    return valid & (runs > 0) & (np.bincount(runs, valid)[runs] >= shortest)
