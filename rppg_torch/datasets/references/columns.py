"""Choose the column of a device's export that holds a signal, among its relatives and their by-products."""

from dataclasses import dataclass
from itertools import takewhile

from rppg_torch.errors import InputError
from rppg_torch.inputs.tables import Table
from rppg_torch.inputs.tables.cells import words
from rppg_torch.inputs.tables.columns import TIME_WORDS

_DERIVED = {
    *("quality", "sqi", "status", "peak", "peaks", "onsets", "offsets", "phase", "gain", "flag", "marker"),
    *("ibi", "rr", "strength", "index", "count", "amplitude", "error", *TIME_WORDS),
} - {"t"}
_RATES = {"rate", "bpm", "hr", "pr"}
_WAVEFORMS = {"ppg", "bvp", "pleth", "wave", "waveform", "ecg", "ekg"}
_OXYGEN = {"spo", "sao", "o", "sat", "saturation", "oxygen"}
_INTERVALS = {"rr", "ibi", "interval", "hrv", "variability", "ms"}
_SETTINGS = {"sample", "sampling", "frame", "reminder", "alarm"}
_OTHER_VITALS = {
    *("pi", "perfusion", "temp", "temperature", "eda", "gsr", "emg"),
    *("sbp", "dbp", "systolic", "diastolic", "pressure"),
    *("resp", "rsp", "respiration", "respiratory", "breath", "breathing"),
}
_OTHER_SENSORS = {"acc", "accel", "gyro", "mag", "battery", "trigger", *_OTHER_VITALS}


@dataclass(frozen=True)
class Signal:
    """One kind of series that a device exports.

    Attributes:
        name: What messages call it.
        names: What its column may be called, likeliest first.
        not_names: Words that mark a column as something else, even beside one of `names`.
        usual_step_s: About how far apart its rows are, which settles the unit of unnamed times.
        is_waveform: Whether it is sampled evenly, many times a beat.
    """

    name: str
    names: tuple[str, ...]
    not_names: frozenset[str]
    usual_step_s: float
    is_waveform: bool = True

    def find(self, table: Table, warnings: list[str]) -> int | None:
        """The column that is named as this signal. Of several leads or channels, the first."""
        if (column := self._find(table, table.names, warnings)) is not None:
            return column
        return self._find(table, _without_device(table.names), warnings)  # the device may be called `HR`

    def _find(self, table: Table, columns: list[tuple[str, ...]], warnings: list[str]) -> int | None:
        allowed = [(c, name) for c, name in enumerate(columns) if self.not_names.isdisjoint(name)]
        names = (*self.names, "channel") if ("ambient",) in table.names else self.names  # an optical sensor's
        for exact in (True, False):
            for wanted in names:
                found = [c for c, name in allowed if _is_named(name, wanted, exact=exact)]
                if len(found) > 1:  # the word may be the device's name, which all of its columns start with
                    own = dict(zip(found, _without_device([columns[c] for c in found]), strict=True))
                    found = [c for c in found if _OTHER_SENSORS.isdisjoint(own[c])] or found
                    found = [c for c in found if _is_named(own[c], wanted, exact=False)] or found
                if len(found) > 1:
                    warnings.append(
                        f"{table.path}: took {table.label(found[0])} of {len(found)} that could be the "
                        f"{self.name}. Name another in `reference_column`."
                    )
                if found:
                    return found[0]
        return None


PPG = Signal(
    "PPG",
    (
        "ppg",
        "bvp",
        "pleth",
        "plethysmogram",
        "wave",
        "waveform",
        "pulse",
        "signal",
        "green",
        "ir",
        "infrared",
        "cardiac",
    ),
    frozenset(_DERIVED | _RATES),
    1 / 250,
)
ECG = Signal(
    "ECG", ("ecg", "ekg", "signal", "lead", "ii", "mlii", "cardiac"), frozenset(_DERIVED | _RATES), 1 / 600
)
RATES = Signal(
    "heart rate",
    ("rate_bpm", "bpm", "hr", "heart_rate", "heartrate", "pulse_rate", "pulserate", "pr", "rate", "pulse"),
    frozenset(_DERIVED | _OTHER_VITALS | _INTERVALS | _SETTINGS),
    1 / 4,
    is_waveform=False,
)


def chosen_column(table: Table, name: str) -> int:
    """The column that the user named, or numbered from 1."""
    if words(name) in table.names:
        return table.names.index(words(name))
    if name.isdecimal() and 0 < int(name) <= table.n_columns:
        return int(name) - 1
    there = ", ".join(table.header or [f"{table.n_columns} with no names"])
    raise InputError(f"{table.path} has no column {name!r}; it has {there:.300}.")


def check_meaning(table: Table, column: int, signal: Signal) -> None:
    """Refuse a table's only column of values, if its name says that it is not `signal`."""
    others = (
        _OTHER_VITALS if signal.is_waveform else _OTHER_VITALS | _WAVEFORMS | _OXYGEN | _INTERVALS | _SETTINGS
    )
    if others.intersection(table.names[column]) or (not signal.is_waveform and "%" in table.label(column)):
        raise InputError(
            f"{table.path}: {table.label(column)} is no {signal.name}, by its name. "
            f"Give a file that has one, or rename the column `{signal.names[0]}`."
        )


def _without_device(names: list[tuple[str, ...]]) -> list[tuple[str, ...]]:
    """Several names, less the words that they all start with."""
    n_shared = len(list(takewhile(lambda parts: len(set(parts)) == 1, zip(*names, strict=False))))
    return [name[n_shared:] for name in names] if len(names) > 1 else names


def _is_named(name: tuple[str, ...], wanted: str, *, exact: bool) -> bool:
    joined = "_".join(name)
    return joined == wanted if exact else f"_{wanted}_" in f"_{joined}_"
