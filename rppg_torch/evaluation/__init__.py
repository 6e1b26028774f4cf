"""Work on many recordings: measure them, score methods on them, and learn from them.

The public names of `measuring`, `scoring` and `training` are gathered here. `metrics` and `waveforms` work on
any NumPy arrays.
"""

from rppg_torch.evaluation import metrics, waveforms
from rppg_torch.measuring import Measurement, measure
from rppg_torch.running.options import RunOptions
from rppg_torch.scoring.run import evaluate
from rppg_torch.scoring.summary import Evaluation
from rppg_torch.training import Training, load_weights, train

__all__ = [
    "Evaluation",
    "Measurement",
    "RunOptions",
    "Training",
    "evaluate",
    "load_weights",
    "measure",
    "metrics",
    "train",
    "waveforms",
]
