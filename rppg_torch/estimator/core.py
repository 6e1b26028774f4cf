"""`Estimator`: the method, the reader and the verdict, in their order."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import torch
from torch import Tensor, nn

from rppg_torch import methods
from rppg_torch._batch import Batch
from rppg_torch._options import check_name
from rppg_torch.config import SHORTEST_S, Config
from rppg_torch.dsp.checks import check_band
from rppg_torch.errors import UsageError
from rppg_torch.estimator.findings import Findings
from rppg_torch.estimator.grouping import groups_of
from rppg_torch.estimator.summary import too_short
from rppg_torch.estimator.timing import window_times
from rppg_torch.face import FRONT_ENDS
from rppg_torch.face.front_ends import name_of
from rppg_torch.methods._own import OwnMethod
from rppg_torch.methods._record import record_of
from rppg_torch.model.inference import Assumptions, infer_traces
from rppg_torch.result import FaceResult
from rppg_torch.signals import BAND_BPM, full_precision
from rppg_torch.traces import Traces
from rppg_torch.vitals import readers
from rppg_torch.vitals.loops import loop_s
from rppg_torch.vitals.readers._schedule import Schedule, Timing
from rppg_torch.vitals.windows import Assessment

Shared = dict[Hashable, Any]
"""The work that no method changes, kept from one estimator's call on a batch to the next."""

_T = TypeVar("_T")


class Estimator(nn.Module):
    """Fits traces on the device that it is moved to.

    Recordings seldom share a length or a frame rate. So they are padded with invalid samples, and the method
    is told the frame rate to the nearest whole number; rates and times are then scaled to the true one. Those
    with one such number run together. No result depends on the rest of the batch, but for rounding.

    Args:
        config: The settings.
        method: A module in place of `config.method`: a `Method`, or any that maps `(colour, fps=...)`
            to a pulse.
        front_end: An object in place of `config.regions` and its options.

    Attributes:
        config: The settings, with the front end and the reader filled in.
        settings: `config` as plain values. For a method that was given as a module, `module` describes it.
        regions: The name of the front end.
        front_end: What `extract` takes for it: that name, or the user's object.
    """

    anchor: Tensor
    front_end: Any

    def __init__(self, config: Config, method: nn.Module | None = None, front_end: Any = None) -> None:
        super().__init__()
        is_module = method is not None
        if method is None:
            method = methods.create(config.method, **{"band_bpm": config.band_bpm, **config.method_options})
        else:
            names: dict[type, str] = {kind: name for name, kind in methods.METHODS.items()}
            config = replace(config, method=names.get(type(method), type(method).__name__), method_options={})
        self.method = method if isinstance(method, methods.Method) else OwnMethod(method, config.band_bpm)
        if config.band_bpm == BAND_BPM:  # a method that was built with a band of its own keeps it
            config = replace(config, band_bpm=self.method.band_bpm)
        self.regions, reader = config.regions or self.method.regions, config.reader or self.method.reader
        if front_end is None:
            check_name(self.regions, FRONT_ENDS, "front end")
            options = self.method.options_for(self.regions) | config.regions_options
        else:
            self.regions, options = name_of(front_end), {}
        vars(self)["front_end"] = self.regions if front_end is None else front_end  # never a submodule
        config = replace(config, regions_options=options)
        self.reader = readers.create(reader, **{"band_bpm": config.band_bpm, **config.reader_options})
        self.config = replace(config, regions=self.regions, reader=reader)
        self.settings = self.config.to_dict()
        if is_module:
            usual = type(method)() if type(method) in methods.METHODS.values() else None
            self.settings["module"] = record_of(self.method, usual)
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    def batch_key(self, traces: Traces) -> Hashable:
        """Traces with equal keys can share a batch."""
        return tuple(traces.colour.shape[:2])

    def forward(
        self,
        batch: Sequence[Traces],
        shared: Shared | None = None,
        *,
        brief: bool = False,
        reader: readers.Reader | None = None,
    ) -> list[FaceResult]:
        """Fit a batch.

        Args:
            batch: Traces with one `batch_key`.
            shared: Estimators that are given one dictionary and the same traces assess those only once.
            brief: Leave out the breathing, the maps and the diagnostics.
            reader: In place of its own. With the same `shared`, the method does not run again.
        """
        if len({self.batch_key(traces) for traces in batch}) != 1:
            raise UsageError("A batch must hold traces with one batch_key.")
        shared = {} if shared is None else shared
        results = {traces: too_short(traces) for traces in batch if traces.duration_s < SHORTEST_S}
        for group in groups_of([traces for traces in batch if traces not in results]):
            timings = [window_times(traces, self.config.window_s, self.config.hop_s) for traces in group]
            findings = self.find(group, timings, shared, reader)
            loops_s = [_once(shared, (traces, loop_s), partial(loop_s, traces)) for traces in group]
            faces = findings.results(group, timings, loops_s, brief=brief, diagnosed=not brief)
            results.update(zip(group, faces, strict=True))
        return [results[traces] for traces in batch]

    def fit_windows(self, group: Sequence[Traces], timings: Sequence[Timing]) -> list[FaceResult]:
        """For a live view: the given windows and the diagnostics, of recordings with one `nominal_fps`."""
        return self.find(group, timings).results(
            group, timings, [None] * len(group), brief=True, diagnosed=True
        )

    @torch.no_grad()
    @full_precision()
    def find(
        self,
        group: Sequence[Traces],
        timings: Sequence[Timing],
        shared: Shared | None = None,
        reader: readers.Reader | None = None,
    ) -> Findings:
        """All of the device's work for `fit_windows`. It is queued without a wait."""
        reader, shared = reader or self.reader, {} if shared is None else shared
        band_bpm = reader.band_bpm
        check_band(band_bpm, min(traces.fps for traces in group))
        key = (*group, self.anchor.device, self.anchor.dtype)
        batch = _once(shared, key, lambda: Batch.of(group, self.anchor))
        signals, schedule = batch.signals, Schedule(group, timings, batch)

        estimate = _once(
            shared,
            (key, self.method, *band_bpm),
            partial(self.method.estimate_from, group, signals, band_bpm),
        )
        estimate = replace(estimate, pulse=torch.where(signals.seen, estimate.pulse, 0.0))
        rate_bpm, posterior = reader._read_group(estimate, schedule)

        # Rates are judged by what the method inferred from the traces, or else by the default model.
        default = Assumptions(band_bpm)
        inference = estimate.inference or _once(
            shared, (key, default.key), lambda: infer_traces(signals, default)
        )
        shared.setdefault((key, inference.assumptions.key), inference)
        windows_key = (inference, self.config.window_s, self.config.hop_s)
        assessment = _once(shared, windows_key, lambda: Assessment.of(batch, inference, schedule.spans))
        verdicts = assessment.judge(rate_bpm, batch.stretch)
        return Findings.of(signals, estimate, inference, posterior, verdicts)


def _once(shared: Shared, key: Hashable, compute: Callable[[], _T]) -> _T:
    if key not in shared:
        shared[key] = compute()
    return shared[key]
