"""From `Traces` to results: a method and a reader, run on a batch."""

import math
from collections.abc import Hashable, Sequence
from dataclasses import replace

import torch
from torch import Tensor, nn
from torch.nn.functional import pad

from rppg_torch import methods
from rppg_torch._options import check_name
from rppg_torch.config import SHORTEST_S, Config
from rppg_torch.dsp.checks import check_band
from rppg_torch.errors import UsageError
from rppg_torch.face import FRONT_ENDS
from rppg_torch.methods._own import OwnMethod
from rppg_torch.result import FaceResult
from rppg_torch.signals import BAND_BPM, Estimate, Signals
from rppg_torch.traces import Traces
from rppg_torch.vitals import readers
from rppg_torch.vitals.summary import summarise, too_short

_PADDING_S = 4
_ROUNDED_UP_FPS = 8  # below this, rounding down could put the band out of reach


class Estimator(nn.Module):
    """Fits traces on the device that it is moved to.

    Recordings seldom share a length or a frame rate. So each is padded with invalid samples to a multiple
    of four seconds, and the method is told its frame rate to the nearest whole number; the reader uses the
    true one. Neither depends on the rest of the batch, and so no result does.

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
        self.reader = readers.create(reader, **{"band_bpm": config.band_bpm, **config.reader_options})
        self.config = replace(config, regions=self.regions, reader=reader)
        self.register_buffer("anchor", torch.zeros(()), persistent=False)

    def batch_key(self, traces: Traces) -> Hashable:
        """Traces with equal keys can share a batch."""
        return *traces.colour.shape[:2], *_padded_clock(traces), traces.duration_s < SHORTEST_S

    @torch.no_grad()
    def forward(self, batch: Sequence[Traces]) -> list[FaceResult]:
        if len({self.batch_key(traces) for traces in batch}) != 1:
            raise UsageError("A batch must hold traces with one batch_key.")
        if batch[0].duration_s < SHORTEST_S:
            return [too_short(traces.to("cpu")) for traces in batch]
        check_band(self.config.band_bpm, min(traces.fps for traces in batch))
        estimate = self._estimate(self._stack(batch))
        timing = {"window_s": self.config.window_s, "hop_s": self.config.hop_s}
        return [
            summarise(traces.to("cpu"), _item(estimate, index, len(traces.time_s)), self.reader, **timing)
            for index, traces in enumerate(batch)
        ]

    def _estimate(self, signals: Signals) -> Estimate:
        """The padded copy lives only as long as this call, so it is freed before the traces are judged."""
        self.method.check(signals)
        return self.method.estimate(signals)

    def _stack(self, batch: Sequence[Traces]) -> Signals:
        fps, n_samples = _padded_clock(batch[0])

        def padded(rows: list[Tensor]) -> Tensor:
            return torch.stack([pad(row, (0, n_samples - row.shape[-1])) for row in rows])

        return Signals.of(
            padded([traces.colour.to(self.anchor) for traces in batch]),
            fps,
            valid=padded([traces.valid.to(self.anchor.device) for traces in batch]),
            weight=torch.stack([traces.weight.to(self.anchor) for traces in batch]),
        )


def _padded_clock(traces: Traces) -> tuple[int, int]:
    """The frame rate and the number of samples that the method sees."""
    fps = round(traces.fps) if traces.fps >= _ROUNDED_UP_FPS else math.ceil(traces.fps - 1e-3) or 1
    return fps, -(-len(traces.time_s) // (_PADDING_S * fps)) * _PADDING_S * fps


def _item(estimate: Estimate, index: int, n_samples: int) -> Estimate:
    """One recording of a batch, without its padding, as a batch of one on the CPU."""
    item = slice(index, index + 1)
    return Estimate(
        pulse=estimate.pulse[item, :n_samples].cpu(),
        region_weights=None if estimate.region_weights is None else estimate.region_weights[item].cpu(),
        motion_noise=None if estimate.motion_noise is None else estimate.motion_noise[item, :n_samples].cpu(),
        history={name: values[item].cpu() for name, values in estimate.history.items()},
    )
