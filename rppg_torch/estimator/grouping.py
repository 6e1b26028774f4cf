"""Which recordings can run together. Those that cannot are run apart, and joined again."""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Iterator, Sequence

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch._batch import nominal_fps, padded_length
from rppg_torch.dsp.constants import to_tensor
from rppg_torch.estimator.timing import Timing, windows_of
from rppg_torch.methods import Method
from rppg_torch.signals import Estimate, Signals
from rppg_torch.traces import Traces
from rppg_torch.vitals.readers import Reader
from rppg_torch.vitals.readers._ragged import RaggedReader

_MOST_PADDING = 8  # recordings whose lengths differ by more than this factor run apart


def groups_of(batch: Sequence[Traces]) -> Iterator[list[Traces]]:
    """Each shares a `nominal_fps`."""
    by_fps: dict[int, list[list[Traces]]] = defaultdict(list)
    for traces in sorted(batch, key=padded_length):
        groups = by_fps[nominal_fps(traces)]
        if not groups or padded_length(traces) > _MOST_PADDING * padded_length(groups[-1][0]):
            groups.append([])
        groups[-1].append(traces)
    return (group for groups in by_fps.values() for group in groups)


def run_method(method: Method, signals: Signals, group: Sequence[Traces]) -> Estimate:
    """A method that padding could sway sees each recording at its own padded length."""
    parts = _rows_by(map(padded_length, group))
    if method.ignores_padding or len(parts) == 1:
        return method.estimate(signals)
    estimates = [method.estimate(_cut(signals, rows, padded_length(group[rows[0]]))) for rows in parts]

    def joined(name: str) -> Tensor | None:
        pieces = [getattr(estimate, name) for estimate in estimates]
        return None if pieces[0] is None else _joined(pieces, parts)

    history = {  # a fit that converged sooner stays at its last value
        name: _joined([estimate.history[name] for estimate in estimates], parts, "replicate")
        for name in estimates[0].history
    }
    pulse = _joined([estimate.pulse for estimate in estimates], parts)
    return Estimate(pulse, joined("region_weights"), joined("motion_noise"), history)


def run_reader(reader: Reader, pulse: Tensor, group: Sequence[Traces], timings: Sequence[Timing]) -> Tensor:
    """The rates, `(batch, window)`, with each recording on its true clock."""
    if not isinstance(reader, RaggedReader) or type(reader).forward is not RaggedReader.forward:
        return _read_singly(reader, pulse, group, timings)
    whole = windows_of(group, timings, pulse.device)
    parts = _rows_by(map(reader.sizes, whole.fps.ravel().tolist(), whole.held.ravel().tolist()))
    rates_bpm = [reader.read(pulse[to_tensor(rows, pulse.device)], whole.of_rows(rows)) for rows in parts]
    return _joined(rates_bpm, parts)


def _read_singly(reader: Reader, pulse: Tensor, group: Sequence[Traces], timings: Sequence[Timing]) -> Tensor:
    """A user's `forward` knows one frame rate and no padding."""
    rows = []
    for row, traces, (start_s, window_s) in zip(pulse, group, timings, strict=True):
        from_first_s = torch.from_numpy(start_s - traces.start_s)
        rows.append(reader(row[: len(traces.time_s)], traces.fps, start_s=from_first_s, window_s=window_s))
    return torch.nn.utils.rnn.pad_sequence(rows, batch_first=True).to(pulse)


def _rows_by(keys: Iterable[Hashable]) -> list[np.ndarray]:
    """The indices at which each key occurs."""
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    return list(map(np.array, rows.values()))


def _joined(pieces: list[Tensor], parts: list[np.ndarray], mode: str = "constant") -> Tensor:
    """Put the `(row, n)` results of `parts` back in order, padded to the largest `n`."""
    width = max(piece.shape[-1] for piece in pieces)
    table = torch.cat([pad(piece, (0, width - piece.shape[-1]), mode) for piece in pieces])
    return table[to_tensor(np.concatenate(parts).argsort(), table.device)]


def _cut(signals: Signals, rows: np.ndarray, n_samples: int) -> Signals:
    index = to_tensor(rows, signals.colour.device)
    colour, valid = (x[index, ..., :n_samples] for x in (signals.colour, signals.valid))
    precision = None if signals.precision is None else signals.precision[index, ..., :n_samples]
    return Signals(colour, signals.fps, valid, signals.weight[index], precision)
