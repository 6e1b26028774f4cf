"""Learn a model's hyperparameters and a user's terms through its solver, or train a video network."""

from rppg_torch.training.checkpoint import load_weights
from rppg_torch.training.run import Training, train

__all__ = ["Training", "load_weights", "train"]
