"""Learn the joint model's hyperparameters through its solver."""

from rppg_torch.evaluation.training.run import Training, train

__all__ = ["Training", "train"]
