"""The LightningModule that learns a method's parameters through its solver."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor

from rppg_torch.config import SHORTEST_S
from rppg_torch.datasets import Reference
from rppg_torch.errors import RppgError, UsageError
from rppg_torch.methods import Method
from rppg_torch.running.preparation import Prepared
from rppg_torch.traces import Traces
from rppg_torch.training.losses import Loss

LABEL = "learner"
CLIP_S = 30.0


class Learner(LightningModule):
    """Adam on the parameters of a method, which it changes. A batch is one prepared recording.

    Args:
        method: What is trained.
        loss: What is minimised.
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
        loss: Loss,
        bound: float,
        learning_rate: float,
        steps: int,
        seed: int,
        on_clip: Callable[[int], None],
    ) -> None:
        super().__init__()
        self.method, self.bound, self.on_clip = method, bound, on_clip
        self.loss, self.learning_rate, self.steps = loss, learning_rate, steps
        self.learnt = [parameter for parameter in method.parameters() if parameter.requires_grad]
        self.losses: list[float] = []
        self.failures: dict[str, str] = {}
        self.warnings: dict[str, list[str]] = {}
        self._reached: set[int] = set()
        self._chance = np.random.default_rng(seed)

    def forward(self, clip: Traces, reference: Reference) -> Tensor | None:
        """The loss, as a differentiable function of the parameters."""
        clip = replace(clip, colour=clip.colour.to(self.learnt[0].dtype))
        return self.loss(self.method, clip.to(self.device), reference)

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
            loss = self(clip, batch.reference)
        except RppgError as error:
            self.failures[batch.recording.name] = str(error)
            return None
        if loss is not None:
            if not loss.requires_grad:
                raise UsageError(
                    f"This loss depends on none of the parameters to learn: {', '.join(self.unreached())}."
                )
            self.losses.append(loss.item())
        return loss

    def on_before_optimizer_step(self, optimizer: torch.optim.Optimizer) -> None:
        for parameter in self.learnt:
            if parameter.grad is not None:  # one degenerate clip must not poison Adam's moments
                parameter.grad.nan_to_num_(0.0, 0.0, 0.0)
                self._reached.add(id(parameter))

    def unreached(self) -> list[str]:
        """The names of the parameters that should be learnt, but have had no gradient."""
        named = self.method.named_parameters()
        return [name for name, x in named if x.requires_grad and id(x) not in self._reached]

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        for parameter in self.learnt:
            parameter.detach().clamp_(-self.bound, self.bound)

    def configure_optimizers(self) -> Any:
        optimiser = torch.optim.Adam(self.learnt, self.learning_rate)
        schedule = torch.optim.lr_scheduler.CosineAnnealingLR(optimiser, self.steps)
        return {"optimizer": optimiser, "lr_scheduler": {"scheduler": schedule, "interval": "step"}}

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # `forward` moves what it needs
