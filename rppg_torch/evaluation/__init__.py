"""Score methods on a dataset, and learn the joint model's hyperparameters from one.

Lightning loads only when `evaluate` or `train` runs. `metrics` and `waveforms` work on any NumPy arrays.
"""

from rppg_torch.evaluation import metrics, waveforms
from rppg_torch.evaluation.run import evaluate
from rppg_torch.evaluation.summary import Evaluation
from rppg_torch.evaluation.training import Training, train

__all__ = ["Evaluation", "Training", "evaluate", "metrics", "train", "waveforms"]
