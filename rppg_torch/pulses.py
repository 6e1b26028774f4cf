"""`fit_pulse`: from a blood volume pulse that the user already has to a `Result`."""

import os
from collections.abc import Iterator
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rppg_torch._files import PathLike
from rppg_torch._outputs import FILES, Output
from rppg_torch.config import SHORTEST_S, Config
from rppg_torch.dsp.checks import as_tensor, check_band
from rppg_torch.errors import InputError, UsageError
from rppg_torch.estimator import Schedule
from rppg_torch.estimator.pulses import PulseReadout, as_traces, findings_of
from rppg_torch.estimator.readout import too_short
from rppg_torch.inputs.clock import Clock, check_jumps
from rppg_torch.inputs.edits import read_edits
from rppg_torch.inputs.limits import MAX_SAMPLES, check_duration
from rppg_torch.inputs.sources import check_timing
from rppg_torch.pipeline import usable_device, write_result
from rppg_torch.result import FaceResult, Result
from rppg_torch.result.editing import with_table
from rppg_torch.result.spans import checked_trend
from rppg_torch.signals import fps_of_each, on_host
from rppg_torch.traces import Traces
from rppg_torch.vitals import reasons

__all__ = ["fit_pulse"]

_AT_ONCE_S = 2 * 3600  # of pulse in one pass, which bounds the memory
_TOO_LONG = "Split the pulse, or correct its times."


def fit_pulse(
    pulse: Any,
    fps: Any = None,
    *,
    column: str | int | None = None,
    start: float | None = None,
    end: float | None = None,
    window: float | None = None,
    hop: float | None = None,
    band: tuple[float, float] | None = None,
    trend: tuple[float, float] | None = None,
    edits: PathLike | None = None,
    device: str | torch.device = "cpu",
    out: PathLike | None = None,
    overwrite: bool = False,
) -> Result | list[Result]:
    """The rates with their intervals and confidence, the beats and the HRV of a pulse from any source.

    Its scale and offset do not matter, and it may have been band-passed. Noise gives a result with a reason.

    Args:
        pulse: A waveform that rises with blood volume, with NaN in its gaps: a `(time,)` array, tensor, list
            or column of a data frame, or the path of a table. A batch is `(batch, time)`, or a list of
            waveforms of any lengths.
        fps: Samples a second; for a batch, one number or one for each. A table with times needs none.
        column: The table's column, by its name or its number from 1. By default the one named as a pulse.
        start, end, window, hop, band, trend, device: As in `fit`.
        edits, out, overwrite: Likewise, but not for a batch.

    Returns:
        A `Result` whose one `FaceResult` holds the standardised pulse; for a batch, a list of them.

    Raises:
        InputError: The table cannot be read, or the pulse is past a limit.
        UsageError: An argument is not valid.
    """
    config = Config().updated(window_s=window, hop_s=hop, band_bpm=band, reader="phase")
    check_timing(fps=None, timestamps=None, start=start, end=end)
    like, is_table = torch.zeros((), device=usable_device(device)), isinstance(pulse, str | os.PathLike)
    trend_s, corrections = checked_trend(trend), None if edits is None else read_edits(edits)
    inputs = [pulse if is_table else None, edits]
    output = None if out is None else Output("fit", out, FILES["fit"], inputs=inputs, overwrite=overwrite)
    if is_table:
        pulses, is_batch = [_read(Path(pulse), fps, column)], False
    elif column is not None:
        raise UsageError("column is for the path of a table. Of a data frame, give the column itself.")
    else:
        pulses, is_batch = _given(pulse, fps)
    if is_batch and (corrections or output):
        raise UsageError("edits and out are for one pulse. Save each result of a batch with its `save`.")
    for traces in pulses:
        check_band(config.band_bpm, traces.fps)
    pulses = [_part(traces, start, end) for traces in pulses]

    results = [
        Result(
            method="pulse",
            duration_s=traces.duration_s,
            faces=[face],
            reason=None,
            warnings=[*traces.warnings, *reasons.warnings_of([face.loop_s])],
            settings=config.to_dict() | {"method": "pulse"},
        ).with_trend(*trend_s)
        for traces, face in zip(pulses, _measured(pulses, config, like), strict=True)
    ]
    if is_batch:
        return results
    result = with_table(results[0], corrections) if corrections else results[0]
    if output:
        write_result(result, output, title=Path(pulse).name if is_table else "")
    return result


def _measured(pulses: list[Traces], config: Config, like: torch.Tensor) -> Iterator[FaceResult]:
    schedule = Schedule(config.window_s, config.hop_s)
    size = max(1, int(_AT_ONCE_S // max(traces.duration_s for traces in pulses)))
    for first in range(0, len(pulses), size):
        part = pulses[first : first + size]
        long_enough = [traces for traces in part if traces.duration_s >= SHORTEST_S]
        places = dict(
            zip(long_enough, findings_of(long_enough, config.band_bpm, schedule, like), strict=True)
        )
        yield from (PulseReadout(*places[one]).result() if one in places else too_short(one) for one in part)


def _given(pulse: Any, fps: Any) -> tuple[list[Traces], bool]:
    """The pulses of an array or a list, and whether they are a batch."""
    if fps is None:
        raise UsageError("Give fps, the pulse's samples a second.")
    is_batch = isinstance(pulse, list | tuple) and any(
        hasattr(row, "__len__") and getattr(row, "ndim", 1) for row in pulse[:1]
    )
    if not is_batch:
        pulse = as_tensor(pulse, "pulse")
        pulse = pulse[:, 0] if pulse.ndim == 2 and pulse.shape[1] == 1 else pulse  # one column
        is_batch = pulse.ndim == 2
    rows = [on_host(as_tensor(row, "pulse")) for row in (pulse if is_batch else [pulse])]
    if not rows or any(row.ndim != 1 or not len(row) for row in rows):
        shape = (len(rows), *rows[0].shape)[not is_batch :] if rows else (0,)
        raise UsageError(f"pulse must be (time,) or (batch, time), with samples in it; got {shape}.")
    each = fps_of_each(as_tensor(fps, "fps"), (len(rows),)).tolist()
    if len(rows) > (longest := max(map(len, rows))) and longest < SHORTEST_S * min(each):
        raise UsageError(f"pulse must be (batch, time), but is {len(rows), longest}. Transpose it.")
    for row, rate in zip(rows, each, strict=True):
        _check_size(len(row), len(row) / rate, "The pulse")
    return list(map(as_traces, rows, each)), is_batch


def _read(path: Path, fps: float | None, column: str | int | None) -> Traces:
    """A table's column, read as a reference's PPG is, on an even clock that starts at its first row."""
    from rppg_torch.datasets.references.series import PPG, read_series  # it loads SciPy

    def in_our_words(text: str) -> str:
        return text.replace("`reference_hz`", "`fps`").replace("`reference_column`", "`column`")

    check_timing(fps=fps, timestamps=None, start=None, end=None)
    warnings: list[str] = []
    try:
        name = None if column is None else str(column)
        times, values = read_series(path, PPG, rate_hz=fps, column=name, warnings=warnings)
    except InputError as error:
        raise InputError(in_our_words(str(error))) from None
    is_timed = np.isfinite(times.time_s)
    if is_timed.sum() < 2:
        raise InputError(f"{path} has fewer than two samples with a time.")
    time_s = times.time_s[is_timed] - times.time_s[is_timed][0]
    warnings += check_jumps(time_s, path)
    _check_size(len(time_s), np.ptp(time_s), path)
    clock = Clock.fit(time_s)
    traces = as_traces(clock.resample(values[is_timed]), clock.fps)
    return replace(traces, warnings=tuple(map(in_our_words, warnings)))


def _check_size(n_samples: int, duration_s: float, name: object) -> None:
    check_duration(duration_s, name, _TOO_LONG)
    if n_samples > MAX_SAMPLES:
        raise InputError(f"{name} has {n_samples:,} samples, past the limit of {MAX_SAMPLES:,}. Decimate it.")


def _part(traces: Traces, start: float | None, end: float | None) -> Traces:
    if not (part := traces.segment(start, end)).duration_s:
        raise UsageError(f"No sample lies between start and end: the pulse lasts {traces.duration_s:g} s.")
    return part
