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
from rppg_torch.model.frame_rates import Fits
from rppg_torch.model.joint import JointFit, JointInference, JointModel
from rppg_torch.model.losses import rate_loss, waveform_loss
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
    "Fits",
    "GaussianLikelihood",
    "Heart",
    "JointFit",
    "JointInference",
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
    "rate_loss",
    "waveform_loss",
]
