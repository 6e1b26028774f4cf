"""The joint model as a method."""

from typing import ClassVar, Literal, Self

from torch import Tensor, nn

from rppg_torch._options import build
from rppg_torch.dsp.checks import check_range
from rppg_torch.methods.base import Method
from rppg_torch.model.joint import JointModel
from rppg_torch.model.prior import Heart
from rppg_torch.model.solvers import Optimiser
from rppg_torch.model.tunable import with_attributes
from rppg_torch.signals import BAND_BPM, Estimate, Signals


class Joint(Method):
    """One model of the pulse, its rate and colour, the regions' gains and the noise.

    The arguments are those of `rppg_torch.model.JointModel`. As in a config, `heart` may also be a dictionary
    of a `Heart`'s arguments.

    Attributes:
        model: The model, whose `cost` may be changed and whose hyperparameters may be learnt.
        HYPERPARAMETERS: The arguments that `train` learns.
    """

    source = "This project, after Ruben 2015 and Kumar, Veeraraghavan and Sabharwal 2015"
    regions = "changes"
    ignores_padding = True
    takes_regressors = True
    HYPERPARAMETERS: ClassVar[tuple[str, ...]] = JointModel.HYPERPARAMETERS

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        coherence_s: Tensor | float = 4.0,
        wander_bpm: Tensor | float = 2.5,
        white_noise: Tensor | float = 0.1,
        gain_spread: Tensor | float = 1.0,
        colour_spread: Tensor | float = 0.03,
        shrinkage: Tensor | float = 4.0,
        heart: Heart | dict[str, float] | None = None,
        searches: int = 1,
        solver: Literal["exact", "lbfgs", "adam"] | Optimiser = "exact",
        iterations: int | None = None,
        before: nn.Module | None = None,
    ) -> None:
        super().__init__(band_bpm=band_bpm)
        values = (coherence_s, wander_bpm, white_noise, gain_spread, colour_spread, shrinkage)
        hyperparameters = dict(zip(self.HYPERPARAMETERS, values, strict=True))
        for name, value in hyperparameters.items():
            check_range(name, None if isinstance(value, Tensor) else value, 1e-3, 1e3)
        heart = build(Heart, heart, "heart") if isinstance(heart, dict) else heart
        self.model = JointModel(
            band_bpm=band_bpm,
            heart=heart,
            searches=searches,
            solver=solver,
            iterations=iterations,
            before=before,
            **hyperparameters,
        )

    def estimate(self, signals: Signals) -> Estimate:
        return self.model.fit(signals).to_estimate(signals.fps)

    def for_band(self, band_bpm: tuple[float, float]) -> Self:
        if tuple(band_bpm) == tuple(self.band_bpm):
            return self
        return with_attributes(self, band_bpm=band_bpm, model=with_attributes(self.model, band_bpm=band_bpm))
