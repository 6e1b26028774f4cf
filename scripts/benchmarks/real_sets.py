"""The sets of docs/data.md, each as the recordings that `evaluate` takes.

Most are listed in a manifest, which is left in the work folder, so that any command can run on it too.
"""

import csv
import sys
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import product
from pathlib import Path

import av
import cv2
import numpy as np

from rppg_torch import InputError, datasets

sys.path.append(str(Path(__file__).parents[1] / "calibration"))
from encoded_cases import RealPulses, write_clip
from labelled_cases import ECG_LEAD_S, Cases

VIEWS = ("mirrored", "smaller", "half-rate", "exposure")
SMALLER = 0.7
EXPOSURE_STEP_S, EXPOSURES = 8.0, (1.0, 0.94, 0.97, 0.91)
CALLS = {2e-3: 23, 1e-3: 18}  # the RMS of the pulse in green, and x264's rate factor
N_DRAWS = 3
FIRST_DRAW = 1000  # the calibration's are from 0
LOSSLESS = 0  # as a rate factor


@dataclass(frozen=True)
class Viewed(datasets.LAYOUTS["ubfc-rppg"]):
    """A video as another camera might have filmed it."""

    def frames(self) -> Iterator[tuple[np.ndarray, float]]:
        view, random = self.groups["view"], np.random.default_rng(0)
        with av.open(str(self.source)) as video:
            for number, frame in enumerate(video.decode(video=0)):
                rgb = frame.to_ndarray(format="rgb24")
                if view == "mirrored":
                    rgb = cv2.flip(rgb, 1)
                elif view == "smaller":
                    rgb = cv2.resize(rgb, None, fx=SMALLER, fy=SMALLER, interpolation=cv2.INTER_AREA)
                elif view == "exposure":  # rounded at random, as a sensor's noise would have it
                    gain = EXPOSURES[int(frame.time / EXPOSURE_STEP_S) % len(EXPOSURES)]
                    rgb = (np.float32(gain) * rgb + random.random(rgb.shape, np.float32)).astype(np.uint8)
                if view != "half-rate" or number % 2 == 0:
                    yield rgb, frame.time


@dataclass(frozen=True)
class Sets:
    data: Path
    work: Path

    def faces(self) -> list[datasets.Recording]:
        filmed = datasets.find_recordings(self.data / "ubfc-rppg")
        return filmed + [
            Viewed(**vars(one) | {"name": f"{one.name} {view}", "groups": one.groups | {"view": view}})
            for one, view in product(filmed, VIEWS)
        ]

    def pure(self) -> Path:
        """The publisher's frames if the folder holds those, and otherwise tables."""
        if not (folders := [path.parent for path in self._found("pure/*/colour.csv", needed=False)]):
            return self.data / "pure"
        rows = (
            {**_with(folder, "beats", "ppg"), "subject": folder.name[:2], "task": folder.name[6:]}
            for folder in folders
        )
        return self._manifest("pure", rows)

    def fingertips(self) -> Path:
        straps = (_with(folder, "beats") for folder in self._found("welltory/*"))
        monitors = (
            {**_with(folder, "rates"), "subject": folder.name.split("_")[0], "reference_column": "bpm"}
            for folder in self._found("oximetry/*")
        )
        return self._manifest("fingertips", [*straps, *monitors])

    def infrared(self) -> Path:
        return self._manifest("infrared", (_with(folder, "beats") for folder in self._found("infrared/*")))

    def foreheads(self) -> Path:
        rows = (
            {"recording": path.stem, "traces": path, "fps": 30, "ppg": path, "reference_hz": 30}
            for path in self._found("foreheads/*.csv")
        )
        return self._manifest("foreheads", rows)

    def colours(self) -> Path:
        rows = (
            {"recording": path.parent.name, "subject": path.name[:2], "traces": path, "fps": 30}
            | {"beats": next(path.parent.glob("*.rr")), "offset_s": -ECG_LEAD_S}
            for path in self._found("colour-traces/*/*_nc_RGB.txt")
        )
        return self._manifest("colours", rows)

    def macaques(self) -> Path:
        rows = (
            {"recording": path.stem, "traces": path, "rates": path, "reference_column": "reference_bpm"}
            for path in self._found("macaques/*.csv")
        )
        return self._manifest("macaques", rows)

    def calls(self) -> Path:
        return self._manifest("calls", self._talkers("calls", CALLS))

    def moving(self) -> Path:
        return self._manifest("moving", self._talkers("moving", dict.fromkeys(CALLS, LOSSLESS)))

    def running(self) -> Path:
        rows = []
        for folder, case in zip(
            self._found("treadmill/*"), Cases(self.data, self.work).running(), strict=True
        ):
            case.traces.save(traces := self.work / "running" / f"{folder.name}.npz")
            rows.append({"recording": folder.name, "traces": traces, "rates": folder / "rates.csv"})
        return self._manifest("running", rows)

    def lossless(self, *, is_still: bool) -> Path:
        """One clip of each person. The still and the moving one have the same pulse.

        A track that leaps has left the face, and would lay the pulse elsewhere, so its person is left out.
        """
        name = "lossless-still" if is_still else "lossless-moving"
        rows = self._talkers(name, {max(CALLS): LOSSLESS}, 1, is_still=is_still)
        tracks = self.data / "moving-faces"
        return self._manifest(name, (row for row in rows if not _leaps(tracks / f"{row['subject']}.csv")))

    def _talkers(
        self, name: str, rate_factors: dict[float, int], n_draws: int = N_DRAWS, *, is_still: bool = False
    ) -> Iterator[dict]:
        videos, donors = self._found("moving-faces/*.mp4"), self._found("capnobase/*")
        pulses, draws = RealPulses.of(self.data), list(product(rate_factors, range(n_draws)))
        (self.work / name).mkdir(parents=True, exist_ok=True)
        for (index, video), (draw, (size, _)) in product(enumerate(videos), enumerate(draws)):
            clip, beats = (self.work / name / f"{video.stem}-{draw}{suffix}" for suffix in (".mp4", ".csv"))
            if not beats.exists():
                seed, how = [index, FIRST_DRAW + draw], {"size": size, "rate_factor": rate_factors[size]}
                beats_s = write_clip(video, donors, pulses, seed, clip, is_still=is_still, **how)
                np.savetxt(beats, beats_s, "%.4f", header="time_s")
            yield {"recording": clip.stem, "subject": video.stem, "video": clip, "beats": beats, "size": size}

    def _found(self, pattern: str, *, needed: bool = True) -> list[Path]:
        if not (paths := sorted(self.data.glob(pattern))) and needed:
            raise InputError(f"There is no {self.data / pattern}. docs/data.md describes it.")
        return paths

    def _manifest(self, name: str, rows: Iterable[dict]) -> Path:
        rows, path = list(rows), self.work / f"{name}.csv"
        self.work.mkdir(parents=True, exist_ok=True)
        with path.open("w", newline="", encoding="utf-8") as file:
            writer = csv.DictWriter(file, dict.fromkeys(column for row in rows for column in row))
            writer.writeheader()
            writer.writerows(rows)
        return path


def _leaps(track_path: Path) -> bool:
    """Whether a face's track moves by over the face's width from one row to the next."""
    track = np.genfromtxt(track_path, delimiter=",", names=True)
    return bool(np.hypot(np.diff(track["x"]), np.diff(track["y"])).max() > np.median(track["width"]))


def _with(folder: Path, *references: str) -> dict:
    """The row of a folder that holds `colour.csv`, and a table for each kind of reference."""
    files = {kind: folder / f"{kind}.csv" for kind in references}
    return {"recording": folder.name, "subject": folder.name, "traces": folder / "colour.csv", **files}
