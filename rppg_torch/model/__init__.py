"""Signal models as sums of differentiable cost terms, and their solvers."""

from rppg_torch.dsp.combining import mrc_weights
from rppg_torch.model.fitting import Fit
from rppg_torch.model.implicit import ConvergenceWarning
from rppg_torch.model.joint.model import JointModel
from rppg_torch.model.joint.state import JointState
from rppg_torch.model.ruben.model import RubenModel
from rppg_torch.model.ruben.state import RubenState
from rppg_torch.model.state import State
from rppg_torch.model.terms import (
    Cost,
    Energy,
    GaussianLikelihood,
    Markov,
    QuantisedLikelihood,
    SelfPrediction,
    Term,
)

__all__ = [
    "ConvergenceWarning",
    "Cost",
    "Energy",
    "Fit",
    "GaussianLikelihood",
    "JointModel",
    "JointState",
    "Markov",
    "QuantisedLikelihood",
    "RubenModel",
    "RubenState",
    "SelfPrediction",
    "State",
    "Term",
    "mrc_weights",
]
