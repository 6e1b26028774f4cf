"""What is believed of a heart before any data: how its phase and its rate move."""

import math

import torch
from torch import Tensor

from rppg_torch.dsp.checks import check_range
from rppg_torch.model.posterior.grid import phase_grid, widened
from rppg_torch.model.tunable import Scalar, Tunable

_SURGE_VARIANCE = 64.0  # times that of a calm step
_LEAST_MOVE = 1e-8  # of the phase. It keeps products clear of float32's subnormal numbers
_LEAP = 1e-10  # the probability of a jump to any one other rate
_RANGES = {
    "jitter_cycles": (1e-3, 1e3),
    "wander": (0, 1e3),
    "surges": (0, 1),
    "fades": (0, 0.999),
    "edge_per_s": (0, 1e3),
    "jumps": (0, 1),
    "jump_s": (1e-3, 1e3),
}
_BEAT_RANGES = {"upsets": (0, 0.999), "free_spread": (1e-2, 10)}


class Heart(Tunable):
    """The prior of a `JointModel`: a Markov chain over phase and rate. `docs/model.md` gives its equations.

    The arguments are attributes. Each may be a tensor or an `nn.Parameter`, and `learn` makes those of the
    oscillator, up to `jump_s`, parameters that stay in range.
    For other dynamics, override `phase_moves` or `rate_moves`.

    Args:
        jitter_cycles: The standard deviation of one beat's length about the rate.
        wander: How far the rate moves in a calm second, as a fraction.
        surges: The share of steps in which it moves eight times as far.
        fades: The share of steps in which the pulse does not show at all.
        edge_per_s: The log odds against a rate at the edge of the band, for each second that it lasts.
        jumps: The share of steps in which the phase jumps, as at an early beat or when frames are lost.
        jump_s: The mean size of a jump. It is as likely to go back as forward.
        upsets: The probability that a regular interval is followed by one that keeps to no rate. At zero,
            beats are never counted one by one.
        free_spread: The standard deviation of such an interval's logarithm.
    """

    HYPERPARAMETERS = tuple(_RANGES)
    SHARES = ("surges", "fades", "jumps")

    def __init__(
        self,
        jitter_cycles: Tensor | float = 0.055,
        wander: Tensor | float = 0.014,
        surges: Tensor | float = 0.04,
        fades: Tensor | float = 0.05,
        edge_per_s: Tensor | float = 0.6,
        jumps: Tensor | float = 0.06,
        jump_s: Tensor | float = 0.12,
        upsets: Tensor | float = 0.01,
        free_spread: Tensor | float = 0.33,
    ) -> None:
        super().__init__()
        self.jitter_cycles, self.wander, self.surges, self.fades = jitter_cycles, wander, surges, fades
        self.edge_per_s, self.jumps, self.jump_s = edge_per_s, jumps, jump_s
        self.upsets, self.free_spread = upsets, free_spread
        self.check()

    def check(self) -> None:
        """Raise unless every number is in its range."""
        for name, limits in (_RANGES | _BEAT_RANGES).items():
            value = getattr(self, name)
            check_range(name, None if isinstance(value, Tensor) else value, *limits)

    def values(self) -> dict[str, Scalar]:
        """Each hyperparameter, by name."""
        return {name: getattr(self, name) for name in self.HYPERPARAMETERS}

    def phase_moves(self, rate_hz: Tensor, step_s: float) -> tuple[Tensor, Tensor]:
        """From one phase to another: the probability, and the cycles gained. Both `(rate, from, to)`."""
        phase, due_cycles = phase_grid(rate_hz), (rate_hz * step_s)[:, None, None]
        early_cycles = (phase - phase[:, None] - due_cycles + 0.5) % 1 - 0.5
        early_cycles = torch.stack([early_cycles - 1, early_cycles, early_cycles + 1])  # the ways round
        usual = (-early_cycles.square() / (2 * self.jitter_cycles**2 * due_cycles)).exp() + _LEAST_MOVE
        jumping = (-early_cycles.abs() / (self.jump_s * rate_hz[:, None, None])).exp()
        usual, jumping = (x / x.sum((0, -1), keepdim=True) for x in (usual, jumping))
        ways = usual + self.jumps * (jumping - usual)
        return ways.sum(0), due_cycles + (ways * early_cycles).sum(0) / ways.sum(0)

    def rate_moves(self, rate_hz: Tensor, step_s: float) -> Tensor:
        """The probability of going from one rate to another in a step, `(from, to)`."""
        identity = torch.ones_like(rate_hz).diag_embed()
        laplacian = identity.diff(dim=0).mT @ identity.diff(dim=0)
        spacing = (rate_hz[1] / rate_hz[0]).log()
        diffusion = (self.wander / spacing).square() * step_s / 2
        # An implicit step of diffusion has the right variance even when that is finer than the grid.
        calm, surging = (
            torch.linalg.inv_ex(identity + factor * diffusion * laplacian).inverse
            for factor in (1, _SURGE_VARIANCE)
        )
        return (calm + self.surges * (surging - calm)).clamp(min=0) + _LEAP

    def rarity_per_s(self, rate_hz: Tensor, band_bpm: tuple[float, float]) -> Tensor:
        """The log odds against each rate, `(rate,)`: flat in the middle of the band, and rising at its edges.

        There, noise is least like its fitted spectrum.
        """
        low, high = map(math.log, widened(band_bpm))
        from_middle = (2 * (60 * rate_hz).log() - low - high) / (high - low)  # -1 and 1 at the edges
        return self.edge_per_s * from_middle**4

    def extra_repr(self) -> str:
        return ", ".join(f"{name}={x:g}" for name, x in vars(self).items() if name in _RANGES | _BEAT_RANGES)
