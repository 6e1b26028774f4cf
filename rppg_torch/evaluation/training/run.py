"""`train`: learn a model's parameters on some subjects, and test them on the others."""

import copy
import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch

from rppg_torch._files import PathLike, check_folder, to_json
from rppg_torch._options import check_name
from rppg_torch._outputs import spare_inputs
from rppg_torch.config import Config
from rppg_torch.datasets import Recording
from rppg_torch.datasets.cache.entries import Cache
from rppg_torch.datasets.selection import all_under, paths_read, select
from rppg_torch.datasets.workers import in_workers
from rppg_torch.dsp.checks import check_range
from rppg_torch.errors import InputError, UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.evaluation.running.options import RunOptions
from rppg_torch.evaluation.running.preparation import Preparation
from rppg_torch.evaluation.scoring.run import evaluate
from rppg_torch.evaluation.training.losses import LOSSES
from rppg_torch.evaluation.training.weights import save_weights
from rppg_torch.extraction import Progress
from rppg_torch.methods import Joint, Ruben

FORMAT = 1

_HEART = "heart."
_LOG_RANGE = math.log(0.999e3)  # a config of `Joint` takes values from 1e-3 to 1e3


@dataclass(frozen=True)
class Training:
    """What `train` learnt, and what that did for subjects that it never saw.

    Attributes:
        config: The starting config with the learnt hyperparameters, whether or not they are better. It
            cannot hold a changed cost.
        hyperparameters: Each one's value `before` and `after`.
        before: The held-out subjects' metrics at the start, as in `Evaluation.methods`.
        after: Likewise with what was learnt.
        training_subjects: Those that it learnt from.
        held_out_subjects: Those that `before` and `after` are measured on.
        losses: The loss of each training clip, in order.
        failed: The recordings that could not be used, each with its `reason`.
        warnings: What was skipped or assumed.
        method: The trained method, whole, which `fit` and `evaluate` take.
    """

    config: Config
    hyperparameters: dict[str, dict[str, float]]
    before: dict[str, Any] = field(repr=False)
    after: dict[str, Any] = field(repr=False)
    training_subjects: list[str] = field(repr=False)
    held_out_subjects: list[str] = field(repr=False)
    losses: list[float] = field(repr=False)
    failed: list[dict[str, str]]
    warnings: list[str] = field(repr=False)
    method: Joint | Ruben | None = field(default=None, repr=False, compare=False)

    def to_json(self) -> str:
        """Strict JSON, as `train --json` prints it."""
        values = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "method"}
        return to_json({"format": FORMAT, **values, "config": self.config.to_dict()}, indent=2)


def train(
    root: PathLike | Sequence[Recording],
    *,
    out: PathLike | None = None,
    config: Config | PathLike | None = None,
    method: Joint | Ruben | None = None,
    loss: str = "waveform",
    dataset: str | None = None,
    only: Mapping[str, Any] | None = None,
    held_out: float = 0.3,
    steps: int = 40,
    learning_rate: float = 0.1,
    seed: int = 0,
    cache: PathLike | None = None,
    workers: int | None = None,
    accelerator: str | None = None,
    progress: Progress | None = None,
) -> Training:
    """Fit `Joint.HYPERPARAMETERS`, or the parameters of `method`, to a dataset by back-propagation.

    Args:
        root: A dataset's folder, a manifest, or a list of recordings.
        out: The YAML file to write, which `fit` and `evaluate` take. With `method`, an `.npz` of its
            `state_dict`, which `load_weights` reads.
        config: A config of the joint method to start from.
        method: In place of `config`, a `Joint` or a `Ruben` with learnable terms or hyperparameters. In a
            copy of it, every parameter that requires a gradient is trained.
        loss: `waveform`, the share of the BVP's power that is off the reference's beats; or `rate`, the
            negative log posterior of the reference's heart rate. From a config, that learns the `Heart` too.
        held_out: The share of subjects that is kept out of training; at least one.
        steps: Of Adam. Each takes a clip of up to 30 s from four recordings.
        learning_rate: The first step's size. Hyperparameters are learnt by their logarithms.
        seed: Fixes the split, the order and the clips.
        dataset, only, cache, workers, accelerator: See `RunOptions`.
        progress: Called with the clips done and their total.
    """
    options = RunOptions.among(locals())
    check_range("steps", steps, 1, 100_000)
    check_range("learning_rate", learning_rate, 1e-6, 10)
    check_name(loss, LOSSES, "loss")
    start, trained = _from_config(config, loss) if method is None else _from_method(method, config)
    if loss == "rate" and not isinstance(trained, Joint):
        raise UsageError(
            "The loss 'rate' needs the posterior of a methods.Joint. Use 'waveform' for a Ruben."
        )
    if out is not None:
        _check_out(Path(out), holds_weights=method is not None)
    warnings: list[str] = []
    found = all_under(root, options.dataset, warnings)
    spare_inputs([] if out is None else [out], [config, *paths_read(found)])
    learning, testing = split_by_subject(select(found, options.only), held_out, seed)

    from rppg_torch.evaluation.running.launch import quiet_trainer
    from rppg_torch.evaluation.training.learner import LABEL, RECORDINGS_PER_STEP, Learner

    n_clips = steps * RECORDINGS_PER_STEP
    order = np.resize(np.random.default_rng(seed).permutation(len(learning)), n_clips).tolist()
    preparation = Preparation(learning, {LABEL: Estimator(start)}, Cache.at(options.cache))
    on_clip = progress or (lambda done, total: None)
    learner = Learner(
        trained,
        loss=LOSSES[loss],
        bound=_LOG_RANGE if method is None else math.inf,
        learning_rate=learning_rate,
        steps=steps,
        seed=seed,
        on_clip=lambda n: on_clip(n, n_clips),
    )
    initial = _hyperparameters(trained)
    with quiet_trainer(options, max_epochs=1, accumulate_grad_batches=RECORDINGS_PER_STEP) as trainer:
        trainer.fit(learner, in_workers(preparation, order, options.workers))
    failed = [{"recording": name, "reason": reason} for name, reason in learner.failures.items()]
    warnings += [f"{name}: {line}" for name, lines in learner.warnings.items() for line in lines]
    if not learner.losses:
        cause = " {recording}: {reason}".format(**failed[0]) if failed else ""
        raise InputError(f"No training recording has 5 s of a face with a reference.{cause}")

    final = _hyperparameters(trained)
    learnt = replace(start, method_options=start.method_options | _as_options(final, start))
    if out is not None and method is None:
        learnt.save(out)
    elif out is not None:
        save_weights(out, trained.state_dict())
    compared: dict[str, Any] = {"before": method or start, "after": learnt if method is None else trained}
    machine: dict[str, Any] = {"cache": cache, "workers": workers, "accelerator": accelerator}
    tested = evaluate(testing, methods=compared, window=start.window_s, hop=start.hop_s, **machine)
    return Training(
        config=learnt,
        hyperparameters={name: {"before": initial[name], "after": value} for name, value in final.items()},
        before=tested.methods["before"],
        after=tested.methods["after"],
        training_subjects=_subjects(learning),
        held_out_subjects=_subjects(testing),
        losses=learner.losses,
        failed=failed + tested.failed,
        warnings=warnings + tested.warnings,
        method=trained,
    )


def split_by_subject(
    recordings: Sequence[Recording], held_out: float, seed: int
) -> tuple[list[Recording], list[Recording]]:
    """The recordings to learn from, and those to test on. No subject is in both."""
    check_range("held_out", held_out, 0.01, 0.99)
    check_range("seed", seed, 0, 2**32)
    subjects = sorted(_subjects(recordings))
    if len(subjects) < 2:
        raise InputError("Training needs at least two subjects, so that one can be held out.")
    n_held_out = min(max(1, round(held_out * len(subjects))), len(subjects) - 1)
    kept_out = {
        subjects[index] for index in np.random.default_rng(seed).permutation(len(subjects))[:n_held_out]
    }
    return (
        [recording for recording in recordings if recording.subject not in kept_out],
        [recording for recording in recordings if recording.subject in kept_out],
    )


def _subjects(recordings: Sequence[Recording]) -> list[str]:
    return list(dict.fromkeys(recording.subject for recording in recordings))


def _from_config(config: Config | PathLike | None, loss: str) -> tuple[Config, Joint]:
    """The starting config, and the method to train."""
    start = Config.of(config)
    if start.method != "joint" or not isinstance(method := Estimator(start).method, Joint):
        raise UsageError("Only the joint method can be trained from a config. Give a config of that.")
    method.model.learn()
    if loss == "rate":
        heart = method.model.heart
        # A value at the end of its range switches a part of the prior off, and stays as it is.
        for name, value in heart.values().items():
            if value > 0 and not (name in heart.SHARES and value == 1):
                heart.learn(name)
    return start, method


def _from_method(method: Joint | Ruben, config: Config | PathLike | None) -> tuple[Config, Joint | Ruben]:
    if not isinstance(method, Joint | Ruben):
        raise UsageError(f"method must be a methods.Joint or a methods.Ruben; got {type(method).__name__}.")
    if config is not None:
        raise UsageError("Give either a config or a method to start from, not both.")
    if not any(parameter.requires_grad for parameter in method.parameters()):
        raise UsageError(
            "The method has nothing to learn. Call method.model.learn(), or add a term with parameters."
        )
    name = "joint" if isinstance(method, Joint) else "ruben"
    return Config(method=name, band_bpm=method.band_bpm), copy.deepcopy(method)


def _check_out(out: Path, *, holds_weights: bool) -> None:
    check_folder(out.parent)
    example = "learnt.npz" if holds_weights else "learnt.yaml"
    if out.is_dir():
        raise UsageError(f"{out} is a folder. Name a file, such as {out / example}.")
    if holds_weights and out.suffix != ".npz":
        raise UsageError(
            f"A config cannot hold a method's weights. Name a file such as {example}, not {out.name}."
        )


@torch.no_grad()
def _hyperparameters(method: Joint | Ruben) -> dict[str, float]:
    """The model's that are set, and its heart's that are learnt, to four figures."""
    values = {name: getattr(method.model, name) for name in method.model.HYPERPARAMETERS}
    if isinstance(method, Joint):
        heart = method.model.heart.values()
        values |= {_HEART + name: x for name, x in heart.items() if isinstance(x, torch.Tensor)}
    return {name: float(f"{float(value):.4g}") for name, value in values.items() if value is not None}


def _as_options(hyperparameters: Mapping[str, float], start: Config) -> dict[str, Any]:
    """As a config holds them, with the heart's in a dictionary of their own."""
    options: dict[str, Any] = {name: x for name, x in hyperparameters.items() if not name.startswith(_HEART)}
    if heart := {name.removeprefix(_HEART): x for name, x in hyperparameters.items() if name not in options}:
        given = start.method_options.get("heart")
        options["heart"] = (given if isinstance(given, dict) else {}) | heart
    return options
