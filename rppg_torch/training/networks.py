"""Train or fine-tune a video network."""

import time
import warnings
from contextlib import ExitStack
from pathlib import Path
from typing import Any

import torch
from torch import nn
from torch.nn.parameter import is_lazy

from rppg_torch.config import Config
from rppg_torch.datasets import Clips
from rppg_torch.datasets.cache.entries import digest
from rppg_torch.datasets.clips import SkippedWarning
from rppg_torch.datasets.workers import in_workers
from rppg_torch.errors import RppgError, UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.methods import VideoNetwork
from rppg_torch.methods.own import copied, put_back
from rppg_torch.training.clip_losses import ClipLoss, clip_loss
from rppg_torch.training.plan import Learnt, Plan
from rppg_torch.training.progress import (
    Progressed,
    checkpoint_of,
    copy_of,
    is_alike,
    is_close,
    of_another_run,
)
from rppg_torch.training.weights import put_weights

_STARTS_A_CLIP = 8  # clips overlap, so that a network meets each beat at several places
_CHECKPOINTS = 20  # at least so many in a run
_CHECKPOINT_S = 60.0  # and at least so often


class NetworkTraining:
    """Bad usage is refused when it is made, before any work."""

    LOSS, STEPS, LEARNING_RATE, BATCH_SIZE = "pearson", 1000, 1e-3, 4

    def __init__(self, network: VideoNetwork, loss: str | ClipLoss | None, batch_size: int | None) -> None:
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise UsageError("The network has nothing to learn: none of its parameters requires a gradient.")
        loss = loss or self.LOSS
        self.network, self.batch_size = network, batch_size or self.BATCH_SIZE
        self.loss = clip_loss(loss, network)
        self.loss_name = loss if isinstance(loss, str) else getattr(loss, "__name__", type(loss).__name__)

    def run(self, plan: Plan) -> Learnt:
        clips = self._clips(plan)
        before = self._start(clips, plan.seed)
        settings, notes, trained = self._settings(before, plan, clips), list(clips.warnings), copied(before)
        done = Progressed(settings, copy_of(before.state_dict()))
        checkpoint = None if plan.out is None else checkpoint_of(plan.out)
        if checkpoint and checkpoint.exists():
            try:
                done, note = self._resumed(checkpoint, settings, before, trained, clips, plan)
                notes.insert(0, note)
            except RppgError:
                if not plan.overwrite:
                    raise
                trained = copied(before)
        if len(done.losses) < plan.steps:
            self._fit(trained, clips, plan, done, checkpoint)
        config = Estimator(Config(), trained).config
        return Learnt(before, trained, trained, config, done.losses, clips.failed, notes)

    def _resumed(
        self,
        path: Path,
        settings: dict[str, Any],
        before: VideoNetwork,
        trained: VideoNetwork,
        clips: Clips,
        plan: Plan,
    ) -> tuple[Progressed, str]:
        """Give both networks the weights of a checkpoint. Returns its progress, and a note for the user."""
        done, weights = Progressed.load(path, settings)
        put_weights(trained, weights, path)
        note = f"Resumed after step {len(done.losses)}, from {path}."
        if done.probe is None:
            note += " It is of an earlier release, so a change of the code or the references goes unnoticed."
        elif not is_close(done.probe, self._probe(trained, clips, plan)):
            raise of_another_run(path, ["code"])
        if not is_alike(done.start, before.state_dict()):
            note += " That run began with other weights than those given, which were not used."
        put_weights(before, done.start, path)
        return done, note

    def _probe(self, network: VideoNetwork, clips: Clips, plan: Plan) -> list[float]:
        """What the code makes of the first batch: the loss, its gradient's size, and each pulse's size.

        An edit may lie in any file that the network or the loss imports or reads, so the code is known by
        what it does. It runs on a copy on the CPU, where the same seed always draws the same numbers.
        """
        from rppg_torch.training.network_learner import Steps

        batch, network = Steps(clips, self.batch_size, plan.seed)[0], copied(network).cpu()
        _set_training(network)
        with torch.random.fork_rng([]), torch.enable_grad():
            torch.default_generator.manual_seed(plan.seed)
            pulse = network.pulse_of(batch["crops"])
            loss = self.loss(pulse, batch)
        learnt = [parameter for parameter in network.parameters() if parameter.requires_grad]
        gradients = torch.autograd.grad(loss, learnt, allow_unused=True, materialize_grads=True)
        steepness = torch.stack([gradient.norm() for gradient in gradients]).norm()
        return [loss.item(), steepness.item(), *pulse.norm(dim=-1).tolist()]

    def _clips(self, plan: Plan) -> Clips:
        network, options = self.network, plan.options
        with warnings.catch_warnings(action="ignore", category=SkippedWarning):  # the result names them
            return Clips(
                plan.recordings,
                network.frames,
                network.size,
                options.cache,
                hop=network.frames // _STARTS_A_CLIP,
                span=network.span,
                workers=options.workers,
            )

    def _start(self, clips: Clips, seed: int) -> VideoNetwork:
        """A copy of the network, in which any lazy layer has its weights."""
        network = copied(self.network)
        if any(map(is_lazy, network.parameters())):
            with torch.no_grad(), torch.random.fork_rng([]), put_back([network]):
                torch.default_generator.manual_seed(seed)
                network.eval().pulse_of(clips[0]["crops"][None].to(next(network.parameters()).device))
        return network

    def _settings(self, network: VideoNetwork, plan: Plan, clips: Clips) -> dict[str, Any]:
        """The first weights are not among them: a script that is run again draws others at random."""
        shapes = {name: list(value.shape) for name, value in network.state_dict().items()}
        form = network.frames, network.size, network.span, network.inputs, network.output, network.band_bpm
        return {
            "network": digest(type(network.module).__qualname__, form, shapes),
            "recordings": digest([recording.name for recording in plan.recordings], clips.subjects),
            "pictures or references": clips._digest(),
            "loss": self.loss_name,
            "steps": plan.steps,
            "batch size": self.batch_size,
            "learning rate": plan.learning_rate,
            "seed": plan.seed,
        }

    def _fit(
        self, network: VideoNetwork, clips: Clips, plan: Plan, done: Progressed, checkpoint: Path | None
    ) -> None:
        from rppg_torch.running.launch import quiet_trainer
        from rppg_torch.training.network_learner import NetworkLearner, Steps

        every, saved_at = max(1, plan.steps // _CHECKPOINTS), time.monotonic()

        def on_step() -> None:
            nonlocal saved_at
            if checkpoint and (len(done.losses) % every == 0 or time.monotonic() - saved_at > _CHECKPOINT_S):
                done.probe = self._probe(network, clips, plan)
                done.save(checkpoint, network.state_dict())
                saved_at = time.monotonic()
            plan.progress(len(done.losses), plan.steps)

        schedule: dict[str, Any] = {
            "learning_rate": plan.learning_rate,
            "steps": plan.steps,
            "seed": plan.seed,
        }
        learner = NetworkLearner(network, loss=self.loss, done=done, on_step=on_step, **schedule)
        left = range(len(done.losses), plan.steps)
        batches = in_workers(Steps(clips, self.batch_size, plan.seed), left, plan.options.workers)
        with ExitStack() as stack:
            trainer = stack.enter_context(quiet_trainer(plan.options, max_epochs=1))
            device = trainer.strategy.root_device
            stack.enter_context(torch.random.fork_rng([device] if device.type == "cuda" else []))
            stack.enter_context(put_back([network]))
            _set_training(network)
            trainer.fit(learner, batches)


def _set_training(module: nn.Module) -> None:
    """A part that is frozen and in evaluation mode stays so, and keeps its running statistics."""
    parameters = list(module.parameters())
    if module.training or not parameters or any(x.requires_grad for x in parameters):
        module.training = True
        for child in module.children():
            _set_training(child)
