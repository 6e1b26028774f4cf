"""Repeat the experiments of the four papers, and put our figures beside theirs."""

from rppg_torch.evaluation.experiments.runner import EXPERIMENTS, run_experiments

__all__ = ["EXPERIMENTS", "run_experiments"]
