"""Ruben's model as a method."""

from typing import Literal

from torch import Tensor

from rppg_torch.methods.base import Method
from rppg_torch.model.ruben import RubenModel
from rppg_torch.model.solvers import Optimiser
from rppg_torch.signals import BAND_BPM, Estimate, Signals


class Ruben(Method):
    """The part of the green super-pixels that predicts itself and is not a slow random walk.

    But for the band, the arguments are those of `rppg_torch.model.RubenModel`.

    Attributes:
        model: The model, whose `cost` may be changed and whose hyperparameters may be learnt.
    """

    source = "Ruben 2015, chapter 4"
    regions = "forehead"
    reader = "fft"

    def __init__(
        self,
        *,
        band_bpm: tuple[float, float] = BAND_BPM,
        prediction: Tensor | float = 0.0708,
        markov: Tensor | float = 7.08,
        energy: Tensor | float = 0.25,
        horizon_s: float = 0.833,
        memory_s: float = 0.667,
        sigma: Tensor | float | None = None,
        solver: Literal["exact", "gradient", "lbfgs", "adam"] | Optimiser = "exact",
        iterations: int | None = None,
    ) -> None:
        super().__init__(band_bpm=band_bpm)
        self.model = RubenModel(
            prediction=prediction,
            markov=markov,
            energy=energy,
            horizon_s=horizon_s,
            memory_s=memory_s,
            sigma=sigma,
            solver=solver,
            iterations=iterations,
        )

    def estimate(self, signals: Signals) -> Estimate:
        return self.model.fit(signals).to_estimate(signals.fps)
