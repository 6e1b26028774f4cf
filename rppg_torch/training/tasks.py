"""The two things that `train` can learn: a signal model through its solver, and a video network."""

import math
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.parameter import is_lazy
from torch.utils.data import Dataset, default_collate

from rppg_torch._files import PathLike
from rppg_torch._options import check_name
from rppg_torch.config import Config
from rppg_torch.datasets import Clips, Recording, Segments
from rppg_torch.datasets.keys import digest
from rppg_torch.datasets.pieces import SkippedWarning
from rppg_torch.datasets.segments import Segment
from rppg_torch.errors import InputError, RppgError, UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.methods import Joint, Ruben, VideoNetwork
from rppg_torch.methods.own import copied, put_back
from rppg_torch.model import Fits, rate_loss, waveform_loss
from rppg_torch.running.options import RunOptions
from rppg_torch.signals import Signals, whole_fps
from rppg_torch.training.losses import ClipLoss, network_loss

Trainable = Joint | Ruben | VideoNetwork

MODEL_LOSSES = {"waveform": waveform_loss, "rate": rate_loss}

_CLIP_S, _CLIP_HOP_S = (
    30.0,
    1.0,
)  # the most that a model sees of a recording in one step, and where it may start
_CLIPS_AT_ONCE = 8  # bounds the memory of a model's backward pass
_LOG_RANGE = math.log(0.999e3)  # a config of `Joint` takes values from 1e-3 to 1e3
_HEART = "heart."
_STARTS_A_CLIP = 8  # a network's clips overlap, so that it meets each beat at several places


class Plan(NamedTuple):
    """The arguments of `train` that fix its steps."""

    loss: Any
    steps: int
    batch_size: int
    learning_rate: float
    seed: int

    @property
    def loss_name(self) -> str:
        return (
            self.loss
            if isinstance(self.loss, str)
            else getattr(self.loss, "__name__", type(self.loss).__name__)
        )


class Task(ABC):
    """What is learnt, and from what. Bad usage is refused when it is made, before any work.

    Attributes:
        DEFAULTS: For the arguments that are not given.
        WARM_UP: The share of the steps over which the learning rate rises.
        CHECKPOINTS: At least so many are written in a run.
        start: A copy of the method, before any training.
        batches: That of each step. It depends on the step's number alone, so a resumed run sees the same.
        losses_a_step: How many a whole step has. It minimises their mean.
        failed: The recordings that could not be used, each with its `reason`.
        warnings: What was skipped or assumed in the others.
    """

    DEFAULTS: ClassVar[Plan]
    WARM_UP: ClassVar[float] = 0.0
    CHECKPOINTS: ClassVar[int] = 0

    start: Any
    batches: Dataset[Any]
    losses_a_step = 1

    def __init__(self, given: Mapping[str, Any]) -> None:
        self.plan = self.DEFAULTS._replace(**{name: x for name, x in given.items() if x is not None})
        self.failed: list[dict[str, str]] = []
        self.warnings: list[str] = []
        self._identity: dict[str, str] = {}

    @abstractmethod
    def prepare(self, recordings: Sequence[Recording], options: RunOptions) -> None:
        """Extract the recordings into the cache, and set `batches`."""

    @abstractmethod
    def losses(
        self, method: Any, batch: Any, step: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        """For each part of a batch, its loss or `(clip,)` losses, and the `(clip, time)` pulses."""

    @abstractmethod
    def config_of(self, method: Any) -> Config:
        """The config that comes nearest to a trained method."""

    def constrain(self, method: Any) -> None:  # noqa: B027
        """Bring the parameters back into their range after a step."""

    def settings(self) -> dict[str, Any]:
        """What a resumed run must share with this one. A script draws new first weights, so they are not."""
        plan = self.plan._replace(loss=self.plan.loss_name)._asdict()
        return self._identity | {name.replace("_", " "): value for name, value in plan.items()}


class ModelTask(Task):
    """The parameters of a `Joint` or a `Ruben`, or else the hyperparameters of a config's joint method."""

    DEFAULTS = Plan("waveform", steps=40, batch_size=4, learning_rate=0.1, seed=0)

    def __init__(self, method: Joint | Ruben | None, config: Config | PathLike | None, **given: Any) -> None:
        super().__init__(given)
        check_name(self.plan.loss, MODEL_LOSSES, "loss")
        self.is_of_a_config, self.losses_a_step = method is None, self.plan.batch_size
        if method is None:
            self.config = Config.of(config)
            self.start = _learnable(self.config, learns_heart=self.plan.loss == "rate")
            return
        if not any(parameter.requires_grad for parameter in method.parameters()):
            raise UsageError(
                "The method has nothing to learn. Call method.model.learn(), or add a term with parameters."
            )
        if self.plan.loss == "rate" and not isinstance(method, Joint):
            raise UsageError(
                "The loss 'rate' needs the posterior of a methods.Joint. Use 'waveform' for a Ruben."
            )
        self.config = Config(
            method="joint" if isinstance(method, Joint) else "ruben", band_bpm=method.band_bpm
        )
        self.start = copied(method)

    def prepare(self, recordings: Sequence[Recording], options: RunOptions) -> None:
        seed, n_clips = self.plan.seed, self.plan.steps * self.plan.batch_size
        order = np.random.default_rng(seed).permutation(len(recordings))[:n_clips].tolist()
        with warnings.catch_warnings(action="ignore", category=SkippedWarning):  # the result names them
            try:
                segments = Segments(
                    [recordings[index] for index in order],
                    _CLIP_S,
                    options.cache,
                    hop=_CLIP_HOP_S,
                    config=self.config,
                    needs_beats=True,
                    workers=options.workers,
                )
            except InputError as error:
                raise InputError(f"No training recording can be used. {error}") from None
        self.failed, self.warnings = segments.failed, segments.warnings
        self.batches = _ModelBatches(segments, self.plan.batch_size, seed)
        self._identity = {
            "model": digest(type(self.start).__qualname__, self.config.to_dict(), _shapes(self.start)),
            "recordings": digest([recording.name for recording in recordings]),
            "traces or references": segments._digest(),
        }

    def losses(
        self, method: Joint | Ruben, batch: Sequence[Segment], step: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        dtype = next(parameter for parameter in method.parameters() if parameter.requires_grad).dtype
        for items in _parts_of(batch):
            padded = Segments.collate(items)
            fps = padded["inputs"].pop("fps")
            inputs = {name: x.to(device, dtype) for name, x in padded["inputs"].items()}
            try:
                fit = self._fit(method, fps, inputs)
            except RppgError as error:  # of the frame rate or the channels, which the items share
                for item in items:
                    self._fail(item["recording"], str(error))
                continue
            losses = MODEL_LOSSES[self.plan.loss](fit, padded["beats_s"])
            if (is_scored := ~losses.isnan()).any():
                yield losses[is_scored], fit.pulse if hasattr(fit, "pulse") else fit.posterior.white

    def _fit(self, method: Joint | Ruben, fps: Tensor, inputs: dict[str, Tensor]) -> Any:
        """As a user's own loop would, but for a subclass, whose own stages are in its `estimate`."""
        if type(method) not in (Joint, Ruben):
            return Fits.of(method.run, Signals.of(fps=1.0, **inputs), fps.numpy(), method.model.clock)
        if (
            isinstance(method, Joint)
            and self.plan.loss == "rate"
            and not method.model.descent_moves_posterior
        ):
            return method.model.infer(fps=fps, **inputs)
        return method.model(fps=fps, **inputs)

    def constrain(self, method: Joint | Ruben) -> None:
        for parameter in method.parameters() if self.is_of_a_config else ():
            parameter.detach().clamp_(-_LOG_RANGE, _LOG_RANGE)

    def config_of(self, method: Joint | Ruben) -> Config:
        values, options = hyperparameters_of(method), dict(self.config.method_options)
        options |= {name: value for name, value in values.items() if not name.startswith(_HEART)}
        if heart := {name.removeprefix(_HEART): x for name, x in values.items() if name.startswith(_HEART)}:
            options["heart"] = (options["heart"] if isinstance(options.get("heart"), dict) else {}) | heart
        return replace(self.config, method_options=options)

    def _fail(self, recording: str, reason: str) -> None:
        if all(one["recording"] != recording for one in self.failed):
            self.failed.append({"recording": recording, "reason": reason})


@dataclass(frozen=True)
class _ModelBatches(Dataset[list[Segment]]):
    """Each pass takes every recording in the same order, and a segment of each by chance."""

    segments: Segments
    batch_size: int
    seed: int

    def __getitem__(self, step: int) -> list[Segment]:
        firsts = self.segments._firsts
        recording = np.arange(step * self.batch_size, (step + 1) * self.batch_size) % (len(firsts) - 1)
        chosen = np.random.default_rng([self.seed, step]).integers(firsts[recording], firsts[recording + 1])
        return [self.segments[index] for index in chosen]


def _parts_of(batch: Sequence[Segment]) -> Iterator[list[Segment]]:
    """A few at a time, of those with the same channels and whole frame rate, which fail or pass together."""
    kinds = [(item["inputs"]["colour"].shape[1], whole_fps(item["inputs"]["fps"])) for item in batch]
    for kind in dict.fromkeys(kinds):
        alike = [item for item, own in zip(batch, kinds, strict=True) if own == kind]
        yield from (alike[first : first + _CLIPS_AT_ONCE] for first in range(0, len(alike), _CLIPS_AT_ONCE))


class NetworkTask(Task):
    """The parameters of a `VideoNetwork`."""

    DEFAULTS = Plan("pearson", steps=1000, batch_size=4, learning_rate=1e-3, seed=0)
    WARM_UP, CHECKPOINTS = 0.1, 20

    def __init__(self, network: VideoNetwork, **given: Any) -> None:
        super().__init__(given)
        if not any(parameter.requires_grad for parameter in network.parameters()):
            raise UsageError("The network has nothing to learn: none of its parameters requires a gradient.")
        self.start = copied(network)
        self._loss: ClipLoss = network_loss(self.plan.loss, network)

    def prepare(self, recordings: Sequence[Recording], options: RunOptions) -> None:
        network, hop = self.start, self.start.frames // _STARTS_A_CLIP
        crops = {"frames": network.frames, "size": network.size, "span": network.span, "hop": hop}
        with warnings.catch_warnings(action="ignore", category=SkippedWarning):  # the result names them
            clips = Clips(recordings, cache=options.cache, workers=options.workers, **crops)
        self.failed, self.warnings = clips.failed, clips.warnings
        self.batches = _NetworkBatches(clips, self.plan.batch_size, self.plan.seed)
        if any(map(is_lazy, network.parameters())):  # a first call gives those layers their weights
            with torch.no_grad(), torch.random.fork_rng([]), put_back([network]):
                torch.default_generator.manual_seed(self.plan.seed)
                network.eval().pulse_of(clips[0]["crops"][None].to(next(network.parameters()).device))
        form = network.frames, network.size, network.span, network.inputs, network.output, network.band_bpm
        self._identity = {
            "network": digest(type(network.module).__qualname__, form, _shapes(network)),
            "recordings": digest([recording.name for recording in recordings], clips.subjects),
            "pictures or references": clips._digest(),
        }

    def losses(
        self, method: VideoNetwork, batch: Mapping[str, Any], step: int, device: torch.device
    ) -> Iterator[tuple[Tensor, Tensor]]:
        batch = {
            name: x.to(device, torch.float32) if isinstance(x, Tensor) else x for name, x in batch.items()
        }
        pulse = method.pulse_of(batch["crops"])
        loss = self._loss(pulse, batch)
        if not isinstance(loss, Tensor) or loss.ndim:
            raise UsageError("The loss must be one number, as a tensor that depends on the network's pulse.")
        if not loss.isfinite():
            raise UsageError(
                f"The loss is {loss.item()} at step {step + 1}, on clips of {', '.join(batch['recording'])}. "
                "Lower the learning rate, or check the network's input normalisation."
            )
        yield loss, pulse

    def config_of(self, method: VideoNetwork) -> Config:
        return Estimator(Config(), method).config


@dataclass(frozen=True)
class _NetworkBatches(Dataset[dict[str, Any]]):
    """Each pass over the clips takes all of them, in an order of its own."""

    clips: Clips
    batch_size: int
    seed: int

    def __getitem__(self, step: int) -> dict[str, Any]:
        places = range(step * self.batch_size, (step + 1) * self.batch_size)
        passes = [divmod(place, len(self.clips)) for place in places]
        orders = {n: np.random.default_rng([self.seed, n]).permutation(len(self.clips)) for n in dict(passes)}
        return default_collate([self.clips[orders[n][place]] for n, place in passes])


@torch.no_grad()
def hyperparameters_of(method: Trainable) -> dict[str, float]:
    """Those of a model that are set, and its heart's that are learnt, to four figures."""
    if isinstance(method, VideoNetwork):
        return {}
    values = {name: getattr(method.model, name) for name in method.model.HYPERPARAMETERS}
    if isinstance(method, Joint):
        heart = method.model.heart.values()
        values |= {_HEART + name: x for name, x in heart.items() if isinstance(x, Tensor)}
    return {name: float(f"{float(value):.4g}") for name, value in values.items() if value is not None}


def _learnable(config: Config, *, learns_heart: bool) -> Joint:
    """The joint method of a config, with its hyperparameters as parameters."""
    if config.method != "joint" or not isinstance(method := Estimator(config).method, Joint):
        raise UsageError("Only the joint method can be trained from a config. Give a config of that.")
    # The white noise acts on the rate only through the descent, which is most of a step's work.
    method.model.learn(
        *(name for name in method.HYPERPARAMETERS if not (learns_heart and name == "white_noise"))
    )
    heart = method.model.heart
    for name, value in heart.values().items() if learns_heart else ():
        # A value at the end of its range switches a part of the prior off, and stays as it is.
        if value > 0 and not (name in heart.SHARES and value == 1):
            heart.learn(name)
    return method


def _shapes(method: Trainable) -> dict[str, list[int]]:
    return {name: list(value.shape) for name, value in method.state_dict().items()}
