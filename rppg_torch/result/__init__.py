"""What `fit` returns, and what can be made of it: spans, corrections, figures and other tools' formats."""

from rppg_torch.inputs.edits import Edit
from rppg_torch.result.records import ADDED_COLUMNS_OF as ADDED_COLUMNS_OF
from rppg_torch.result.records import COLUMNS_OF as COLUMNS_OF
from rppg_torch.result.records import Diagnostics, FaceResult, Pulse, Result, Window
from rppg_torch.vitals.records import Maps, Variability

__all__ = ["Diagnostics", "Edit", "FaceResult", "Maps", "Pulse", "Result", "Variability", "Window"]
