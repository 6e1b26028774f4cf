"""The layouts of public datasets. Each only lists recordings and reads their references."""

import json
import re
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from pathlib import Path
from typing import Any, Self
from xml.etree import ElementTree

import numpy as np
from scipy.io import loadmat

from rppg_torch.datasets.recording import VIDEO, Folder, Recording
from rppg_torch.datasets.reference import Reference
from rppg_torch.datasets.references.series import PPG, read_series
from rppg_torch.errors import InputError
from rppg_torch.inputs.biosignals import optional_library, reading
from rppg_torch.inputs.formats import read_text
from rppg_torch.inputs.tables import read_table
from rppg_torch.inputs.tables.frame_times import read_frame_times, read_timestamps
from rppg_torch.inputs.video.decoder import open_video
from rppg_torch.inputs.video.stills import FrameFolder, as_pictures
from rppg_torch.traces import Traces

_PHYS_HZ = 64
_PHYS_TASKS = {"1": "rest", "2": "speech", "3": "arithmetic"}
_PHYS_CUSTOMARILY_EXCLUDED = {
    "1": "3 8 9 26 28 30 31 32 33 40 52 53 54 56",
    "2": "1 4 6 8 9 11 12 13 14 19 21 22 25 26 27 28 31 32 33 35 38 39 41 42 45 47 48 52 53 55",
    "3": "5 8 9 10 13 14 17 22 25 26 28 30 32 33 35 37 40 47 48 49 50 52 53",
}

_PURE_SESSION = r"(\d\d)-(\d\d)"
_PURE_FRAME = re.compile(r"Image(\d+)\.png", re.IGNORECASE)
_PURE_TASKS = {
    "01": "steady",
    "02": "talking",
    "03": "slow translation",
    "04": "fast translation",
    "05": "small rotation",
    "06": "medium rotation",
}

_FPS = 30.0  # of MMPD, SCAMPS and iBVP
_MMPD_LABELS = ("light", "motion", "skin_color", "gender", "exercise", "glasser", "hair_cover", "makeup")
_SCAMPS_BLOCK_FRAMES = 150

_LGI_VIDEO = "cv_camera_sensor_stream_handler"
_LGI_TIMES = "cv_camera_sensor_timer_stream_handler.xml"
_LGI_PULSE = "cms50_stream_handler.xml"
_LGI_HZ = 60

_VIPL_HZ = 60
_VIPL_PHONE, _VIPL_PHONE_FPS = "source2", 30.0
_VIPL_MAX_STRETCH = 0.1

_MAHNOB_VIDEO = f".*C1 trigger.*{VIDEO}"
_MAHNOB_LEAD = "EXG3"
_TRIGGER_BITS = 0xFFFF  # the higher bits of Status report the amplifier's own state
_MAHNOB_TRIALS = {r"_S_Trial\d+_emotion": "emotion", r"_N_Trial\d+_emotion": "neutral", "_tagging": "tagging"}

_IBVP_POOR_QUALITY = 0.3
_IBVP_TASKS = {"a": "rest", "b": "easy arithmetic", "c": "hard arithmetic", "d": "head movement"}

_RLAP_TIMES = "frames_timestamp.csv"
# The least compressed comes first.
_RLAP_SOURCES = ("pictures_.*", f"video_RAW.*{VIDEO}", f"video_.*MJPG{VIDEO}", f"video_.*{VIDEO}")

_MCD_GROUPS = ("step", "camera", "view")
_MCD_COLUMNS = ("patient_id", "video", "meta", "ppg_sync")
_MCD_MAX_SURPLUS_ROWS = 63


class UbfcRppg(Recording):
    """`vid.avi`, with `gtdump.xmp` (the first part) or `ground_truth.txt` (the second)."""

    layout = "ubfc-rppg"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        if folder.matches(rf"vid{VIDEO}|ground_truth\.txt|gtdump\.xmp"):
            truth = folder.pick("ground_truth.txt", r"gtdump\.xmp")
            part = "1" if truth.suffix.lower() == ".xmp" else "2"
            yield cls(folder.label(), folder.path.name, folder.video("vid"), truth, {"part": part})

    def reference(self, traces: Traces) -> Reference:
        if self.groups["part"] == "1":
            time_ms, ppg = _read_columns(self.reference_path, 0, 3)
            return Reference.from_ppg(time_ms / 1000, ppg)
        ppg, time_s = _read_columns(self.reference_path, 0, 2)
        # There is one value a frame. The row of times is irregular, and serves only if that no longer holds.
        fps, end_s = self.span(traces)
        per_frame = abs(len(ppg) / (fps * end_s) - 1) < 0.02
        return Reference.from_ppg(np.arange(len(ppg)) / fps if per_frame else time_s - time_s[0], ppg)


class UbfcPhys(Recording):
    """`vid_s1_T1.avi` with `bvp_s1_T1.csv`. The label `customary` marks the usual 101 videos as `kept`."""

    layout = "ubfc-phys"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        found = folder.matches(rf"vid_s(\d+)_T(\d){VIDEO}") + folder.matches(r"bvp_s(\d+)_T(\d)\.csv")
        for subject, task in dict.fromkeys(match.groups() for match in found):
            key = f"s{subject}_T{task}"
            excluded = subject in _PHYS_CUSTOMARILY_EXCLUDED.get(task, "").split()
            groups = {"task": _PHYS_TASKS.get(task, task), "customary": "excluded" if excluded else "kept"}
            yield cls(
                folder.label(key),
                f"s{subject}",
                folder.video(f"vid_{key}"),
                folder.pick(f"bvp_{key}.csv"),
                groups,
            )

    def reference(self, traces: Traces) -> Reference:
        times, ppg = read_series(self.reference_path, PPG, rate_hz=_PHYS_HZ)
        return Reference.from_ppg(times.time_s, ppg)


class Pure(Recording):
    """`01-01.json`, beside the folder of frames or among them."""

    layout = "pure"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        sessions = [match[0][:5] for match in folder.matches(rf"{_PURE_SESSION}\.json")]
        own = folder.path.name
        holds_frames = re.fullmatch(_PURE_SESSION, own) and folder.matches(_PURE_FRAME.pattern)
        if holds_frames and not sessions and not folder.path.with_suffix(".json").exists():
            sessions = [own]  # its JSON is missing, and it will be named for that
        for session in sessions:
            subject, task = session.split("-")
            yield cls(
                folder.label("" if session == own else session),
                subject,
                folder.path if holds_frames else folder.path / session,
                folder.pick(f"{session}.json"),
                {"task": _PURE_TASKS.get(task, task)},
            )

    def timestamps(self) -> np.ndarray:
        stamps_ns = self._stamps_ns()
        return (stamps_ns - stamps_ns[0]) / 1e9

    def reference(self, traces: Traces) -> Reference:
        with reading(self.reference_path):
            samples = json.loads(read_text(self.reference_path))["/FullPackage"]
            time_ns = np.array([sample["Timestamp"] for sample in samples], dtype=np.int64)
            ppg = np.array([sample["Value"]["waveform"] for sample in samples], dtype=float)
        return Reference.from_ppg((time_ns - self._stamps_ns()[0]) / 1e9, ppg)

    def _stamps_ns(self) -> np.ndarray:
        with reading(self.source):
            stamps_ns = [
                int(match[1]) for path in self.source.iterdir() if (match := _PURE_FRAME.fullmatch(path.name))
            ]
        if not stamps_ns:
            raise InputError(f"{self.source} holds no frames.")
        return np.sort(np.array(stamps_ns, dtype=np.int64))


class Cohface(Recording):
    """`<subject>/<session>/data.avi` with `data.hdf5`."""

    layout = "cohface"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        if folder.matches(r"data\.hdf5") or (folder.path.name.isdigit() and folder.matches(f"data{VIDEO}")):
            yield cls(folder.label(), folder.path.parent.name, folder.video("data"), folder.pick("data.hdf5"))

    def labels(self) -> dict[str, str]:
        with _open_hdf5(self.reference_path) as file:
            return self.groups | {"illumination": _as_text(file.attrs.get("illumination", ""))}

    def reference(self, traces: Traces) -> Reference:
        with _open_hdf5(self.reference_path) as file:
            time_s, ppg = np.ravel(file["time"]), np.ravel(file["pulse"])
            return Reference.from_ppg(time_s - time_s[0], ppg)


class Mmpd(Recording):
    """`p<subject>_<take>.mat`. Labels are kept as the file spells them, known or not."""

    layout = "mmpd"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        for match in folder.matches(r"((p\d+)_\d+)\.mat"):
            yield cls(folder.label(match[1]), match[2], folder.path / match[0], folder.path / match[0])

    def fps(self) -> float:
        return _FPS

    def frames(self) -> Iterator[np.ndarray]:
        with reading(self.source):
            video = loadmat(self.source, variable_names=["video"])["video"]  # this format loads only whole
        yield from map(np.ascontiguousarray, video)

    def labels(self) -> dict[str, str]:
        with reading(self.source):
            stored = loadmat(self.source, variable_names=_MMPD_LABELS)
            return self.groups | {name: _as_text(stored[name]) for name in _MMPD_LABELS if name in stored}

    def reference(self, traces: Traces) -> Reference:
        with reading(self.source):
            ppg = loadmat(self.source, variable_names=["GT_ppg"])["GT_ppg"].ravel()
        return Reference.from_ppg(np.arange(len(ppg)) / _FPS, ppg)


class Scamps(Recording):
    """`P000001.mat`, which is HDF5 with every axis reversed. Each clip is its own subject."""

    layout = "scamps"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        for match in folder.matches(r"(P\d{6})\.mat"):
            yield cls(folder.label(match[1]), match[1], folder.path / match[0], folder.path / match[0])

    def fps(self) -> float:
        return _FPS

    def frames(self) -> Iterator[np.ndarray]:
        """The whole picture, with its surroundings; or the centre crop, in copies that keep only that."""
        with _open_hdf5(self.source) as file:
            video = file["RawFrames" if "RawFrames" in file else "Xsub"]
            for first in range(0, video.shape[-1], _SCAMPS_BLOCK_FRAMES):
                yield from as_pictures(video[..., first : first + _SCAMPS_BLOCK_FRAMES].T, self.source)

    def reference(self, traces: Traces) -> Reference:
        with _open_hdf5(self.source) as file:
            ppg = np.ravel(file["d_ppg"])
        return Reference.from_ppg(np.arange(len(ppg)) / _FPS, ppg)


class LgiPpgi(Recording):
    """`<name>_<activity>/`. The PPG usually outlasts the video; as in pyVHR, the two end together."""

    layout = "lgi-ppgi"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        if folder.matches(f"{_LGI_VIDEO}{VIDEO}|{_LGI_PULSE}"):
            subject, _, activity = folder.path.name.partition("_")
            yield cls(
                folder.label(),
                subject,
                folder.video(_LGI_VIDEO),
                folder.pick(_LGI_PULSE),
                {"activity": activity},
            )

    def timestamps(self) -> np.ndarray | None:
        path = self.source.with_name(_LGI_TIMES)
        return _lgi_values(path, "value1") / 1000 if path.exists() else None

    def reference(self, traces: Traces) -> Reference:
        ppg = _lgi_values(self.reference_path, "value2")
        return Reference.from_ppg(self.span(traces)[1] + np.arange(-len(ppg), 0) / _LGI_HZ, ppg)


def _lgi_values(path: Path, tag: str) -> np.ndarray:
    """Only the root's grandchildren are values: a record may itself be named `value1` or `value2`."""
    with reading(path):
        values = np.array([float(element.text or "nan") for element in _read_xml(path).iterfind(f"*/{tag}")])
    if not len(values):
        raise InputError(f"{path} holds no {tag} records.")
    return values


class ViplHr(Recording):
    """`p<subject>/v<scenario>/source<camera>/video.avi` with `wave.csv`, and `time.txt` for two cameras."""

    layout = "vipl-hr"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        camera, scenario = folder.path.name, folder.path.parent
        if re.fullmatch(r"source\d", camera) and folder.matches(rf"video{VIDEO}|wave\.csv"):
            groups = {"scenario": scenario.name.partition("-")[0], "camera": camera}  # v1-2 repeats v1
            yield cls(
                folder.label(), scenario.parent.name, folder.video("video"), folder.pick("wave.csv"), groups
            )

    def timestamps(self) -> np.ndarray | None:
        path = self.source.with_name("time.txt")
        return read_timestamps(path) if path.exists() else None

    def fps(self) -> float | None:
        return _VIPL_PHONE_FPS if self.groups["camera"] == _VIPL_PHONE and self.timestamps() is None else None

    def reference(self, traces: Traces) -> Reference:
        """The PPG is spread over the video, unless the video's true length shows that one was cut short."""
        times, ppg = read_series(self.reference_path, PPG, rate_hz=_VIPL_HZ)
        stretch = self.span(traces)[1] * _VIPL_HZ / len(ppg)
        cut_short = abs(stretch - 1) > _VIPL_MAX_STRETCH and self.timestamps() is not None
        return Reference.from_ppg(times.time_s * (1 if cut_short else stretch), ppg)


class MahnobHci(Recording):
    """`Sessions/<id>/`, with `session.xml`, a `.bdf` file and the colour camera's video.

    The label `trial` is `emotion` for the stimulus trials, which are the usual benchmark.
    """

    layout = "mahnob-hci"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        found = folder.matches(r"Part_(\d+)_.*\.bdf") + folder.matches(rf"P(\d+)-Rec{_MAHNOB_VIDEO}")
        if found:
            video, signals = (
                folder.pick("C1 trigger.avi", _MAHNOB_VIDEO),
                folder.pick("emotion.bdf", r".*\.bdf"),
            )
            yield cls(
                folder.label(), f"P{found[0][1]}", video, signals, {"trial": _mahnob_trial(signals.name)}
            )

    def fps(self) -> float:
        path = self.source.with_name("session.xml")
        with reading(path):
            return float(_read_xml(path).attrib["vidRate"])

    def reference(self, traces: Traces) -> Reference:
        """The video starts at the first marker."""
        path = self.reference_path
        with reading(path), optional_library("pyedflib", "This dataset").EdfReader(str(path)) as file:
            lead, status = map(file.getSignalLabels().index, (_MAHNOB_LEAD, "Status"))
            markers = np.flatnonzero(file.readSignal(status, digital=True) & _TRIGGER_BITS)
            if not len(markers):
                raise InputError(f"{path} has no marker in its Status channel to show when the video starts.")
            ecg = file.readSignal(lead)
            time_s = np.arange(len(ecg)) / file.getSampleFrequency(lead)
            return Reference.from_ecg(time_s - markers[0] / file.getSampleFrequency(status), ecg)


def _mahnob_trial(name: str) -> str:
    return next(
        (kind for mark, kind in _MAHNOB_TRIALS.items() if re.search(mark, name, re.IGNORECASE)), "unknown"
    )


class Ibvp(Recording):
    """`p01_a_rgb/` with `p01_a_bvp.csv`. Samples of poor quality are masked, so the rest keep their times."""

    layout = "ibvp"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        found = folder.matches(r"(p\d+)_([a-z])_(?:rgb|bvp\.csv)")
        for subject, task in dict.fromkeys(match.groups() for match in found):
            key = f"{subject}_{task}"
            name = folder.label("" if key == folder.path.name else key)
            groups = {"task": _IBVP_TASKS.get(task, task)}
            yield cls(name, subject, folder.pick(f"{key}_rgb"), folder.pick(f"{key}_bvp.csv"), groups)

    def timestamps(self) -> np.ndarray:
        """Frames go with the PPG by their order, whatever times their names hold."""
        return np.arange(len(FrameFolder(self.source))) / _FPS

    def reference(self, traces: Traces) -> Reference:
        table = read_table(self.reference_path)
        ppg, quality = table.numbers(table.find("bvp") or 0), table.find("sq_2")
        if quality is not None:
            ppg[table.numbers(quality) <= _IBVP_POOR_QUALITY] = np.nan
        return Reference.from_ppg(np.arange(len(ppg)) / _FPS, ppg)


class Rlap(Recording):
    """`p001/<task>/`, with `BVP.csv`, `frames_timestamp.csv` and the frames in up to three forms."""

    layout = "rlap"

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        if folder.matches(rf"{_RLAP_TIMES}|video_(?:ZIP|RAW)_.*{VIDEO}"):
            source = folder.pick("pictures_ZIP_RAW_RGB", *_RLAP_SOURCES)
            groups = {"task": folder.path.name}
            yield cls(folder.label(), folder.path.parent.name, source, folder.pick("BVP.csv"), groups)

    def timestamps(self) -> np.ndarray:
        return read_frame_times(self.source.with_name(_RLAP_TIMES))

    def reference(self, traces: Traces) -> Reference:
        times, ppg = read_series(self.reference_path, PPG)
        return Reference.from_ppg(times.time_s - self.timestamps()[0], ppg)


@dataclass(frozen=True)
class McdRppg(Recording):
    """One row of `db.csv`. Its `pulse` column is a separate spot _reading, and is not used."""

    layout = "mcd-rppg"

    times_path: Path = Path()

    @classmethod
    def find(cls, folder: Folder) -> Iterator[Self]:
        if not (folder.matches(r"db\.csv") and folder.matches("ppg_sync|meta")):
            return
        table = read_table(folder.pick("db.csv"), names=_MCD_COLUMNS)
        names = ["_".join(name) for name in table.names]
        if absent := [name for name in _MCD_COLUMNS if name not in names]:
            raise InputError(f"{table.path} has no column {absent[0]!r}.")
        for cells in zip(*table.columns, strict=True):
            row = dict(zip(names, cells, strict=True))
            video, times, ppg = (folder.path / row[name] for name in ("video", "meta", "ppg_sync"))
            groups = {name: row[name] for name in _MCD_GROUPS if name in row}
            yield cls(folder.label(video.stem), row["patient_id"], video, ppg, groups, times)

    def timestamps(self) -> np.ndarray:
        """The recorder logs a few more times than it saves frames, so that surplus is no fault."""
        time_s = read_timestamps(self.times_path)
        with open_video(self.source) as video:
            return (
                time_s[: video.n_frames]
                if 0 < video.n_frames >= len(time_s) - _MCD_MAX_SURPLUS_ROWS
                else time_s
            )

    def reference(self, traces: Traces) -> Reference:
        (ppg,), time_s = _read_columns(self.reference_path, 0), self.timestamps()
        return Reference.from_ppg(time_s[: len(ppg)], ppg[: len(time_s)])


_KINDS = (UbfcRppg, Pure, Cohface, Mmpd, UbfcPhys, LgiPpgi, ViplHr, MahnobHci, Scamps, Ibvp, Rlap, McdRppg)
LAYOUTS: dict[str, type[Recording]] = {kind.layout: kind for kind in _KINDS}
"""The public datasets' layouts, by the names that `dataset` takes."""


# Open the binary and structured files that datasets come in, with errors that name the file.


@contextmanager
def _open_hdf5(path: Path) -> Iterator[Any]:
    with reading(path), optional_library("h5py", "This dataset").File(path, "r") as file:
        yield file


def _read_xml(path: Path) -> ElementTree.Element:
    with reading(path):
        return ElementTree.parse(path).getroot()


def _read_columns(path: Path, *columns: int) -> list[np.ndarray]:
    """Columns of a text table whose layout the dataset fixes."""
    table = read_table(path)
    if table.n_columns <= max(columns):
        raise InputError(f"{path} has {table.n_columns} of the {max(columns) + 1} series that it should.")
    return [table.numbers(column) for column in columns]


def _as_text(value: Any) -> str:
    """A label that MATLAB or HDF5 wrapped in an array, or stored as bytes or as a float."""
    item = np.asarray(value).ravel().tolist()[0] if np.size(value) else ""
    if isinstance(item, bytes):
        return item.decode(errors="replace").strip()
    return f"{item:g}" if isinstance(item, float) else str(item).strip()
