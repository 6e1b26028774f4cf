"""Work on many recordings: measure them, score methods on them, and learn from them.

`running` takes recordings through the methods in batches, for `measuring`, `scoring` and `training` alike.
Lightning loads only when one of those runs. `metrics` and `waveforms` work on any NumPy arrays.
"""

from rppg_torch.evaluation import metrics, waveforms
from rppg_torch.evaluation.measuring import Measurement, measure
from rppg_torch.evaluation.running.options import RunOptions
from rppg_torch.evaluation.scoring.run import evaluate
from rppg_torch.evaluation.scoring.summary import Evaluation
from rppg_torch.evaluation.training import Training, load_weights, train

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
