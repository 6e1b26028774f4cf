"""Signal models as sums of differentiable cost terms, and their solvers."""

from rppg_torch.dsp import mrc_weights
from rppg_torch.model.cost import (
    Cost,
    Energy,
    GaussianLikelihood,
    Markov,
    QuantisedLikelihood,
    SelfPrediction,
    State,
    Term,
)
from rppg_torch.model.fitting import Fit
from rppg_torch.model.joint import JointFit, JointModel
from rppg_torch.model.posterior import Posterior
from rppg_torch.model.prior import Heart, RateTerm
from rppg_torch.model.ruben import RubenModel, RubenState
from rppg_torch.model.solvers import ConvergenceWarning
from rppg_torch.model.waveform import JointState

__all__ = [
    "ConvergenceWarning",
    "Cost",
    "Energy",
    "Fit",
    "GaussianLikelihood",
    "Heart",
    "JointFit",
    "JointModel",
    "JointState",
    "Markov",
    "Posterior",
    "QuantisedLikelihood",
    "RateTerm",
    "RubenModel",
    "RubenState",
    "SelfPrediction",
    "State",
    "Term",
    "mrc_weights",
]
