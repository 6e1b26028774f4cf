"""The LightningModule that trains a video network on clips."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import Tensor
from torch.utils.data import Dataset, default_collate

from rppg_torch.datasets import Clips
from rppg_torch.errors import UsageError
from rppg_torch.methods import VideoNetwork
from rppg_torch.training.clip_losses import Batch, ClipLoss
from rppg_torch.training.progress import Progressed

_WARM_UP = 0.1  # of the steps


@dataclass(frozen=True)
class Steps(Dataset[Batch]):
    """The batch of each step. It depends on the step's number alone, so a resumed run sees the same ones.

    Each pass over the clips takes all of them, in an order of its own.
    """

    clips: Clips
    batch_size: int
    seed: int

    def __getitem__(self, step: int) -> Batch:
        places = range(step * self.batch_size, (step + 1) * self.batch_size)
        passes = [divmod(place, len(self.clips)) for place in places]
        orders = {n: np.random.default_rng([self.seed, n]).permutation(len(self.clips)) for n in dict(passes)}
        batch = default_collate([self.clips[orders[n][place]] for n, place in passes])
        return {name: x.float() if isinstance(x, Tensor) else x for name, x in batch.items()}


class NetworkLearner(LightningModule):
    """Adam on a network, which it changes. The learning rate rises for a tenth of the steps, then decays.

    Args:
        network: What is trained.
        loss: What is minimised.
        learning_rate: At its peak.
        steps: Of the whole run.
        seed: Fixes what the network draws at random, as for dropout.
        done: What an earlier part of the run did. It gains this part's losses and the optimiser's state.
        on_step: Called after each step.
    """

    def __init__(
        self,
        network: VideoNetwork,
        *,
        loss: ClipLoss,
        learning_rate: float,
        steps: int,
        seed: int,
        done: Progressed,
        on_step: Callable[[], None],
    ) -> None:
        super().__init__()
        self.network, self.loss, self.learning_rate = network, loss, learning_rate
        self.steps, self.seed, self.done, self.on_step = steps, seed, done, on_step

    def configure_optimizers(self) -> torch.optim.Optimizer:
        learnt = [parameter for parameter in self.network.parameters() if parameter.requires_grad]
        self._adam = torch.optim.Adam(learnt, self.learning_rate)
        self._adam.load_state_dict(self._adam.state_dict() | {"state": self.done.moments})
        return self._adam

    def training_step(self, batch: Batch, batch_idx: int) -> Tensor:
        step = len(self.done.losses)
        rise, fall = (step + 1) / (_WARM_UP * self.steps), (1 + math.cos(math.pi * step / self.steps)) / 2
        for group in self._adam.param_groups:
            group["lr"] = self.learning_rate * min(rise, 1.0) * fall
        self._seed(int(np.random.default_rng([self.seed, step, 1]).integers(2**63)))
        loss = self.loss(self.network.pulse_of(batch["crops"]), batch)
        if not isinstance(loss, Tensor) or loss.ndim or not loss.requires_grad:
            raise UsageError(
                "The loss must be one number that depends on the network's parameters. Check that the "
                "network neither detaches its output nor runs under no_grad."
            )
        if not math.isfinite(value := loss.item()):
            raise UsageError(
                f"The loss is {value} at step {step + 1}, on clips of {', '.join(batch['recording'])}. Lower "
                "the learning rate, or check the network's input normalisation."
            )
        self.done.losses.append(value)
        return loss

    def on_train_batch_end(self, outputs: Any, batch: Any, batch_idx: int) -> None:
        self.done.moments = self._adam.state_dict()["state"]
        self.on_step()

    def _seed(self, seed: int) -> None:
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.default_generators[self.device.index].manual_seed(seed)
