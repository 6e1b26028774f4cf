"""From `Traces` to results: a method and a reader, run on a batch."""

from collections import defaultdict
from collections.abc import Hashable, Iterator, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rppg_torch import methods
from rppg_torch._batch import Batch, nominal_fps, on_host, padded_length
from rppg_torch._options import check_name
from rppg_torch.config import SHORTEST_S, Config
from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.constants import to_tensor
from rppg_torch.errors import UsageError
from rppg_torch.face import FRONT_ENDS
from rppg_torch.methods._own import OwnMethod
from rppg_torch.model.joint.inference import infer_traces
from rppg_torch.model.joint.model import JointEstimate
from rppg_torch.result import FaceResult
from rppg_torch.signals import BAND_BPM, Estimate, Signals
from rppg_torch.traces import Traces
from rppg_torch.vitals import readers
from rppg_torch.vitals.readers.phase import Count, Phase, infer_pulse
from rppg_torch.vitals.summary import summarise, too_short, window_times
from rppg_torch.vitals.windows import Assessment, Spans

Windows = tuple[np.ndarray, float]
"""When a recording's windows start, on its own clock, and their length in seconds."""

_MOST_PADDING = 8  # recordings whose lengths differ by more than this factor run apart


class Estimator(nn.Module):
    """Fits traces on the device that it is moved to.

    Recordings seldom share a length or a frame rate. So they are padded with invalid samples, and the method
    is told the frame rate to the nearest whole number; rates and times are then scaled to the true one. Those
    with one such number run together. No result depends on the rest of the batch, but for rounding.

    Args:
        config: The settings.
        method: A module in place of `config.method`: a `Method`, or any that maps `(colour, fps=...)`
            to a pulse.

    Attributes:
        config: The settings, with the front end and the reader filled in.
    """

    anchor: Tensor

    def __init__(self, config: Config, method: nn.Module | None = None) -> None:
        super().__init__()
        if method is None:
            method = methods.create(config.method, **{"band_bpm": config.band_bpm, **config.method_options})
        else:
            names: dict[type, str] = {kind: name for name, kind in methods.METHODS.items()}
            config = replace(config, method=names.get(type(method), type(method).__name__), method_options={})
        self.method = method if isinstance(method, methods.Method) else OwnMethod(method, config.band_bpm)
        if config.band_bpm == BAND_BPM:  # a method that was built with a band of its own keeps it
            config = replace(config, band_bpm=self.method.band_bpm)
        self.regions, reader = config.regions or self.method.regions, config.reader or self.method.reader
        check_name(self.regions, FRONT_ENDS, "front end")
        if isinstance(method, methods.VideoNetwork):
            config = replace(
                config, regions_options=method.options_for(self.regions) | config.regions_options
            )
        self.reader = readers.create(reader, **{"band_bpm": config.band_bpm, **config.reader_options})
        self.config = replace(config, regions=self.regions, reader=reader)
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    def batch_key(self, traces: Traces) -> Hashable:
        """Traces with equal keys can share a batch."""
        return tuple(traces.colour.shape[:2])

    @torch.no_grad()
    def forward(self, batch: Sequence[Traces], shared: dict[Hashable, Any] | None = None) -> list[FaceResult]:
        """Fit a batch. Estimators that are given one `shared` and the same traces assess those only once."""
        if len({self.batch_key(traces) for traces in batch}) != 1:
            raise UsageError("A batch must hold traces with one batch_key.")
        results = {traces: too_short(traces) for traces in batch if traces.duration_s < SHORTEST_S}
        for group in _groups([traces for traces in batch if traces not in results]):
            timings = (window_times(traces, self.config.window_s, self.config.hop_s) for traces in group)
            windows = [(on_host(start_s), window_s) for start_s, window_s in timings]
            results.update(zip(group, self.fit_windows(group, windows, shared), strict=True))
        return [results[traces] for traces in batch]

    @torch.no_grad()
    def fit_windows(
        self, group: Sequence[Traces], windows: Sequence[Windows], shared: dict[Hashable, Any] | None = None
    ) -> list[FaceResult]:
        """Fit recordings of one `nominal_fps`, and read the windows that are given for each."""
        band_bpm, shared = self.reader.band_bpm, {} if shared is None else shared
        check_band(band_bpm, min(traces.fps for traces in group))
        batch, spans = Batch.of(group, self.anchor), _spans(group, windows, self.anchor)
        estimate = self._estimate(batch.signals, group)
        estimate = replace(estimate, pulse=torch.where(batch.signals.seen, estimate.pulse, 0.0))
        posterior = None
        if isinstance(estimate, JointEstimate) and tuple(self.method.band_bpm) == tuple(band_bpm):
            assessment, posterior = (
                Assessment.of(batch, estimate.inference, spans, band_bpm),
                estimate.posterior,
            )
        else:
            key = (
                *group,
                *band_bpm,
                self.config.window_s,
                self.config.hop_s,
                self.anchor.device,
                self.anchor.dtype,
            )
            if key not in shared:
                shared[key] = Assessment.of(batch, infer_traces(batch.signals, band_bpm), spans, band_bpm)
            assessment = shared[key]
        if type(self.reader) is Phase:
            posterior = posterior or infer_pulse(estimate.pulse, batch.signals.fps, band_bpm)
            count = Count.of(posterior, spans.start_s, spans.window_s, spans.longest_s)
            rate_bpm = (count.rate_bpm * batch.stretch[:, None]).clamp(*band_bpm)
            moves = spans.total(estimate.pulse.diff() != 0, batch.signals.fps)
            rate_bpm = torch.where((moves > 0) & count.weight.any(-1), rate_bpm, torch.nan)
        else:
            rate_bpm = self._read(estimate.pulse, group, windows)
        verdicts = assessment.judge(rate_bpm, batch.stretch, band_bpm)
        return summarise(
            group,
            windows,
            batch,
            estimate,
            posterior or assessment.inference.posterior,
            assessment.inference,
            verdicts,
        )

    def _estimate(self, signals: Signals, group: Sequence[Traces]) -> Estimate:
        """A method that padding could sway sees each recording at its own padded length."""
        self.method.check(signals)
        if isinstance(self.method, methods.VideoNetwork):
            return self.method.estimate_from(group, signals)
        lengths = [padded_length(traces) for traces in group]
        if self.method.ignores_padding or len(set(lengths)) == 1:
            return self.method.estimate(signals)
        rows = {length: np.flatnonzero(np.equal(lengths, length)) for length in set(lengths)}
        parts = [self.method.estimate(_cut(signals, index, length)) for length, index in rows.items()]
        order = to_tensor(np.argsort(np.concatenate(list(rows.values()))), self.anchor.device)

        def joined(pieces: list[Any], length: int | None = None) -> Any:
            if pieces[0] is None:
                return None
            return torch.cat([pad(x, (0, (length or x.shape[-1]) - x.shape[-1])) for x in pieces])[order]

        return Estimate(
            joined([part.pulse for part in parts], max(lengths)),
            joined([part.region_weights for part in parts]),
            joined([part.motion_noise for part in parts], max(lengths)),
            {name: joined([part.history[name] for part in parts]) for name in parts[0].history},
        )

    def _read(self, pulse: Tensor, group: Sequence[Traces], windows: Sequence[Windows]) -> Tensor:
        """The rates by any reader, `(batch, window)`, each recording on its true clock."""
        rows = [
            self.reader(
                row[: len(traces.time_s)],
                traces.fps,
                start_s=torch.from_numpy(start_s - traces.start_s),
                window_s=window_s,
            )
            for row, traces, (start_s, window_s) in zip(pulse, group, windows, strict=True)
        ]
        return nn.utils.rnn.pad_sequence(rows, batch_first=True).to(pulse)


def _groups(batch: Sequence[Traces]) -> Iterator[list[Traces]]:
    by_fps: dict[int, list[list[Traces]]] = defaultdict(list)
    for traces in sorted(batch, key=padded_length):
        groups = by_fps[nominal_fps(traces)]
        if not groups or padded_length(traces) > _MOST_PADDING * padded_length(groups[-1][0]):
            groups.append([])
        groups[-1].append(traces)
    return (group for groups in by_fps.values() for group in groups)


def _spans(group: Sequence[Traces], windows: Sequence[Windows], like: Tensor) -> Spans:
    n_windows = max(len(start_s) for start_s, _ in windows)
    stretch = np.array([[traces.fps / nominal_fps(traces)] for traces in group])
    start_s = stretch * [
        np.pad(start_s - on_host(traces.time_s)[0], (0, n_windows - len(start_s)), "edge")
        for traces, (start_s, _) in zip(group, windows, strict=True)
    ]
    window_s = stretch * [[length_s] for _, length_s in windows]
    start, length = (to_tensor(x, like.device, like.dtype) for x in (start_s, window_s))
    return Spans(start, length, float(window_s.max()))


def _cut(signals: Signals, rows: np.ndarray, n_samples: int) -> Signals:
    index = to_tensor(rows, signals.colour.device)
    colour, valid = (x[index, ..., :n_samples] for x in (signals.colour, signals.valid))
    precision = None if signals.precision is None else signals.precision[index, ..., :n_samples]
    return Signals(colour, signals.fps, valid, signals.weight[index], precision)
