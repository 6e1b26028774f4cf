"""`train`: learn a method's parameters on some subjects, and test them on the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._files import PathLike, remove, to_json
from rppg_torch._outputs import Output
from rppg_torch.config import SHORTEST_S, Config
from rppg_torch.datasets import Recording
from rppg_torch.datasets.cache import Cache
from rppg_torch.datasets.discovery import all_under, paths_read, select
from rppg_torch.dsp.checks import check_range
from rppg_torch.errors import InputError, UsageError
from rppg_torch.extraction import Progress
from rppg_torch.methods import VideoNetwork
from rppg_torch.running.options import RunOptions
from rppg_torch.scoring.run import evaluate
from rppg_torch.training.checkpoint import checkpoint_of, save_weights
from rppg_torch.training.losses import ClipLoss
from rppg_torch.training.tasks import ModelTask, NetworkTask, Task, Trainable, hyperparameters_of

FORMAT = 1
MAX_STEPS = 10_000_000


@dataclass(frozen=True)
class Training:
    """What `train` learnt, and what that did for subjects that it never saw.

    Attributes:
        config: The starting config with the learnt hyperparameters, whether or not they are better. It
            cannot hold a changed cost, or a network.
        hyperparameters: Each one's value `before` and `after`.
        before: The held-out subjects' metrics at the start, as in `Evaluation.methods`.
        after: Likewise with what was learnt.
        training_subjects: Those that it learnt from.
        held_out_subjects: Those that `before` and `after` are measured on.
        losses: The loss of each training clip, in order; for a network, of each step.
        failed: The recordings that could not be used, each with its `reason`.
        warnings: What was skipped or assumed.
        method: The trained method, whole, which `fit` and `evaluate` take.
        settings: Those of the training, and as `methods`, those of `before` and `after`.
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
    method: Trainable | None = field(default=None, repr=False, compare=False)
    settings: dict[str, Any] = field(default_factory=dict, repr=False)

    def to_json(self) -> str:
        """Strict JSON, as `train --json` prints it."""
        values = {item.name: getattr(self, item.name) for item in fields(self) if item.name != "method"}
        return to_json({"format": FORMAT, **values, "config": self.config.to_dict()}, indent=2)


def train(
    root: PathLike | Sequence[Recording],
    *,
    out: PathLike | None = None,
    overwrite: bool = False,
    config: Config | PathLike | None = None,
    method: Trainable | None = None,
    loss: str | ClipLoss | None = None,
    dataset: str | None = None,
    only: Mapping[str, Any] | None = None,
    held_out: float = 0.3,
    steps: int | None = None,
    learning_rate: float | None = None,
    batch_size: int | None = None,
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
            `state_dict`, which `load_weights` reads. The run keeps a checkpoint beside it, and resumes
            from that if it was killed.
        overwrite: Whether to replace a file that is not the untouched output of `train`, and the checkpoint
            of another run.
        config: A config of the joint method to start from.
        method: In place of `config`, a `VideoNetwork`, or a `Joint` or a `Ruben` with learnable terms or
            hyperparameters. In a copy of it, every parameter that requires a gradient is trained.
        loss: For a model, `waveform`, the default: the share of the BVP's power that is off the reference's
            beats; or `rate`, the negative log posterior of the reference's heart rate. From a config, that
            learns the `Heart` too. For a network, `pearson`, the default; `mse`; `frequency`; a sum such as
            `pearson+frequency`; or a function of its pulse and a batch of `datasets.Clips`.
        held_out: The share of subjects that is kept out of training; at least one.
        steps: Of Adam. By default 40 for a model, and 1,000 for a network.
        learning_rate: At its highest. By default 0.1 for a model, whose hyperparameters are learnt by their
            logarithms, and 0.001 for a network.
        batch_size: The clips in a step, by default 4. A model's last up to 30 s.
        seed: Fixes the split, the order and the clips.
        dataset, only, cache, workers, accelerator: See `RunOptions`.
        progress: Called with the steps done and their total.

    Returns:
        What was learnt, and the held-out subjects' scores before and after.

    Raises:
        InputError: There are fewer than two subjects, or no recording can be learnt from.
        UsageError: An argument is not valid, or a file is in the way.
    """
    from rppg_torch.training.loop import Learner  # it loads Lightning

    machine: dict[str, Any] = {"cache": cache, "workers": workers, "accelerator": accelerator}
    options = RunOptions.of(dataset=dataset, only=only, batch_size=batch_size, **machine)
    check_range("steps", steps, 1, MAX_STEPS)
    check_range("learning_rate", learning_rate, 1e-8, 10)
    task = _task(
        method, config, loss=loss, steps=steps, batch_size=batch_size, learning_rate=learning_rate, seed=seed
    )
    target = None if out is None else _checked(Path(out), holds_weights=method is not None)
    warnings: list[str] = []
    found = all_under(root, options.dataset, warnings)
    output = target and Output.file("train", target, inputs=[config, *paths_read(found)], overwrite=overwrite)
    learning, testing = split_by_subject(select(found, options.only), held_out, seed)

    Cache.at(cache).create()
    task.prepare(learning, options)
    learner = Learner(task, target and checkpoint_of(target), progress)
    learner.run(options, overwrite=overwrite)
    if not learner.done.losses:
        cause = " {recording}: {reason}".format(**task.failed[0]) if task.failed else ""
        raise InputError(f"No training recording has {SHORTEST_S:g} s of a face with a reference.{cause}")
    trained, learnt = learner.method, task.config_of(learner.method)
    if target and output:
        with output.writing() as draft:
            if method is None:
                learnt.save(draft / target.name)
            else:
                save_weights(draft / target.name, trained.state_dict())
        remove([checkpoint_of(target)])

    before, after = (Config.of(config), learnt) if method is None else (task.start, trained)
    compared = {"before": before, "after": after}
    tested = evaluate(testing, methods=compared, window=learnt.window_s, hop=learnt.hop_s, **machine)
    first, last = hyperparameters_of(task.start), hyperparameters_of(trained)
    return Training(
        config=learnt,
        hyperparameters={name: {"before": first[name], "after": last[name]} for name in last},
        before=tested.methods["before"],
        after=tested.methods["after"],
        training_subjects=_subjects(learning),
        held_out_subjects=_subjects(testing),
        losses=learner.done.losses,
        failed=task.failed + tested.failed,
        warnings=warnings + learner.warnings + task.warnings + tested.warnings,
        method=trained,
        settings=task.plan._asdict() | {"loss": task.plan.loss_name, "methods": tested.settings["methods"]},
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


def _task(method: Any, config: Config | PathLike | None, **plan: Any) -> Task:
    if method is not None and not isinstance(method, Trainable):
        raise UsageError(
            "method must be a methods.Joint, a methods.Ruben or a methods.VideoNetwork; "
            f"got {type(method).__name__}."
        )
    if method is not None and config is not None:
        raise UsageError("Give either a config or a method to start from, not both.")
    return (
        NetworkTask(method, **plan) if isinstance(method, VideoNetwork) else ModelTask(method, config, **plan)
    )


def _checked(out: Path, *, holds_weights: bool) -> Path:
    example = "learnt.npz" if holds_weights else "learnt.yaml"
    if out.is_dir():
        raise UsageError(f"{out} is a folder. Name a file, such as {out / example}.")
    if holds_weights and out.suffix != ".npz":
        raise UsageError(
            f"{out.name} cannot hold a method's weights, which are written as plain arrays. Name a file such "
            f"as {example}."
        )
    return out
