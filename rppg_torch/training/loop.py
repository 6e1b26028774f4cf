"""The one training loop: Adam on a task's method, under Lightning, with a checkpoint to resume from."""

import math
import time
from pathlib import Path
from typing import Any

import numpy as np
import torch
from lightning.pytorch import LightningModule
from torch import nn

from rppg_torch.datasets.workers import in_workers
from rppg_torch.errors import RppgError, UsageError
from rppg_torch.extraction import Progress
from rppg_torch.methods.own import copied, put_back
from rppg_torch.running.options import RunOptions
from rppg_torch.running.trainer import quiet_trainer
from rppg_torch.training.checkpoint import Checkpoint, load_weights, of_another_run, put_weights
from rppg_torch.training.tasks import Task

_CHECKPOINT_S = 60.0  # the longest time between two


class Learner(LightningModule):
    """Trains a copy of a task's method. The learning rate follows a half cosine from its peak to zero.

    Args:
        task: What is learnt, and from what. It must be prepared.
        path: Where the checkpoint is kept, if anywhere.
        progress: Called with the steps done and their total.

    Attributes:
        method: The copy that is trained.
        done: How far it has come.
        warnings: What the user should know of the run.
    """

    def __init__(self, task: Task, path: Path | None, progress: Progress | None) -> None:
        super().__init__()
        self.automatic_optimization = False
        self.task, self.plan, self.path, self.progress = task, task.plan, path, progress
        self.method: Any = copied(task.start)
        start = {name: x.detach().to("cpu", copy=True) for name, x in task.start.state_dict().items()}
        self.done = Checkpoint(task.settings(), start)
        self.warnings: list[str] = []
        self._unreached: set[str] | None = None
        self._saved_at = time.monotonic()

    def run(self, options: RunOptions, *, overwrite: bool) -> None:
        """Take the steps that are left. With `overwrite`, the checkpoint of another run is ignored."""
        with quiet_trainer(options, max_epochs=1) as trainer, put_back([self.method]):
            device = trainer.strategy.root_device
            with torch.random.fork_rng([device] if device.type == "cuda" else []):
                _set_training(self.to(device).method)
                try:
                    if self.path and self.path.exists():
                        self._resume(self.path)
                except RppgError:
                    if not overwrite:
                        raise
                if left := range(self.done.step, self.plan.steps):
                    trainer.fit(self, in_workers(self.task.batches, left, options.workers))
        if self._unreached:
            names = ", ".join(sorted(self._unreached))
            self.warnings.append(f"The loss does not depend on {names}, which stayed untrained.")

    def configure_optimizers(self) -> torch.optim.Optimizer:
        self._adam = torch.optim.Adam(_learnt(self.method).values(), self.plan.learning_rate)
        self._adam.load_state_dict(self._adam.state_dict() | {"state": self.done.moments})
        return self._adam

    def transfer_batch_to_device(self, batch: Any, device: torch.device, dataloader_idx: int) -> Any:
        return batch  # the task moves what it needs

    def training_step(self, batch: Any, batch_idx: int) -> None:
        step, learnt = self.done.step, _learnt(self.method)
        self._adam.zero_grad()
        if losses := self._backward(self.method, batch, step)[0]:
            unreached = {name for name, parameter in learnt.items() if parameter.grad is None}
            self._unreached = unreached if self._unreached is None else self._unreached & unreached
        for gradient in (parameter.grad for parameter in learnt.values() if parameter.grad is not None):
            gradient.nan_to_num_(0.0, 0.0, 0.0)  # one degenerate clip must not poison Adam's moments
        self._adam.param_groups[0]["lr"] = self._learning_rate(step)
        self._adam.step()
        self.task.constrain(self.method)

        self.done.step, self.done.moments = step + 1, self._adam.state_dict()["state"]
        self.done.losses += losses
        if self.path and self._is_checkpoint_due():
            self.done.probes = {self.device.type: self._probe(self.method)}
            self.done.save(self.path, self.method.state_dict())
            self._saved_at = time.monotonic()
        if self.progress:
            self.progress(self.done.step, self.plan.steps)

    def _backward(self, method: nn.Module, batch: Any, step: int) -> tuple[list[float], list[float]]:
        """Add a batch's gradients to the method's. Returns its losses, and the size of each pulse."""
        self._seed(step)
        losses, sizes = [], []
        for loss, pulse in self.task.losses(method, batch, step, self.device):
            if not loss.requires_grad:
                names = ", ".join(_learnt(method))
                raise UsageError(
                    f"The loss depends on none of the parameters to learn: {names:.300}. "
                    "Check that the method uses them, and neither detaches its output nor runs under no_grad."
                )
            (loss.sum() / self.task.losses_a_step).backward()
            losses += loss.flatten().tolist()
            sizes += pulse.detach().norm(dim=-1).tolist()
        return losses, sizes

    def _learning_rate(self, step: int) -> float:
        warm_up_steps = self.task.WARM_UP * self.plan.steps
        rise = min((step + 1) / warm_up_steps, 1.0) if warm_up_steps else 1.0
        return self.plan.learning_rate * rise * (1 + math.cos(math.pi * step / self.plan.steps)) / 2

    def _seed(self, step: int) -> None:
        """What a method draws at random, as for dropout, depends on the step alone."""
        seed = int(np.random.default_rng([self.plan.seed, step, 1]).integers(2**63))
        torch.default_generator.manual_seed(seed)
        if self.device.type == "cuda":
            torch.cuda.default_generators[self.device.index].manual_seed(seed)

    def _is_checkpoint_due(self) -> bool:
        every = max(1, self.plan.steps // self.task.CHECKPOINTS) if self.task.CHECKPOINTS else math.inf
        return self.done.step % every == 0 or time.monotonic() - self._saved_at > _CHECKPOINT_S

    def _probe(self, method: nn.Module) -> list[float]:
        """What the code makes of the first batch: the losses, and the sizes of the pulses and the gradient.

        An edit may lie in any file that the method or the loss imports or reads. So the code is known by what
        it does, on a copy.
        """
        method = copied(method)
        method.zero_grad()
        with torch.enable_grad():
            losses, sizes = self._backward(method, self.task.batches[0], 0)
        gradients = [parameter.grad for parameter in method.parameters() if parameter.grad is not None]
        return [*losses, *sizes, math.hypot(*(gradient.norm().item() for gradient in gradients))]

    def _resume(self, path: Path) -> None:
        """Go on from a checkpoint. Raises, and changes nothing, if it is of another run."""
        done, weights, trial = Checkpoint.load(path), load_weights(path), copied(self.method)
        if differences := done.differences(self.done.settings):
            raise of_another_run(path, differences)
        put_weights(trial, weights, path)
        note = f"Resumed after step {done.step}, from {path}."
        if self.device.type not in done.probes:
            note += " It is of release 0.3.0 or of another kind of device, so the code could not be compared."
        elif not done.agrees_with(self.device.type, self._probe(trial)):
            raise of_another_run(path, ["code"])
        if not done.starts_from(self.done.start):
            note += " That run began with other weights than those given, which were not used."
            put_weights(self.task.start, done.start, path)
        put_weights(self.method, weights, path)
        done.settings, self.done = self.done.settings, done
        self.warnings.append(note)


def _learnt(method: nn.Module) -> dict[str, nn.Parameter]:
    return {name: parameter for name, parameter in method.named_parameters() if parameter.requires_grad}


def _set_training(module: nn.Module) -> None:
    """A part that is frozen and in evaluation mode stays so, and keeps its running statistics."""
    parameters = list(module.parameters())
    if module.training or not parameters or any(x.requires_grad for x in parameters):
        module.training = True
        for child in module.children():
            _set_training(child)
