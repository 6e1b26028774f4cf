"""The LightningModule that learns a method's parameters through its solver."""

from collections.abc import Callable
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor, nn

from rppg_torch.config import SHORTEST_S
from rppg_torch.datasets import Reference
from rppg_torch.errors import RppgError
from rppg_torch.evaluation.running.preparation import Prepared
from rppg_torch.methods import Method
from rppg_torch.traces import Traces

LABEL = "learner"
CLIP_S = 30.0
RECORDINGS_PER_STEP = 4

_WINDOW_S = 10.0


class Learner(LightningModule):
    """Adam on the parameters of a method, which it changes. A batch is one prepared recording.

    Args:
        method: What is trained.
        bound: No parameter's size may exceed it.
        learning_rate: At the first step. It decays to zero.
        steps: Of Adam.
        seed: Fixes the clips.
        on_clip: Called with the number of clips so far.

    Attributes:
        losses: That of each clip, in the order seen.
        failures: By recording, why it could not be used.
        warnings: By recording, what was skipped or assumed in reading it.
    """

    def __init__(
        self,
        method: Method,
        *,
        bound: float,
        learning_rate: float,
        steps: int,
        seed: int,
        on_clip: Callable[[int], None],
    ) -> None:
        super().__init__()
        self.method, self.bound, self.on_clip = method, bound, on_clip
        self.learning_rate, self.steps = learning_rate, steps
        self.learnt = [parameter for parameter in method.parameters() if parameter.requires_grad]
        self.losses: list[float] = []
        self.failures: dict[str, str] = {}
        self.warnings: dict[str, list[str]] = {}
        self._chance = np.random.default_rng(seed)

    def forward(self, traces: Traces) -> Tensor:
        """The pulse, `(time,)`, as a differentiable function of the parameters."""
        traces = traces.to(self.device)
        colour = traces.colour.to(self.learnt[0].dtype)
        return self.method(
            colour, traces.fps, valid=traces.valid, weight=traces.weight, precision=traces.precision
        )

    def training_step(self, batch: Prepared, batch_idx: int) -> Tensor | None:
        self.on_clip(batch_idx + 1)
        self.warnings[batch.recording.name] = batch.warnings
        if None in batch.loaded().failures or batch.reference is None:
            self.failures[batch.recording.name] = batch.failures[None]
            return None
        traces = batch.traces[LABEL]
        start_s = traces.start_s + self._chance.uniform(0, max(0.0, traces.duration_s - CLIP_S))
        clip = traces.segment(start_s, start_s + CLIP_S)
        if clip.duration_s < SHORTEST_S or not clip.valid.any():
            return None
        try:
            loss = incoherence(self(clip), clip.time_s.numpy(), clip.fps, batch.reference)
        except RppgError as error:
            self.failures[batch.recording.name] = str(error)
            return None
        if loss is not None:
            self.losses.append(loss.item())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for parameter in self.learnt:
            if parameter.grad is not None:  # one degenerate clip must not poison Adam's moments
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        for parameter in self.learnt:
            parameter.detach().clamp_(-self.bound, self.bound)

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.learnt, self.learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # `forward` moves what it needs


def incoherence(pulse: Tensor, time_s: np.ndarray, fps: float, reference: Reference) -> Tensor | None:
    """The share of the pulse's power that does not follow the reference's phase, averaged over windows.

    With `phi` the phase, which gains a turn at each reference beat, a window of `n` samples scores
    `1 - 2 |sum(p exp(-i phi))|^2 / (n sum(p^2))`. That ignores the pulse's size and its delay, so a
    finger PPG, an ECG and a list of beats all serve. `None` if the reference covers no window.
    """
    length = min(round(_WINDOW_S * fps), len(time_s))
    index = np.arange(0, len(time_s) - length + 1, length // 2)[:, None] + np.arange(length)
    rate_bpm = reference.rate_between(time_s[index[:, 0]], time_s[index[:, -1]])
    index, rate_bpm = index[np.isfinite(rate_bpm)], rate_bpm[np.isfinite(rate_bpm)]
    if not len(index):
        return None
    if len(beats_s := reference.beats_s) > 1:
        turns = np.interp(time_s[index], beats_s, np.arange(len(beats_s)))
    else:
        turns = time_s[index] * rate_bpm[:, None] / 60
    phase = pulse.new_tensor(2 * np.pi * (turns % 1))
    pieces = nn.functional.normalize(pulse[index] - pulse[index].mean(-1, keepdim=True), dim=-1)
    followed = (pieces * phase.cos()).sum(-1).square() + (pieces * phase.sin()).sum(-1).square()
    return 1 - 2 / length * followed.mean()
