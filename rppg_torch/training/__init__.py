"""Learn a model's hyperparameters and a user's terms through its solver, or train a video network."""

from rppg_torch.training.run import Training, train
from rppg_torch.training.weights import load_weights

__all__ = ["Training", "load_weights", "train"]
