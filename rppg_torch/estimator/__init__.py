"""The one path from traces to a table of windows, which every command takes. It imports no video library.

`batch` pads recordings into one batch, `path` takes that through the method, the reader and the confidence,
and `readout` makes Python objects of one recording's row.
"""

from rppg_torch.estimator.batch import Batch, Batches, Schedule
from rppg_torch.estimator.path import Estimator, Findings
from rppg_torch.estimator.readout import Readout, read_out, results_of

__all__ = ["Batch", "Batches", "Estimator", "Findings", "Readout", "Schedule", "read_out", "results_of"]
