"""The readers that take many recordings at once."""

from collections.abc import Hashable

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.checks import check_band
from rppg_torch.dsp.ragged import Windows, rounded
from rppg_torch.dsp.tensors import joined, rows_by, to_tensor
from rppg_torch.model.posterior import Posterior
from rppg_torch.signals import Estimate
from rppg_torch.vitals.readers._base import Reader, unless_flat
from rppg_torch.vitals.readers._schedule import Schedule


class RaggedReader(Reader):
    """Reads rows that each have their own frame rate, length and windows. A subclass implements `rates`."""

    def forward(self, pulse: Tensor, fps: float, *, start_s: Tensor, window_s: float) -> Tensor:
        check_band(self.band_bpm, fps)
        if not len(start_s):
            return pulse[..., :0]
        first = to_tensor((start_s * fps).round(), pulse.device, torch.long)[None]
        clock = (np.array([[x]]) for x in (rounded(window_s * fps, 2), pulse.shape[-1], float(fps)))
        return self.read(pulse.reshape(-1, pulse.shape[-1]), Windows(first, *clock)).view(
            *pulse.shape[:-1], -1
        )

    def _read_group(self, estimate: Estimate, schedule: Schedule) -> tuple[Tensor, Posterior | None]:
        pulse, whole = estimate.pulse, schedule.windows
        parts = rows_by(map(self.sizes, whole.fps.ravel().tolist(), whole.held.ravel().tolist()))
        rates_bpm = [self.read(pulse[to_tensor(rows, pulse.device)], whole.of_rows(rows)) for rows in parts]
        return joined(rates_bpm, parts), estimate.posterior

    def read(self, pulse: Tensor, windows: Windows) -> Tensor:
        """As `forward`, for `(row, time)` whose rows have the same `sizes`."""
        return unless_flat(self.rates(pulse, windows).clamp(*self.band_bpm), windows.cut(pulse))

    def rates(self, pulse: Tensor, windows: Windows) -> Tensor:
        """`(row, window)` in beats a minute."""
        raise NotImplementedError

    def sizes(self, fps: float, length: int) -> Hashable:
        """The shapes that a frame rate and a window of `length` samples call for. Few differ in a dataset."""
        return ()
