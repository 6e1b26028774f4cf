"""Signal models as sums of differentiable cost terms, and their solvers."""

from rppg_torch.dsp import mrc_weights
from rppg_torch.model.cost.state import State
from rppg_torch.model.cost.terms import (
    Cost,
    Energy,
    GaussianLikelihood,
    Markov,
    QuantisedLikelihood,
    SelfPrediction,
    Term,
)
from rppg_torch.model.joint.fit import JointFit
from rppg_torch.model.joint.model import JointModel
from rppg_torch.model.posterior.heart import Heart
from rppg_torch.model.posterior.rate_term import RateTerm
from rppg_torch.model.posterior.record import Posterior
from rppg_torch.model.ruben.model import RubenModel
from rppg_torch.model.ruben.state import RubenState
from rppg_torch.model.solvers.fitting import Fit
from rppg_torch.model.solvers.implicit import ConvergenceWarning
from rppg_torch.model.waveform.state import JointState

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
