"""What the traces say about the rhythm that was found in them: is it there, and is it blood's?

A method can fit a plausible waveform to pure noise, so no waveform is used here. The posterior comes from a
combination whose weights were not fitted to the moments that they weigh. Each measure grows from zero, most
as the logarithm of a ratio of powers, and the calibration gives it its weight.
"""

import math
from dataclasses import dataclass
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import pad

from rppg_torch.dsp.filters import blur
from rppg_torch.dsp.ragged import Ragged, Spans
from rppg_torch.dsp.spectra import periodogram
from rppg_torch.dsp.tensors import mean_where, phasor, squared
from rppg_torch.dsp.windows import in_steps, sum_in_steps, sum_nearby
from rppg_torch.model.colour import chroma_kept, is_transmitted, skin_level, with_chroma
from rppg_torch.model.count import Count
from rppg_torch.model.inference import Inference
from rppg_torch.model.observation import liveliness
from rppg_torch.model.posterior import Posterior
from rppg_torch.signals import Signals, green_of, shares

_CONTEXT_S = 15.0  # on each side
_BEAT_S = 0.5  # a blur that leaves little of the other harmonics
_STEADY_S = 3.0  # a Gaussian's standard deviation. It parts two rates that are 7 bpm apart by 20 dB
_NEARBY_BPM, _DEEPEST_DIP = 18.0, 30.0  # how far another rhythm is sought; a ratio of powers
_SCATTER_STEPS = 3  # longer than a beat, so that the scatter of such sums is that of the noise at its rate
_TINY = 1e-12


class LockIn:
    """A lock-in amplifier: it measures any signal at the phase of a posterior, with its standard error.

    It goes from `(batch, ..., change)` on the posterior's clock to `(batch, ..., step)`, for the 30 s around.
    """

    def __init__(self, posterior: Posterior) -> None:
        self._posterior, self._hop = posterior, posterior.grid.hop
        self._turns = posterior.sampled(posterior.fps, posterior.white.shape[-1], first=0.5)[0]
        self._trust = sum_in_steps(posterior.precision, self._hop)
        self._total = self.context_sum(self._trust) + _TINY
        self.white_chance = 4 / self._total  # what chance gives `power` in white noise of unit variance

    def context_sum(self, steps: Tensor) -> Tensor:
        reach = round(_CONTEXT_S / self._posterior.step_s)  # steps are few, so one plain sum is the fastest
        return pad(steps, (reach, reach)).unfold(-1, 2 * reach + 1, 1).sum(-1)

    def context_mean(self, steps: Tensor) -> Tensor:
        """That of the steps that were seen."""
        seen = self._posterior.seen
        return self.context_sum(steps * seen) / (self.context_sum(seen) + _TINY)

    def power(self, x: Tensor, order: float = 1.0) -> tuple[Tensor, Tensor]:
        """The squared amplitude at `order` times the rate, and the part of it that chance would give."""
        carrier = 2 * self._posterior.precision * phasor(-order * self._turns)
        shape = len(x), *[1] * (x.ndim - 2), -1
        carrier, trust, total = (y.view(shape) for y in (carrier, self._trust, self._total))
        swings = sum_in_steps(x * carrier, self._hop)
        mean = self.context_sum(swings) / total
        swings, trust = (sum_nearby(steps, _SCATTER_STEPS // 2) for steps in (swings, trust))
        own, mixed, other = map(self.context_sum, (squared(swings), swings * trust, trust.square()))
        scatter = (own - 2 * (mixed * mean.conj()).real + squared(mean) * other).clamp(min=0)
        return squared(mean), scatter / (_SCATTER_STEPS * total.square() - other).clamp(min=1) + _TINY

    def mean_square(self, x: Tensor) -> Tensor:
        """That of `(batch, change)`, with each change weighted by the trust in it."""
        return self.context_sum(sum_in_steps(x.square() * self._posterior.precision, self._hop)) / self._total

    def off_peak(self, x: Tensor) -> Tensor:
        """The log of the most power at any steady rate nearby, over that at the posterior's own mean rate.

        A phase that may jump can follow the sum of two rhythms, at a rate between them where there is none.
        """
        posterior, steps_hz = self._posterior, 1 / self._posterior.step_s
        cycles = (posterior.advance + posterior.slip) * posterior.seen
        total, n_seen = blur(torch.stack([cycles, posterior.seen]), steps_hz, _STEADY_S)
        per_change = (total / (n_seen + 1e-6) / self._hop).repeat_interleave(self._hop, -1)[:, : x.shape[-1]]
        swings = sum_in_steps(x * posterior.precision * phasor(-per_change.cumsum(-1)), self._hop)
        offset_hz = (
            torch.linspace(-_NEARBY_BPM, _NEARBY_BPM, 13, dtype=x.dtype, device=x.device)[:, None] / 60
        )
        time_s = torch.arange(swings.shape[-1], dtype=x.dtype, device=x.device) * posterior.step_s
        shifted = swings[:, None] * phasor(-offset_hz * time_s)
        power = blur(torch.stack([shifted.real, shifted.imag]), steps_hz, _STEADY_S).square().sum(0)
        peak, own = power.amax(1), power[:, len(offset_hz) // 2]
        return ((peak + _TINY) / (own + peak / _DEEPEST_DIP + _TINY)).log().clamp(min=0)

    def beating(self, x: Tensor) -> Tensor:
        """How far the rhythm's amplitude swings within seconds, beyond the noise, as a share of its power.

        Two rhythms that lie close together beat against each other. If they are equal, this is about 0.2.
        """
        posterior, reach = self._posterior, round(_STEADY_S / self._posterior.step_s)
        swings = sum_in_steps((x * phasor(-self._turns)).real, self._hop)
        own, n_seen = blur(torch.stack([swings, posterior.seen]), 1 / posterior.step_s, _BEAT_S)
        usual = sum_nearby(own, reach) / (sum_nearby(n_seen, reach) + _TINY) * n_seen
        swing, power = (self.context_sum(posterior.seen * y.square()) for y in (own - usual, usual))
        passed_hz = 1 / (2 * math.sqrt(math.pi) * _BEAT_S)  # the bandwidth of the noise that the blur passes
        return (swing / (power + 1e-20) - passed_hz / posterior.snr_hz).clamp(min=0)

    def energy(self, x: Tensor) -> Tensor:
        """The sum of squares of `(batch, change)`, whatever its rate."""
        return self.context_sum(sum_in_steps(x.square(), self._hop))

    def amplitude(self, power: Tensor) -> Tensor:
        """That of the signal whose changes have this `power`."""
        return power.sqrt() * self._posterior.fps / (2 * math.pi * self._posterior.rate_hz)


# --- The evidence -------------------------------------------------------------------------------------------

Measures = dict[str, Tensor]

# What a signal shows as a share of the skin's green, and how far that varies: for a pulse, and for a lamp.
_Shares = dict[str, tuple[list[Any], float]]
_COLOUR: _Shares = {"pulse": ([0.44], 0.2), "lamp": ([0.0], 0.05)}  # green less the mean of red and blue
_OFF_SKIN: _Shares = {"pulse": ([0.0], 0.15), "lamp": ([1.0], 0.25)}
_DEAD_GREEN = 0.01  # of red. With less, the recording is judged as a grey one, by its red
_MOST_SHOWN = 2.0  # times what green shows
_RARE_SNR = 5.0  # the threshold for a rhythm below the band, which noise passes in exp(-5) of windows
# These only set the scale of a measure, whose weight is then fitted.
_FAINT, _LARGE, _SWAY = 0.3, 10.0, 1e-3  # thousandths of green, twice, and face widths
_CODEC_MOST = 2.5  # thousandths. Of the simulated rhythms of codecs, none like blood was above 2.2
_STRONG_LOG_ODDS, _STRONG_SNR = 10.0, 30.0
_PLAIN_FUNDAMENTAL = 3.3  # of log(1 + SNR)
_STEADY = 0.007  # the spread of the rate over half a minute, as a share of it
_EDGE_HARMONICS, _EDGE_MARGIN = 8, 2.0  # that make up the mean cycle; standard errors that chance may add
_STEEPEST = 2.0  # times a sinusoid's slope, more than which says nothing more
_PLAIN_BEATING = 0.05  # a quarter of what two equal rhythms give
_RIM_SHARPNESS = 8  # a region that is a tenth skin has under half of the say of one with none
_MOST_LEAK = 0.8  # a rim that shows more of the skin's pulse is no rim


@dataclass(frozen=True, eq=False)
class _Skin:
    """The skin's plain mean, which no weight was fitted to, and the rhythm in it.

    Attributes:
        lock: Measures any signal at the rhythm's phase.
        quiet: `(batch, region, change)`, the trust in each region, whether or not it is skin.
        share: Likewise, its share of the mean.
        greens: Likewise, the changes of its green.
        colour: `(batch, channel, change)`, the changes of the mean.
        green: `(batch, change)`, those of its green.
        power: `(batch, step)`, the rhythm's in `green`.
        log_odds: `(batch, step)`, for a pulse in the two minutes around.
        green_to_red: `(batch, 1)`, the ratio of those channels' levels.
        is_transmitted: `(batch, 1)`, from 0 to 1, whether the light has passed through a fingertip.
        chroma: Like `green`: that, less the mean of red and blue. It is zero under a white lamp.
    """

    lock: LockIn
    quiet: Tensor
    share: Tensor
    greens: Tensor
    colour: Tensor
    green: Tensor
    power: Tensor
    log_odds: Tensor
    green_to_red: Tensor
    is_transmitted: Tensor
    chroma: Tensor

    @classmethod
    def of(cls, inference: Inference, signals: Signals) -> "_Skin":
        posterior, visible, weight = inference.posterior, inference.observation.visible, signals.weight
        level = skin_level(signals)
        green_to_red = green_of(level[..., None])[:, 0] / level[:, :1]
        changes, precision = inference.observation.values.diff(), inference.weights.noise.root.square()
        changes = torch.where(green_to_red[..., None, None] < _DEAD_GREEN, changes[:, :, :1], changes)
        variance = mean_where(changes.square().mean(2) * precision, visible)
        quiet = precision * liveliness(variance, visible)
        share, lock = shares(weight[..., None] * quiet, 1), LockIn(posterior)
        colour = torch.einsum("brt,brct->bct", share, changes)
        green = green_of(colour)[:, 0]
        log_odds = sum_nearby(posterior.log_odds, round(60 / posterior.step_s))
        return cls(
            lock,
            quiet,
            share,
            green_of(changes)[:, :, 0],
            colour,
            green,
            lock.power(green)[0] + _TINY,
            log_odds,
            green_to_red,
            is_transmitted(level),
            torch.where(green_to_red < _DEAD_GREEN, 0.0, _chroma(colour, signals)),
        )

    @property
    def amplitude(self) -> Tensor:
        """The rhythm's, in thousandths of green."""
        return self.lock.amplitude(self.power)

    @property
    def unproven(self) -> Tensor:
        """From one, while nothing speaks for a rhythm, to zero."""
        return 1 / (1 + self.log_odds.clamp(min=0) / _STRONG_LOG_ODDS)


def _chroma(changes: Tensor, signals: Signals) -> Tensor:
    """The model's logarithm is of one more than the level, so a dim channel shows less of a lamp."""
    weight = signals.weight[..., None] * signals.valid
    level = (signals.colour.clamp(min=0) @ weight[..., None]).sum((1, 3)) / (
        weight.sum((1, 2))[:, None] + _TINY
    )
    shown = (level / (1 + level))[..., None]
    of_a_lamp = green_of(changes) * (shown / (green_of(shown) + _TINY)).clamp(max=_MOST_SHOWN)
    apart = of_a_lamp - changes
    return (apart[:, 0] + apart[:, -1]) / 2


def gather_evidence(signals: Signals, inference: Inference, count: Count) -> Measures:
    """Named measures, `(batch, window)`. One that needs a signal which the recording lacks is zero."""
    skin = _Skin.of(inference, signals)
    steps = _of_rhythm(skin, inference.posterior) | _of_light(skin, inference, signals)
    steps |= _of_motion(skin, inference, steps["blood"].tanh()) | _of_codec(skin, inference, signals)
    # Other power in the skin's mean counts for less beside a rhythm that has the colour of blood.
    steps["interference"] = steps["interference"] / (1 + steps["blood"])
    evidence = dict(zip(steps, count.mean(torch.stack(list(steps.values()), 1)).unbind(1), strict=True))
    rate_bpm, (slowest_bpm, fastest_bpm) = count.rate_bpm, inference.assumptions.band_bpm
    at_edge = ~((rate_bpm > slowest_bpm) & (rate_bpm < fastest_bpm))
    return evidence | _in_window(inference.posterior, count) | {"at_edge": at_edge.to(rate_bpm.dtype)}


def _of_rhythm(skin: _Skin, posterior: Posterior) -> Measures:
    """Is there a rhythm?"""
    white = posterior.white * (posterior.precision + 1e-3).rsqrt()
    power, chance = skin.lock.power(white)
    snr = power / chance
    raised_noise = (chance / skin.lock.white_chance).log().clamp(min=0)  # as when a table was smoothed
    is_steady, single = _is_steady(skin.lock, posterior), posterior.single_beats
    is_paced = 1.0 if single is None else 1 - skin.lock.context_mean(single.share)
    off_peak, harmonic = skin.lock.off_peak(white), torch.zeros_like(snr)
    if posterior.prior.terms_per_s is not None:
        lower_power, lower_chance = skin.lock.power(
            posterior.interference * (posterior.precision + 1e-3).rsqrt(), 0.5
        )
        harmonic = lower_power / (_RARE_SNR * (lower_chance + skin.lock.white_chance))
    return {
        "harmonic_of_ruled_out": harmonic * is_steady,
        # A lamp or a codec may supply harmonics alone.
        "no_fundamental": (_PLAIN_FUNDAMENTAL - snr.log1p()).clamp(min=0) * (1 - skin.unproven),
        "below_band": below_band(skin.lock, white, posterior),
        "hump": raised_noise * is_steady / (1 + snr / _STRONG_SNR),
        "rivals": (posterior.rivals.sum(-1) * 1e3).log1p(),
        "faint": skin.unproven * (_FAINT / (skin.amplitude + _FAINT / 5)).square().log1p(),
        "interference": (skin.lock.mean_square(skin.green) / skin.power).log1p(),
        "off_peak": off_peak * is_steady,
        # A heart whose rate swings is off its peak too, but keeps its amplitude.
        "between": off_peak * is_paced * (skin.lock.beating(posterior.changes) / _PLAIN_BEATING).tanh(),
    }


def below_band(lock: LockIn, white: Tensor, posterior: Posterior) -> Tensor:
    """One or more if the rhythm is the harmonic of one below the band."""
    power, chance = lock.power(white, 0.5)
    half_is_below_band = 60 * posterior.rate_hz < 2 * posterior.prior.band_bpm[0]
    return power / (_RARE_SNR * chance) * half_is_below_band * _is_steady(lock, posterior)


def _is_steady(lock: LockIn, posterior: Posterior) -> Tensor | float:
    """Zero near single beats: they show their own rate, whatever their pattern, and are uneven by nature."""
    single = posterior.single_beats
    return 1.0 if single is None else 1 - lock.context_sum(single.share).clamp(max=1)


def _of_light(skin: _Skin, inference: Inference, signals: Signals) -> Measures:
    """Is it a lamp's? A lamp is nearly white, and shows off the skin as much as on it."""
    observation = inference.observation
    chroma = skin.chroma
    is_colour = chroma.square().sum(-1, keepdim=True) > 1e-6 * skin.green.square().sum(-1, keepdim=True)
    (_, has_head), (room, has_room) = (_changes_of(x, skin) for x in (observation.head, observation.room))
    rim, has_rim = _rim(skin, signals.weight, observation.seen)
    measures = {}
    for name, expected, signal, is_there in (
        ("colour", _colour_shares(signals), chroma, is_colour),
        # A rectangle that the user chose may be all skin, so its rim is asked only if its colour cannot be.
        ("rim", _OFF_SKIN, rim, has_rim & (has_head | ~is_colour) & (skin.green_to_red >= _DEAD_GREEN)),
        ("room", _OFF_SKIN, room[:, 0], has_room),
    ):
        for source, (possible, spread) in expected.items():
            misfit, chance = skin.lock.power(
                torch.stack([signal - share * skin.green for share in possible], 1)
            )
            unlike = (misfit / (chance + spread**2 * skin.power[:, None])).amin(1)
            measures[f"{name}_unlike_{source}"] = unlike.log1p() * is_there
    unlike_pulse, unlike_lamp = measures["colour_unlike_pulse"], measures["colour_unlike_lamp"]
    like_lamp, is_proven = (-unlike_lamp).exp(), 1 - skin.unproven
    steadiness = _steadiness(skin, inference.posterior)
    large = (skin.amplitude / _LARGE).square().log1p()
    # Through a fingertip, the pulse is large and of any colour but white. So its measures are its own.
    is_reflected = 1 - skin.is_transmitted
    return measures | {
        "colour_unlike_pulse": unlike_pulse * is_reflected,
        "grey_room": ~is_colour * measures["room_unlike_pulse"],  # with no colour to ask, it counts for more
        # Noise that passed the combination has the colour of blood too, so it counts once a rhythm shows.
        "blood": unlike_lamp * (skin.log_odds / _STRONG_LOG_ODDS).tanh().clamp(min=0) * is_reflected,
        "white": like_lamp * is_colour * is_proven,
        "switching": _switching(skin, inference.posterior, signals),
        # Red alone has no colour to ask, so only its steadiness tells a lamp from a fingertip.
        "large_and_white": large * like_lamp * torch.where(skin.green_to_red < _DEAD_GREEN, steadiness, 1.0),
        "steady_and_odd": steadiness * unlike_pulse * is_proven,
    }


def _switching(skin: _Skin, posterior: Posterior, signals: Signals) -> Tensor:
    """How much steeper than a sinusoid's both edges of the mean cycle are. A pulse falls slowly.

    Sharp edges lie above what the model's clock holds, so they are measured on the frames themselves.
    """
    is_valid = signals.valid[..., 1:] & signals.valid[..., :-1]
    share = shares(signals.weight[..., None] * is_valid, 1)
    changes = (share * green_of(signals.colour)[:, :, 0].clamp(min=0).log1p().diff()).sum(1)
    orders = torch.arange(1, _EDGE_HARMONICS + 1, dtype=changes.dtype, device=changes.device)[:, None]
    turns = posterior.sampled(signals.fps, changes.shape[-1], first=0.5)[0][:, None]
    swings = sum_in_steps(changes[:, None] * phasor(-orders * turns), round(posterior.step_s * signals.fps))
    swings = swings * (orders * posterior.rate_hz[:, None] < signals.fps / 2)
    harmonics, by_chance = skin.lock.context_sum(swings), skin.lock.context_sum(squared(swings))
    phases = torch.arange(4 * _EDGE_HARMONICS, dtype=changes.dtype, device=changes.device) / (
        4 * _EDGE_HARMONICS
    )
    slope = (harmonics.mT @ phasor(orders * phases)).real
    variance = by_chance.sum(1) / 2 + 1e-20
    gentler = torch.minimum(slope.amax(-1), -slope.amin(-1)) - _EDGE_MARGIN * variance.sqrt()
    steeper = gentler / (squared(harmonics[:, 0]) + variance).sqrt() - 1
    return steeper.clamp(0, _STEEPEST).square()


def _steadiness(skin: _Skin, posterior: Posterior) -> Tensor:
    """Near one where the rate keeps as steady as a machine's."""
    log_rate = posterior.advance.clamp(min=_TINY).log()
    mean, square = skin.lock.context_mean(log_rate), skin.lock.context_mean(log_rate.square())
    return 1 / (1 + (square - mean.square()).clamp(min=0) / _STEADY**2)


def _colour_shares(signals: Signals) -> _Shares:
    """`_COLOUR`, where a pulse may also have lost the chroma that the file's compression explains."""
    if signals.colour.shape[2] == 1:
        return _COLOUR
    red, green, blue = with_chroma(skin_level(signals), chroma_kept(signals)[:, None]).split(1, -1)
    [whole], spread = _COLOUR["pulse"]
    return _COLOUR | {"pulse": ([whole, (1 - (red + blue) / (2 * green + _TINY)).clamp(0, whole)], spread)}


def _of_motion(skin: _Skin, inference: Inference, is_like_blood: Tensor) -> Measures:
    """Is it the head's, or a regressor's?"""
    head, explained = _changes_of(inference.observation.head, skin)[0], inference.observation.explained
    # The head's power at the rate and at half of it, so far as it is beyond chance.
    sway = sum(_beyond_chance(skin.lock, head, order, margin=4).clamp(min=0).sum(1) for order in (1, 0.5))
    assert isinstance(sway, Tensor)
    apart = _beyond_chance(skin.lock, skin.greens - skin.green[:, None], 1, margin=2)
    apart = (apart * shares(skin.share.sum(-1, keepdim=True), 1)).sum(1).clamp(min=0)
    removed_power = removed_share = torch.zeros_like(skin.power)
    if explained is not None:
        removed = (skin.share * green_of(explained)[:, :, 0].diff()).sum(1)
        # What a strong lamp leaves behind may pass for a pulse at another rate, unless its colour is known.
        removed_power = _beyond_chance(skin.lock, removed, 1, margin=2 * is_like_blood).clamp(min=0)
        energy, energy_left = skin.lock.energy(removed), skin.lock.energy(skin.green)
        removed_share = energy / (energy + energy_left + _TINY)
    return {
        "sway": (skin.lock.amplitude(sway) / _SWAY).square().log1p(),
        "disagreement": (apart / skin.power).log1p(),
        "removed_share": removed_share,  # at any rate. It only names the cause where no pulse is left
        "explained": (removed_power / skin.power).log1p(),
    }


def _of_codec(skin: _Skin, inference: Inference, signals: Signals) -> Measures:
    """Is it the codec's? That keeps step with the key frames or the GOP pattern, and is small."""
    locked = torch.maximum(_key_lock(signals, inference, skin.lock), _comb_lock(inference, skin.lock))
    return {"codec": locked.square() / (1 + (skin.amplitude / _CODEC_MOST) ** 4)}


def _in_window(posterior: Posterior, count: Count) -> Measures:
    """Does the rhythm go on in this very window, as it does in the minute around it?"""
    usual = sum_nearby(posterior.log_odds, round(30 / posterior.step_s)) * posterior.step_s / 60
    own, usual = (count.total(x) / _STRONG_LOG_ODDS for x in (posterior.log_odds, usual))
    trust = count.mean(in_steps(posterior.precision, posterior.grid.hop).mean(-1))
    fall = (2 * usual).asinh() - (2 * own).asinh()
    # A window is no burst of noise if it shows a pulse, however much louder it is than the rest.
    burst = -(trust + 0.01).log().clamp(max=0) * (1 - own.tanh().clamp(min=0))
    return {"odds": own.tanh(), "fall": fall.clamp(min=0), "burst": burst}


def _changes_of(rows: Tensor | None, skin: _Skin) -> tuple[Tensor, Tensor]:
    """The changes of `(batch, row, time)`, or a row of zeros; and whether each item has any, `(batch, 1)`."""
    changes = torch.zeros_like(skin.green)[:, None] if rows is None else rows.diff()
    return changes, (changes != 0).flatten(1).any(-1, keepdim=True)


def _beyond_chance(lock: LockIn, x: Tensor, order: float, *, margin: Tensor | float) -> Tensor:
    power, chance = lock.power(x, order)
    return power - margin * chance


def _rim(skin: _Skin, weight: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The changes of the regions with least skin, less what their skin explains; and if there are any."""
    weight = (weight / weight.amax(-1, keepdim=True).clamp(min=_TINY))[..., None]
    is_off_skin = (1 - weight) ** _RIM_SHARPNESS + 1e-6  # never zero, so that there is always some rim
    rim_share = shares(is_off_skin * skin.quiet, 1)

    def skin_in(share: Tensor) -> Tensor:
        return mean_where((share * weight).sum(1), seen) + _TINY

    leak = skin_in(rim_share) / skin_in(skin.share)  # how much of the skin's own pulse the rim shows
    without_skin = ((rim_share - leak[..., None] * skin.share) * skin.greens).sum(1)
    return without_skin / (1 - leak.clamp(max=_MOST_LEAK)), leak < _MOST_LEAK


def _key_lock(signals: Signals, inference: Inference, lock: LockIn) -> Tensor:
    """Near one if the key frames all fall on one phase of the rhythm, less what few of them do by chance."""
    if signals.key_frames is None:
        return torch.zeros_like(inference.posterior.seen)
    posterior, marks = inference.posterior, signals.key_frames[:, 1:]
    turns = posterior.sampled(signals.fps, marks.shape[-1], first=0.5)[0]
    rows = torch.stack([marks * phasor(turns), marks + 0j])
    total, n = lock.context_sum(in_steps(rows, round(posterior.step_s * signals.fps)).sum(-1))
    return ((squared(total) - n.real) / (n.real * (n.real - 1) + 6)).clamp(min=0)


def _comb_lock(inference: Inference, lock: LockIn) -> Tensor:
    """Near one if the phase keeps step with the codec's pattern. What is left of that has either sign."""
    observation, posterior = inference.observation, inference.posterior
    period = observation.comb_period[:, :: observation.factor * posterior.grid.hop]
    comb_hz = observation.fps * observation.factor / period.clamp(min=1).to(observation.seen.dtype)
    gained = posterior.advance - (posterior.rate_hz / comb_hz).round() * comb_hz * posterior.step_s
    total = lock.context_sum(phasor(2 * gained.cumsum(-1)) * posterior.seen)
    return total.abs() / (lock.context_sum(posterior.seen) + 1) * (period > 0)


# --- What the picture shows of why a pulse might not -------------------------------------------------------

_DARK_LEVEL = 50.0  # of the brightest channel
_RESTLESS_SPEED = 0.15  # face widths a second
_ROUNDING_LEVELS = 1e-4
_STRONG_PEAK = 100.0  # times the band's median power. Noise in 10 s seldom reaches 15


class Signs(NamedTuple):
    """They choose the words for a withheld rate, and do not move its confidence. All are `(batch, window)`.

    Attributes:
        has_strong_rhythm: Whether a channel has a peak far above its noise, whatever the model made of it.
        is_frozen: Whether most of the time in which the face was not measured, the picture stood still.
    """

    is_constant: Tensor
    is_dark: Tensor
    is_restless: Tensor
    is_frozen: Tensor
    has_strong_rhythm: Tensor

    @classmethod
    def of(cls, signals: Signals, spans: Spans, band_bpm: tuple[float, float]) -> "Signs":
        seen, n_seen = signals.seen, spans.count(signals.seen)
        share = shares(signals.weight[..., None] * signals.valid, 1)
        colour = torch.stack([(channel * share).sum(1) for channel in signals.colour.unbind(2)])
        changes = colour.diff() * (seen[:, 1:] & seen[:, :-1])
        is_moving = torch.zeros_like(seen)
        is_frozen = torch.zeros_like(seen) if signals.frozen is None else signals.frozen
        if signals.motion is not None:
            is_moving = torch.hypot(*signals.motion[:, :2].diff().unbind(1)) * signals.fps > _RESTLESS_SPEED
        return cls(
            is_constant=spans.count(changes.abs().amax(0) > _ROUNDING_LEVELS) == 0,
            is_dark=2 * spans.count(seen & (colour.amax(0) < _DARK_LEVEL)) > n_seen,
            is_restless=2 * spans.count(is_moving) > n_seen,
            is_frozen=2 * spans.count(is_frozen) > spans.count(~seen),
            has_strong_rhythm=_has_strong_rhythm(changes, spans, signals.fps, band_bpm),
        )


def _has_strong_rhythm(changes: Tensor, spans: Spans, fps: float, band_bpm: tuple[float, float]) -> Tensor:
    """From `(channel, batch, time)` changes of colour."""
    whole = Ragged(changes, np.full_like(spans.length, changes.shape[-1]), np.full_like(spans.length_s, fps))
    windows = whole.cut(spans.first, spans.length)
    spectrum = periodogram(windows.values, fps, taper="hann", n_samples=windows.n_samples)
    power = spectrum.power[..., spectrum.bins(band_bpm[0] / 60, band_bpm[1] / 60)]
    return (power.amax(-1) > _STRONG_PEAK * power.median(-1).values + _ROUNDING_LEVELS**2).any(0)
