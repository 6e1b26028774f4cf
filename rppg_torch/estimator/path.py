"""From a batch to its table of windows: the method, the reader and the confidence, in their order."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rppg_torch import methods
from rppg_torch.config import Config
from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.ragged import Spans
from rppg_torch.estimator.batch import Batch, Schedule
from rppg_torch.methods.own import OwnMethod
from rppg_torch.methods.record import record_of
from rppg_torch.model.beats.timing import TimedBeats, time_beats
from rppg_torch.model.inference import Assumptions, Inference, infer_traces
from rppg_torch.model.posterior import Posterior
from rppg_torch.signals import BAND_BPM, Estimate, full_precision, on_host
from rppg_torch.vitals import readers
from rppg_torch.vitals.confidence import WindowTable
from rppg_torch.vitals.readers.phase import with_signal_of


class Estimator(nn.Module):
    """A method and a reader, which turn a `Batch` into `Findings` on the device that they are moved to.

    No recording's findings depend on the rest of its batch, but for rounding.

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
        anchor: A tensor with the estimator's device and dtype, for its batches to be like.
    """

    anchor: Tensor
    front_end: Any

    def __init__(self, config: Config, method: nn.Module | None = None, front_end: Any = None) -> None:
        super().__init__()
        own, config = _method_of(config, method)
        if front_end is None:
            self.regions = front_end = config.regions or own.regions
            options = own.options_for(self.regions) | config.regions_options
        else:
            from rppg_torch.face.front_ends import name_of  # it loads OpenCV

            self.regions, options = name_of(front_end), {}
        vars(self)["front_end"] = front_end  # never a submodule
        reader_name = config.reader or own.reader
        self.reader = readers.for_batches(
            reader_name, **{"band_bpm": config.band_bpm, **config.reader_options}
        )
        self.method = own.for_band(self.reader.band_bpm)
        self.config = replace(config, regions=self.regions, regions_options=options, reader=reader_name)
        self.settings = self.config.to_dict()
        if method is not None:
            usual = type(method)() if type(method) in methods.METHODS.values() else None
            self.settings["module"] = record_of(own, usual)
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    @full_precision()
    def forward(self, batch: Batch, schedule: Schedule | None = None) -> "Findings":
        """Estimate each pulse, and read its rates in the config's windows or those of `schedule`.

        The work is queued on the device without a wait, and gradients pass through it.
        """
        check_band(self.reader.band_bpm, min(traces.fps for traces in batch.recordings))
        estimate = self.method.run(batch.signals)
        estimate = replace(estimate, pulse=torch.where(batch.signals.seen, estimate.pulse, 0.0))
        schedule = schedule or Schedule(self.config.window_s, self.config.hop_s)
        return Findings.read(batch, estimate, self.reader, schedule)

    def assumptions(self) -> Assumptions:
        """Those of the inference that judges the rates: the joint method's own, and otherwise the default."""
        if isinstance(self.method, methods.Joint):
            return self.method.model.assumptions()
        return Assumptions(self.reader.band_bpm)


@dataclass(frozen=True, eq=False)
class Findings:
    """What a method and a reader found in a batch, in tensors. The rest is worked out when it is asked for.

    Attributes:
        batch: The recordings.
        schedule: Which windows were read.
        spans: Where those lie in the batch.
        band_bpm: The rates that were searched.
        estimate: The method's.
        candidate_bpm: `(batch, window)`, the reader's rates, with gradients.
        posterior: That of the pulse, if the method or the reader has one. It has gradients too.
    """

    batch: Batch
    schedule: Schedule
    spans: Spans
    band_bpm: tuple[float, float]
    estimate: Estimate
    candidate_bpm: Tensor
    posterior: Posterior | None
    _on_host: dict[Tensor, np.ndarray] = field(default_factory=dict, init=False, repr=False)

    @classmethod
    @full_precision()
    def read(cls, batch: Batch, estimate: Estimate, reader: readers.Reader, schedule: Schedule) -> "Findings":
        """Read the rates of an estimate. Another reader can read the same one again."""
        spans = batch.spans(schedule)
        candidate_bpm, posterior = reader.read(batch.ragged(estimate.pulse), spans, estimate.posterior)
        return cls(batch, schedule, spans, reader.band_bpm, estimate, candidate_bpm, posterior)

    @cached_property
    @torch.no_grad()
    @full_precision()
    def inference(self) -> Inference:
        """What the traces say before any waveform is fitted, by the method's model or the default one."""
        return self.estimate.inference or infer_traces(self.batch.signals, Assumptions(self.band_bpm))

    @cached_property
    @torch.no_grad()
    @full_precision()
    def table(self) -> WindowTable:
        """Each window's candidate, with the interval, confidence and verdict that the traces give it."""
        assessment = self.batch.assessment(self.inference, self.schedule)
        return assessment.judge(self.candidate_bpm.detach(), self.estimate.pulse)

    @cached_property
    @torch.no_grad()
    @full_precision()
    def beats(self) -> TimedBeats:
        """Those of the method's pulse. If that has no posterior, the traces' says when they are due."""
        pulse, fps = self.estimate.pulse, self.batch.signals.fps
        return time_beats(self.posterior or with_signal_of(pulse, fps, self.inference.posterior))

    def row_of(self, values: Tensor, row: int) -> np.ndarray:
        """A row of one of its tensors, in NumPy. The whole tensor leaves the device once."""
        if values not in self._on_host:
            self._on_host[values] = on_host(values)
        return self._on_host[values][row]


def _method_of(config: Config, module: nn.Module | None) -> tuple[methods.Method, Config]:
    """The method, and the config with its name and its band."""
    if module is None:
        module = methods.create(config.method, **{"band_bpm": config.band_bpm, **config.method_options})
    else:
        names: dict[type, str] = {kind: name for name, kind in methods.METHODS.items()}
        config = replace(config, method=names.get(type(module), type(module).__name__), method_options={})
    method = module if isinstance(module, methods.Method) else OwnMethod(module, config.band_bpm)
    if config.band_bpm == BAND_BPM:  # a method that was built with a band of its own keeps it
        config = replace(config, band_bpm=method.band_bpm)
    return method, config
