"""Read the channels of EDF, BDF and WFDB records, and WFDB's beats, through those formats' own libraries."""

import re
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import UTC, datetime
from importlib import import_module
from pathlib import Path
from types import ModuleType
from typing import NamedTuple

import numpy as np

from rppg_torch.errors import InputError, RppgError
from rppg_torch.inputs.formats import EDF_SIGNATURE, TABLE_SUFFIXES, is_text, read_text
from rppg_torch.inputs.limits import MAX_CELLS

_EDF_HEADER_BYTES = 256
_WFDB_HEADER = ".hea"
_MAX_HEADER_BYTES = 2**22
_BEAT_SYMBOLS = tuple(
    "NLRBAaJSVrFejnE/fQ?"
)  # PhysioNet's codes for beats; the rest mark rhythms, waves or noise


class Channel(NamedTuple):
    """One signal of a record.

    Attributes:
        name: Its label, with its unit in brackets if it has one.
        rate_hz: Samples a second.
        n_samples: Their number, or zero if the header does not say.
    """

    name: str
    rate_hz: float
    n_samples: int


class Samples(NamedTuple):
    """A channel's `(sample,)` values, their rate, and the Unix time of the first if the record has one."""

    values: np.ndarray
    rate_hz: float
    start_s: float | None


Choice = Callable[[list[Channel]], int]


def read_channel(path: Path, choose: Choice) -> Samples | None:
    """The channel that `choose` picks, which alone is loaded; or `None` if `path` is no such record."""
    if _is_edf(path):
        return _read_edf(path, choose)
    header = wfdb_header(path)
    return None if header is None else _read_wfdb(header, choose)


def read_annotated_beats(path: Path) -> tuple[np.ndarray, float | None] | None:
    """The beats of WFDB annotations in seconds, and the Unix time of zero; or `None` for any other file.

    `path` is the file of annotations, or else the record, which then stands for its `.atr`.
    """
    if (header := wfdb_header(path)) is None:
        return None
    if path in (header, header.with_suffix(""), header.with_suffix(".dat")):
        path = header.with_suffix(".atr")
    if not path.is_file():
        raise InputError(
            f"{path} is missing. Name the record's WFDB annotations, or give the record as `ecg`."
        )
    record, wfdb = str(header.absolute().with_suffix("")), optional_library("wfdb", "A WFDB record")
    with reading(path, "WFDB annotations"):
        marks = wfdb.rdann(record, path.suffix[1:])
        beats_s = np.unique(marks.sample[np.isin(marks.symbol, _BEAT_SYMBOLS)]) / marks.fs
        if len(beats_s) < 2:
            raise InputError(f"{path} marks no beats. Name another of the record's WFDB annotations.")
        return beats_s, _unix_s(wfdb.rdheader(record).base_datetime)


def wfdb_header(path: Path) -> Path | None:
    """The header of the WFDB record that `path` names: by that header, a binary file of it, or its stem."""
    if path.suffix == _WFDB_HEADER:
        return path
    header = path.parent / f"{path.stem}{_WFDB_HEADER}"
    if path.suffix.lower() in (*TABLE_SUFFIXES, ".gz", ".npy", ".npz") or not header.is_file():
        return None
    is_signal = path.suffix == ".dat"  # a quiet signal's bytes may pass for text
    return header if is_signal or not path.is_file() or not is_text(path) else None


def wfdb_files(path: Path) -> list[Path]:
    """Every file that is read with `path`, if it is a part of a WFDB record."""
    if (header := wfdb_header(path)) is None:
        return []

    def named_in(header: Path) -> list[Path]:
        names = re.findall(r"^\s*([-\w.]+)", read_text(header, max_bytes=_MAX_HEADER_BYTES), re.MULTILINE)
        paths = (header.parent / f"{name}{end}" for name in names for end in ("", _WFDB_HEADER, ".atr"))
        return [header, *filter(Path.is_file, paths)]

    segments = {one for one in named_in(header) if one.suffix == _WFDB_HEADER}
    return sorted({one for segment in segments for one in named_in(segment)})


def _is_edf(path: Path) -> bool:
    try:
        with path.open("rb") as file:
            return bool(re.match(EDF_SIGNATURE, file.read(_EDF_HEADER_BYTES), re.DOTALL))
    except (OSError, ValueError):  # the reader of tables will say why
        return False


def _read_edf(path: Path, choose: Choice) -> Samples:
    pyedflib = optional_library("pyedflib", "An EDF or BDF file")
    with (
        reading(path, "continuous EDF or BDF"),
        pyedflib.EdfReader(str(path), pyedflib.DO_NOT_READ_ANNOTATIONS) as file,
    ):
        channels = [
            Channel(_with_unit(label, file.getPhysicalDimension(i)), file.getSampleFrequency(i), int(length))
            for i, (label, length) in enumerate(zip(file.getSignalLabels(), file.getNSamples(), strict=True))
        ]
        index = _chosen(path, channels, choose)
        # An amplifier's range may be given upside down, which only the physical values put right.
        return Samples(file.readSignal(index), channels[index].rate_hz, _unix_s(file.getStartdatetime()))


def _read_wfdb(path: Path, choose: Choice) -> Samples:
    record, wfdb = str(path.absolute().with_suffix("")), optional_library("wfdb", "A WFDB record")
    with reading(path, "a WFDB record"):
        header = wfdb.rdheader(record, rd_segments=True)
        layout = next(filter(None, getattr(header, "segments", [header])))
        channels = [
            Channel(_with_unit(name or "", unit), header.fs * per_frame, (header.sig_len or 0) * per_frame)
            for name, unit, per_frame in zip(
                layout.sig_name or (), layout.units or (), layout.samps_per_frame or (), strict=True
            )
        ]
        index = _chosen(path, channels, choose)
        [values] = wfdb.rdrecord(record, channels=[index], smooth_frames=False).e_p_signal
        return Samples(values, channels[index].rate_hz, _unix_s(header.base_datetime))


def _chosen(path: Path, channels: list[Channel], choose: Choice) -> int:
    if not channels:
        raise InputError(f"{path} holds no signals.")
    index = choose(channels)
    if channels[index].n_samples > MAX_CELLS:
        raise InputError(
            f"{path}: {channels[index].name} is past the limit of {MAX_CELLS:,} samples. Split it."
        )
    return index


def _with_unit(label: str, unit: str | None) -> str:
    return f"{label} ({unit})" if unit else label


def _unix_s(start: datetime | None) -> float | None:
    """These formats have no time zone, so theirs is taken as UTC, as in a table."""
    return None if start is None else start.replace(tzinfo=UTC).timestamp()


def optional_library(name: str, needed_by: str) -> ModuleType:
    """Import a reader that belongs to the `datasets` extra."""
    try:
        return import_module(name)
    except ImportError:
        raise InputError(f'{needed_by} needs {name}. Install it with: pip install "{name}"') from None


@contextmanager
def reading(path: Path, form: str = "in the dataset's format") -> Iterator[None]:
    """Turn whatever another library raises at a missing or damaged file into an `InputError`."""
    if not path.exists():
        raise InputError(f"{path} is missing.")
    try:
        yield
    except RppgError:
        raise
    except FileNotFoundError as error:
        raise InputError(f"{path} needs {error.filename or error}, which is missing.") from None
    except Exception as error:
        raise InputError(f"{path} is damaged, or not {form}: {error!r:.300}") from None
