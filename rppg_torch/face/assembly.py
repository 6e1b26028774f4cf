"""Put what was recorded of one person on a clock, as `Traces`."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import torch

from rppg_torch._crops import Crops
from rppg_torch.face.front_ends._base import Timeline
from rppg_torch.face.identity.person import Person, Sample
from rppg_torch.face.pooling.cropping import resample_crops
from rppg_torch.inputs.clock import Clock
from rppg_torch.traces import Absence, Traces


def sure_samples(person: Person) -> list[Sample]:
    """A person's samples, but for the latest ones if their tracker has long been in doubt."""
    last_s = person.sure_s if person.is_in_doubt else np.inf
    return [sample for sample in person.samples if sample.time_s <= last_s] or [person.samples[0]]


def assemble(person: Person, clock: Clock, time_s: np.ndarray, first_frame: int, regions: str) -> Traces:
    """Resample to `clock`, which was fitted to the `time_s` of the frames from number `first_frame` on."""
    samples, front_end, album = sure_samples(person), person.front_end, person.album
    frames = np.array([sample.frame for sample in samples]) - first_frame
    timeline = Timeline(clock, time_s, frames, np.array([sample.is_repeat for sample in samples]))
    series = front_end.resample([sample.pooled for sample in samples], timeline)
    weight = front_end.weight().astype(np.float32)
    width = float(np.median([sample.pose.width for sample in samples]))
    absence = _absence(person, timeline, first_frame, series.is_frozen)
    is_seen = series.valid[weight > 0].any(0)
    absence = np.where(is_seen, Absence.NONE, np.where(absence, absence, Absence.NO_REGION))
    crops = {sample.frame - first_frame: sample.crop for sample in samples if sample.crop}
    return Traces(
        colour=torch.from_numpy(series.colour),
        time_s=torch.from_numpy(clock.time_s),
        fps=clock.fps,
        valid=torch.from_numpy(series.valid),
        weight=torch.from_numpy(weight),
        pixels=torch.from_numpy((front_end.areas() * width**2).astype(np.float32)),
        polygons=torch.from_numpy(album.in_portrait(front_end.polygons())),
        motion=torch.from_numpy(_motion(samples, timeline, width)),
        picture=torch.from_numpy(album.portrait),
        regions=regions,
        precision=None if series.precision is None else torch.from_numpy(series.precision),
        absence=torch.from_numpy(absence.astype(np.uint8)),
        strip=torch.from_numpy(np.array(list(album.strip.values()))),
        strip_time_s=torch.tensor(list(album.strip), dtype=torch.float64),
        crops=Crops.of(resample_crops(crops, clock.position)) if crops else None,
        **_map_cells(person, samples, timeline),
    )


def _map_cells(person: Person, samples: Sequence[Sample], timeline: Timeline) -> dict[str, Any]:
    """The fields of `Traces` that fine maps are drawn from."""
    if (grid := person.map_grid) is None:
        return {}
    series = grid.resample([sample.mapped for sample in samples if sample.mapped is not None], timeline)
    green = series.colour[:, 0]
    green[~series.valid] = np.nan
    return {
        "map_green": torch.from_numpy(green.reshape(grid.rows, grid.columns, -1)),
        "map_polygons": torch.from_numpy(person.album.in_portrait(grid.polygons())),
    }


def _absence(
    person: Person, timeline: Timeline, first_frame: int, is_frozen: np.ndarray | None
) -> np.ndarray:
    """`(tick,)`, why the face was missing from either frame beside each tick."""
    why = np.full(len(timeline.time_s), Absence.NOT_FOUND, np.uint8)
    for frame, loss in sorted(person.losses.items()):
        why[max(frame - first_frame, 0) :] = loss
    if person.is_in_doubt:
        why[timeline.frames[-1] :] = Absence.HIDDEN
    why[timeline.frames] = Absence.NONE if is_frozen is None else is_frozen * Absence.FROZEN
    position = timeline.clock.position
    before, after = (why[side(np.nan_to_num(position)).astype(np.intp)] for side in (np.floor, np.ceil))
    return np.where(np.isnan(position), Absence.NO_FRAMES, np.maximum(before, after))


def _motion(samples: Sequence[Sample], timeline: Timeline, width: float) -> np.ndarray:
    """`(4, tick)`, with straight lines across the times when the face was away."""
    centre, axis, size = np.array(
        [(sample.pose.centre, sample.pose.axis, sample.size) for sample in samples]
    ).T
    rows = np.array(
        [centre.real / width, centre.imag / width, np.unwrap(np.angle(axis)), np.log(np.abs(axis) / width)]
    )
    rows[:, 1:] -= (np.diff(rows) * (np.diff(size) != 0)).cumsum(1)  # a new shape of frame moves no head
    position = timeline.clock.position
    ticks, known = np.arange(len(position)), np.isfinite(position)
    position = np.interp(ticks, ticks[known], position[known])
    return np.array([np.interp(position, timeline.frames, row) for row in rows], dtype=np.float32)
