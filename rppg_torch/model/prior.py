"""What is believed before any data: a Markov chain over the phase and the rate, and terms on the rate."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.checks import check_range
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.dsp.windows import in_steps
from rppg_torch.errors import UsageError
from rppg_torch.model.cost import State, Term
from rppg_torch.model.forward_backward import forward
from rppg_torch.model.tunable import Scalar, Tunable
from rppg_torch.signals import BAND_BPM

# --- The steps, rates and phases that the chain runs on -----------------------------------------------------

_RATE_SPACING = 0.04  # in log rate. In a step, neighbouring rates drift apart by less than the jitter
_STEP_S = 0.4  # the rate is constant within a step
_N_PHASES = 24  # one is about as wide as a step's jitter at the slowest rate


@dataclass(frozen=True, eq=False)
class Grid:
    """The steps and rates of one batch.

    Attributes:
        rate_hz: `(rate,)`, evenly spaced in their logarithm.
        n_steps: The number of steps.
        hop: Samples to a step.
        fps: Samples a second.
        stretch: For each item, its true frame rate over the one that the batch is taken to have. A rate here
            times this is a true one.
    """

    rate_hz: Tensor
    n_steps: int
    hop: int
    fps: float
    stretch: tuple[float, ...]

    @classmethod
    def of(
        cls, like: Tensor, fps: float, band_bpm: tuple[float, float], stretch: tuple[float, ...] | None = None
    ) -> "Grid":
        """The grid for a `(batch, time)` signal."""
        low, high = (math.log(bpm / 60) for bpm in band_bpm)
        n_rates, hop = max(2, 1 + round((high - low) / _RATE_SPACING)), max(1, round(_STEP_S * fps))
        rate_hz = torch.linspace(low, high, n_rates, dtype=like.dtype, device=like.device).exp()
        return cls(rate_hz, math.ceil(like.shape[-1] / hop), hop, fps, stretch or (1.0,) * len(like))

    @property
    def step_s(self) -> float:
        return self.hop / self.fps

    @property
    def time_s(self) -> Tensor:
        """`(step,)`, the middle of each step."""
        index = torch.arange(self.n_steps, dtype=self.rate_hz.dtype, device=self.rate_hz.device)
        return (index + 0.5) * self.step_s

    @property
    def true_step_s(self) -> np.ndarray:
        """`(batch, 1)`, the time of a step at each item's true frame rate."""
        return self.step_s / np.array(self.stretch)[:, None]

    def faster(self, factor: float) -> "Grid":
        """The same samples, taken to come `factor` times as fast."""
        stretch = tuple(one / factor for one in self.stretch)
        return replace(self, rate_hz=self.rate_hz * factor, fps=self.fps * factor, stretch=stretch)

    def integrate(self, per_s: Callable[[Tensor, Tensor], Tensor]) -> Tensor:
        """What `per_s(rate_bpm, time_s)` comes to in each step, `(batch, step, rate)`.

        It is given true rates and times, so it is called once for each true frame rate in the batch.
        """
        device = self.rate_hz.device
        total = self.rate_hz.new_zeros(len(self.stretch), self.n_steps, len(self.rate_hz))
        for stretch in dict.fromkeys(self.stretch):
            value = per_s(60 * stretch * self.rate_hz, self.time_s[:, None] / stretch) * (
                self.step_s / stretch
            )
            is_its_rate = to_tensor(np.equal(self.stretch, stretch), device)
            total = torch.where(is_its_rate[:, None, None], value.to(total.dtype), total)
        return total


def widened(band_bpm: tuple[float, float]) -> tuple[float, float]:
    """At least the default band. In a narrow one there may be nothing but the pulse to measure noise by."""
    return min(band_bpm[0], BAND_BPM[0]), max(band_bpm[1], BAND_BPM[1])


def phase_grid(like: Tensor) -> Tensor:
    """The phases of the chain, in cycles."""
    return torch.arange(_N_PHASES, dtype=like.dtype, device=like.device) / _N_PHASES


# --- How the phase and the rate move ------------------------------------------------------------------------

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


# --- A user's prior on the rate -----------------------------------------------------------------------------

_MOST_PER_S = 1e9  # stands for an infinite cost, which a weight of zero would turn into NaN


class RateTerm(Term):
    """A cost for each heart rate at each moment. A subclass implements `value_at`.

    The posterior takes it exactly and over the whole band, so it can choose a distant, weaker rhythm. It need
    not be smooth, and an infinite cost rules a rate out. Only differences between rates count. The waveform
    follows the posterior, so the descent does not apply the term a second time.
    """

    def value_at(self, rate_bpm: Tensor, time_s: Tensor) -> Tensor:
        """The cost in nats a second, before the weight.

        Args:
            rate_bpm: `(rate,)`.
            time_s: `(step, 1)`, from the first sample that is fitted.

        Returns:
            A tensor that broadcasts to `(batch, step, rate)`.
        """
        raise NotImplementedError

    def value(self, state: State) -> Tensor:
        """The mean of the cost under the posterior, summed over the time that has data."""
        posterior = getattr(state, "posterior", None)
        if posterior is None:
            raise UsageError(f"{type(self).__name__} is a RateTerm, which only a JointModel can take.")
        by_step = (posterior.probability * self._value_on(posterior.grid)).sum(-1)
        return (by_step * posterior.seen).sum(-1)

    def _value_on(self, grid: Grid) -> Tensor:
        """The cost of each step before the weight, `(batch, step, rate)`."""
        shape = len(grid.stretch), grid.n_steps, len(grid.rate_hz)

        def checked(rate_bpm: Tensor, time_s: Tensor) -> Tensor:
            value, name = self.value_at(rate_bpm, time_s), f"{type(self).__name__}.value_at"
            try:
                value = torch.broadcast_to(value, shape)
            except (RuntimeError, TypeError):
                found = tuple(value.shape) if isinstance(value, Tensor) else type(value).__name__
                raise UsageError(
                    f"{name} must return a tensor that broadcasts to (batch, step, rate), here {shape}; "
                    f"it returned {found}."
                ) from None
            value = value.to(rate_bpm.dtype)
            if not value.is_meta and value.isnan().any():
                raise UsageError(f"{name} returned NaN. It needs a cost for every rate of the band.")
            if not value.is_meta and (value == torch.inf).all(-1).any():
                raise UsageError(f"{name} rules out every rate that is searched. Those lie 4 % apart.")
            return value.clamp(-_MOST_PER_S, _MOST_PER_S)

        return grid.integrate(checked)


# --- Both, as tables on the grid ----------------------------------------------------------------------------

_MOST_COST = 30.0  # nats in a step. It outweighs any data, and keeps the chain's products within float32


@dataclass(frozen=True, eq=False)
class Prior:
    """The prior of one batch. It is made once, and serves each signal that is inferred from that batch.

    Attributes:
        grid: Its steps and rates.
        band_bpm: The rates that are searched.
        seen: `(batch, step)`, the share of each step that has data. Costs count in that proportion.
        phase_moves: `(rate, from, to)`, the probability of each move of the phase in a step.
        cycles_gained: Likewise, what each move gains.
        rate_moves: `(from, to)`, the probability of each move of the rate.
        fades: The share of steps in which the pulse does not show.
        cost: `(batch, step, rate)`, the log odds against each rate.
        rarity_per_s: `(rate,)`, the heart's own part of it, for a second with data.
        terms_per_s: Like `cost`: the terms' part of it, for a second with data; `None` with no terms.
    """

    grid: Grid
    band_bpm: tuple[float, float]
    seen: Tensor
    phase_moves: Tensor
    cycles_gained: Tensor
    rate_moves: Tensor
    fades: Scalar
    cost: Tensor
    rarity_per_s: Tensor
    terms_per_s: Tensor | None

    @classmethod
    def of(
        cls,
        seen: Tensor,
        fps: float,
        band_bpm: tuple[float, float],
        heart: Heart,
        terms: Sequence[RateTerm] = (),
        stretch: tuple[float, ...] | None = None,
    ) -> "Prior":
        """For signals of which the share `seen`, `(batch, time)`, has data. `stretch` is that of `Grid`."""
        grid = Grid.of(seen, fps, band_bpm, stretch)
        rate_hz, step_s, seen = grid.rate_hz, grid.step_s, in_steps(seen, grid.hop).mean(-1)
        per_s = rarity_per_s = heart.rarity_per_s(rate_hz, band_bpm)
        terms_per_s = None
        if terms:
            by_step = torch.stack([term.weight * term._value_on(grid) for term in terms]).sum(0)
            terms_per_s = (by_step - by_step.amin(-1, keepdim=True)).clamp(max=_MOST_COST) / step_s
            per_s = per_s + terms_per_s
        cost = per_s * step_s * seen[..., None]
        moves = *heart.phase_moves(rate_hz, step_s), heart.rate_moves(rate_hz, step_s)
        return cls(grid, band_bpm, seen, *moves, heart.fades, cost, rarity_per_s, terms_per_s)

    def log_total(self) -> Tensor:
        """`(batch,)`: the log of the sum over all paths, which the costs bring below zero."""
        one_phase = self.rate_moves.new_ones(len(self.rate_moves), 1, 1)
        return forward((-self.cost).exp()[..., None], one_phase, self.rate_moves, keep=False)[1].log().sum(-1)
