"""Put what was recorded of one person on a clock, as `Traces`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from rppg_torch._crops import Crops
from rppg_torch.face.front_ends.base import SampleTimes
from rppg_torch.face.front_ends.crop import resample_crops
from rppg_torch.face.identity.person import Person, Sample
from rppg_torch.inputs.clock import Clock
from rppg_torch.traces import Absence, Traces


def assemble(person: Person, clock: Clock, time_s: np.ndarray, first_frame: int, regions: str) -> Traces:
    """Resample to `clock`, which was fitted to the `time_s` of the frames from number `first_frame` on."""
    samples, front_end, album = _sure_samples(person), person.front_end, person.album
    frames = np.array([sample.frame for sample in samples]) - first_frame
    times = SampleTimes(clock, time_s, frames, np.array([sample.is_repeat for sample in samples]))
    resampled = front_end.resample([sample.pooled for sample in samples], times)
    weight = front_end.weight().astype(np.float32)
    width = float(np.median([sample.pose.width for sample in samples]))
    absence = _absence(person, times, first_frame, resampled.is_frozen)
    is_seen = resampled.valid[weight > 0].any(0)
    absence = np.where(is_seen, Absence.NONE, np.where(absence, absence, Absence.NO_REGION))
    crops = {sample.frame - first_frame: sample.crop for sample in samples if sample.crop}
    return Traces(
        colour=torch.from_numpy(resampled.colour),
        time_s=torch.from_numpy(clock.time_s),
        fps=clock.fps,
        valid=torch.from_numpy(resampled.valid),
        weight=torch.from_numpy(weight),
        pixels=torch.from_numpy((front_end.areas() * width**2).astype(np.float32)),
        polygons=torch.from_numpy(album.in_portrait(front_end.polygons())),
        motion=torch.from_numpy(_motion(samples, times, width)),
        picture=torch.from_numpy(album.portrait),
        regions=regions,
        precision=None if resampled.precision is None else torch.from_numpy(resampled.precision),
        absence=torch.from_numpy(absence.astype(np.uint8)),
        strip=torch.from_numpy(np.array(list(album.strip.values()))),
        strip_time_s=torch.tensor(list(album.strip), dtype=torch.float64),
        crops=Crops.of(resample_crops(crops, clock.position)) if crops else None,
        **_map_cells(person, samples, times),
    )


def _sure_samples(person: Person) -> list[Sample]:
    """A person's samples, but for the latest ones if their tracker has long been in doubt."""
    last_s = person.sure_s if person.is_in_doubt else np.inf
    return [sample for sample in person.samples if sample.time_s <= last_s] or [person.samples[0]]


def _map_cells(person: Person, samples: Sequence[Sample], times: SampleTimes) -> dict[str, Any]:
    """The fields of `Traces` that fine maps are drawn from."""
    if (grid := person.map_grid) is None:
        return {}
    resampled = grid.resample([sample.mapped for sample in samples if sample.mapped is not None], times)
    green = resampled.colour[:, 0]
    green[~resampled.valid] = np.nan
    return {
        "map_green": torch.from_numpy(green.reshape(grid.rows, grid.columns, -1)),
        "map_polygons": torch.from_numpy(person.album.in_portrait(grid.polygons())),
    }


def _absence(
    person: Person, times: SampleTimes, first_frame: int, is_frozen: np.ndarray | None
) -> np.ndarray:
    """`(tick,)`, why the face was missing from either frame beside each tick."""
    why = np.full(len(times.time_s), Absence.NOT_FOUND, np.uint8)
    for frame, loss in sorted(person.losses.items()):
        why[max(frame - first_frame, 0) :] = loss
    if person.is_in_doubt:
        why[times.frames[-1] :] = Absence.HIDDEN
    why[times.frames] = Absence.NONE if is_frozen is None else is_frozen * Absence.FROZEN
    position = times.clock.position
    before, after = (why[side(np.nan_to_num(position)).astype(np.intp)] for side in (np.floor, np.ceil))
    return np.where(np.isnan(position), Absence.NO_FRAMES, np.maximum(before, after))


def _motion(samples: Sequence[Sample], times: SampleTimes, width: float) -> np.ndarray:
    """`(4, tick)`: x and y in face widths, roll and log size. It runs straight while the face is away."""
    places = [(sample.pose.centre, sample.pose.axis, sample.size) for sample in samples]
    centre, axis, frame_size = np.array(places).T
    roll, log_size = np.unwrap(np.angle(axis)), np.log(np.abs(axis) / width)
    rows = np.array([centre.real / width, centre.imag / width, roll, log_size])
    # Where the frame changes its shape, the pose jumps though the head has not moved.
    rows[:, 1:] -= (np.diff(rows) * (np.diff(frame_size) != 0)).cumsum(1)
    position = times.clock.position
    ticks, known = np.arange(len(position)), np.isfinite(position)
    position = np.interp(ticks, ticks[known], position[known])
    return np.array([np.interp(position, times.frames, row) for row in rows], dtype=np.float32)
