"""The unknowns of Ruben's model: one pulse, a motion noise for each super-pixel, and a predictor."""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Self

import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.model.cost.state import State

THESIS_REGIONS = 21
_RIDGE = 1e-6  # of the mean square, so that a pulse of zeros has a predictor


@dataclass(frozen=True, eq=False, kw_only=True)
class RubenState(State):
    """`y[j, t] = h[t] + u[j, t] + n`, in grey levels of the green channel (eq. 4.7).

    Attributes:
        waveform: `(batch, time)`, the pulse `h`.
        coefficients: `(batch, tap)`, the predictor `p`, oldest sample first.
        horizon: `T`, the samples from the newest tap to the one that is predicted.
        sigma: `(batch,)`, the standard deviation of `n`.
        weight: `(batch, region)`, how many super-pixels each region counts for.
    """

    waveform: Tensor
    coefficients: Tensor
    horizon: int
    sigma: Tensor
    weight: Tensor

    @property
    def pulse(self) -> Tensor:
        return self.waveform

    @property
    def signal(self) -> Tensor:
        return self.waveform[:, None, None]

    @property
    def noise_level(self) -> Tensor:
        return self.sigma[:, None, None, None]

    @property
    def predictor(self) -> Tensor:
        """`(batch, tap)`, oldest sample first."""
        return self.coefficients

    @property
    def prediction_error(self) -> Tensor:
        past, future = self._lagged()
        return (past @ self.coefficients[..., None])[..., 0] - future

    @property
    def scaled_pulse(self) -> Tensor:
        return self.waveform / self.sigma[:, None]

    @property
    def region_weights(self) -> Tensor:
        return self.weight / THESIS_REGIONS

    def noise_energy(self, x: Tensor) -> Tensor:
        return (x[:, :, 0].square() * self.weight[..., None]).sum(1) / self.sigma[:, None].square()

    def unknowns(self) -> dict[str, Tensor]:
        return {"waveform": self.waveform, "motion": self.motion, "coefficients": self.coefficients}

    def moved(self, steps: Mapping[str, Tensor]) -> Self:
        return replace(
            self,
            waveform=self.waveform + steps["waveform"] * self.sigma[:, None],
            motion=self.motion + steps["motion"] * self.noise_level,
            coefficients=self.coefficients + steps["coefficients"] / self.waveform.shape[-1] ** 0.5,
        )

    def with_best_predictor(self) -> Self:
        """The same state with the least-squares predictor of its pulse (eq. 4.16)."""
        return replace(self, coefficients=torch.linalg.solve_ex(*self.normal_equations()).result[..., 0])

    def normal_equations(self) -> tuple[Tensor, Tensor]:
        """Those of the predictor: `(batch, tap, tap)` and `(batch, tap, 1)`."""
        past, future = self._lagged()
        gram = past.mT @ past
        ridge = _RIDGE * (gram.diagonal(dim1=-2, dim2=-1) + 1)
        return gram + ridge.diag_embed(), past.mT @ future[..., None]

    @property
    def error_filter(self) -> Tensor:
        """A row of `P` (eq. 4.14), which slides along the pulse and gives the error of its prediction."""
        return pad(pad(self.coefficients, (0, self.horizon - 1)), (0, 1), value=-1.0)

    def _lagged(self) -> tuple[Tensor, Tensor]:
        """The matrix `H` of eq. 4.11, and the samples that its rows predict."""
        n_taps = self.coefficients.shape[-1]
        runs = self.scaled_pulse.unfold(-1, n_taps + self.horizon, 1)
        return runs[..., :n_taps], runs[..., -1]
