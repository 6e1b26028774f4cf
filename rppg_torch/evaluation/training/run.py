"""`train`: learn the joint model's hyperparameters on some subjects, and test them on the others."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, fields, replace
from pathlib import Path
from typing import Any

import numpy as np

from rppg_torch._files import PathLike, check_folder, to_json
from rppg_torch.config import Config
from rppg_torch.datasets import Recording
from rppg_torch.dsp.checks import check_range
from rppg_torch.errors import InputError, UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.evaluation.running.cache import Cache
from rppg_torch.evaluation.running.loading import loader
from rppg_torch.evaluation.running.options import RunOptions
from rppg_torch.evaluation.running.preparation import Preparation
from rppg_torch.evaluation.running.selection import select
from rppg_torch.evaluation.scoring.run import evaluate
from rppg_torch.extraction import Progress

FORMAT = 1


@dataclass(frozen=True)
class Training:
    """What `train` learnt, and what that did for subjects that it never saw.

    Attributes:
        config: The starting config with the learnt hyperparameters, whether or not they are better.
        hyperparameters: Each one's value `before` and `after`.
        before: The held-out subjects' metrics with the starting config, as in `Evaluation.methods`.
        after: Likewise with `config`.
        training_subjects: Those that it learnt from.
        held_out_subjects: Those that `before` and `after` are measured on.
        losses: The loss of each training clip, in order.
        failed: The recordings that could not be used, each with its `reason`.
        warnings: What was skipped or assumed.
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

    def to_json(self) -> str:
        """Strict JSON, as `train --json` prints it."""
        values = {item.name: getattr(self, item.name) for item in fields(self)}
        return to_json({"format": FORMAT, **values, "config": self.config.to_dict()}, indent=2)


def train(
    root: PathLike | Sequence[Recording],
    *,
    out: PathLike | None = None,
    config: Config | PathLike | None = None,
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
    """Fit `Joint.HYPERPARAMETERS` to a dataset by back-propagation through the solver.

    Args:
        root: A dataset's folder, a manifest, or a list of recordings.
        out: The YAML file to write, which `fit` and `evaluate` take.
        config: A config of the joint method to start from.
        held_out: The share of subjects that is kept out of training; at least one.
        steps: Of Adam. Each takes a clip of up to 30 s from four recordings.
        learning_rate: The first step's size, on the logarithms of the hyperparameters.
        seed: Fixes the split, the order and the clips.
        dataset, only, cache, workers, accelerator: See `RunOptions`.
        progress: Called with the clips done and their total.
    """
    options = RunOptions.among(locals())
    check_range("steps", steps, 1, 100_000)
    check_range("learning_rate", learning_rate, 1e-6, 10)
    start = _starting_config(config)
    if out is not None:
        check_folder(Path(out).parent)
        if Path(out).is_dir():
            raise UsageError(f"{out} is a folder. Name a file, such as {Path(out, 'learnt.yaml')}.")
    warnings: list[str] = []
    learning, testing = split_by_subject(select(root, options, warnings), held_out, seed)

    from rppg_torch.evaluation.running.launch import quiet_trainer
    from rppg_torch.evaluation.training.learner import RECORDINGS_PER_STEP, Learner

    n_clips = steps * RECORDINGS_PER_STEP
    order = np.resize(np.random.default_rng(seed).permutation(len(learning)), n_clips).tolist()
    preparation = Preparation(learning, {"joint": Estimator(start).config}, Cache.at(options.cache))
    on_clip = progress or (lambda done, total: None)
    learner = Learner(
        start, learning_rate=learning_rate, steps=steps, seed=seed, on_clip=lambda n: on_clip(n, n_clips)
    )
    initial = learner.values()
    with quiet_trainer(options, max_epochs=1, accumulate_grad_batches=RECORDINGS_PER_STEP) as trainer:
        trainer.fit(learner, loader(preparation, order, options))
    failed = [{"recording": name, "reason": reason} for name, reason in learner.failures.items()]
    warnings += [f"{name}: {line}" for name, lines in learner.warnings.items() for line in lines]
    if not learner.losses:
        cause = " {recording}: {reason}".format(**failed[0]) if failed else ""
        raise InputError(f"No training recording has 5 s of a face with a reference.{cause}")

    learnt = replace(start, method_options=start.method_options | learner.values())
    if out is not None:
        learnt.save(out)
    machine: dict[str, Any] = {"cache": cache, "workers": workers, "accelerator": accelerator}
    tested = evaluate(
        testing, methods={"before": start, "after": learnt}, window=start.window_s, hop=start.hop_s, **machine
    )
    return Training(
        config=learnt,
        hyperparameters={
            name: {"before": initial[name], "after": value} for name, value in learner.values().items()
        },
        before=tested.methods["before"],
        after=tested.methods["after"],
        training_subjects=_subjects(learning),
        held_out_subjects=_subjects(testing),
        losses=learner.losses,
        failed=failed + tested.failed,
        warnings=warnings + tested.warnings,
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


def _starting_config(config: Config | PathLike | None) -> Config:
    start = Config.of(config)
    if start.method != "joint" or start.method_options.get("solver", "exact") != "exact":
        raise UsageError("Only the joint method with its exact solver can be trained. Give a config of that.")
    return start
