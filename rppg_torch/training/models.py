"""Learn a signal model's hyperparameters, or a user's terms, through its solver."""

import copy
import math
from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import torch

from rppg_torch._files import PathLike
from rppg_torch._options import check_name
from rppg_torch.config import Config
from rppg_torch.datasets.cache.entries import Cache
from rppg_torch.datasets.workers import in_workers
from rppg_torch.errors import InputError, UsageError
from rppg_torch.estimator import Estimator
from rppg_torch.methods import Joint, Ruben
from rppg_torch.running.preparation import Preparation
from rppg_torch.training.losses import LOSSES
from rppg_torch.training.plan import Learnt, Plan

_HEART = "heart."
_LOG_RANGE = math.log(0.999e3)  # a config of `Joint` takes values from 1e-3 to 1e3


class ModelTraining:
    """Of `method`, or else of the joint method of `config`. Bad usage is refused when it is made."""

    LOSS, STEPS, LEARNING_RATE, BATCH_SIZE = "waveform", 40, 0.1, 4

    def __init__(
        self,
        method: Joint | Ruben | None,
        config: Config | PathLike | None,
        loss: Any,
        batch_size: int | None,
    ) -> None:
        self.given, self.loss_name, self.batch_size = method, loss or self.LOSS, batch_size or self.BATCH_SIZE
        check_name(self.loss_name, LOSSES, "loss")
        self.start, self.trained = (
            _from_config(config, self.loss_name) if method is None else _from_method(method)
        )
        if self.loss_name == "rate" and not isinstance(self.trained, Joint):
            raise UsageError(
                "The loss 'rate' needs the posterior of a methods.Joint. Use 'waveform' for a Ruben."
            )

    def run(self, plan: Plan) -> Learnt:
        from rppg_torch.running.launch import quiet_trainer
        from rppg_torch.training.learner import LABEL, Learner

        start, trained, n_clips = self.start, self.trained, plan.steps * self.batch_size
        order = np.resize(
            np.random.default_rng(plan.seed).permutation(len(plan.recordings)), n_clips
        ).tolist()
        preparation = Preparation(plan.recordings, {LABEL: Estimator(start)}, Cache.at(plan.options.cache))
        learner = Learner(
            trained,
            loss=LOSSES[self.loss_name],
            bound=_LOG_RANGE if self.given is None else math.inf,
            learning_rate=plan.learning_rate,
            steps=plan.steps,
            seed=plan.seed,
            on_clip=lambda n: plan.progress(n, n_clips),
        )
        initial = _hyperparameters(trained)
        with quiet_trainer(plan.options, max_epochs=1, accumulate_grad_batches=self.batch_size) as trainer:
            trainer.fit(learner, in_workers(preparation, order, plan.options.workers))
        failed = [{"recording": name, "reason": reason} for name, reason in learner.failures.items()]
        warnings = [f"{name}: {line}" for name, lines in learner.warnings.items() for line in lines]
        if not learner.losses:
            cause = " {recording}: {reason}".format(**failed[0]) if failed else ""
            raise InputError(f"No training recording has 5 s of a face with a reference.{cause}")

        if self.given is not None and (unreached := learner.unreached()):
            warnings.append(f"The loss does not depend on {', '.join(unreached)}, which stayed untrained.")
        final = _hyperparameters(trained)
        config = replace(start, method_options=start.method_options | _as_options(final, start))
        before, after = (start, config) if self.given is None else (self.given, trained)
        changes = {name: {"before": initial[name], "after": value} for name, value in final.items()}
        return Learnt(before, after, trained, config, learner.losses, failed, warnings, changes)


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


def _from_method(method: Joint | Ruben) -> tuple[Config, Joint | Ruben]:
    if not any(parameter.requires_grad for parameter in method.parameters()):
        raise UsageError(
            "The method has nothing to learn. Call method.model.learn(), or add a term with parameters."
        )
    name = "joint" if isinstance(method, Joint) else "ruben"
    return Config(method=name, band_bpm=method.band_bpm), copy.deepcopy(method)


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
