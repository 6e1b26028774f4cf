"""What the traces say about the rhythm that was found in them: is it there, and is it blood's?

A method can fit a plausible waveform to pure noise, so no waveform is used here. The posterior comes from a
combination whose weights were not fitted to the moments that they weigh.
"""

import torch
from torch import Tensor

from rppg_torch._batch import Batch
from rppg_torch.dsp.demodulation import mean_where, phasor, squared
from rppg_torch.dsp.windows import in_steps, sum_nearby
from rppg_torch.model.joint.inference import Inference
from rppg_torch.model.observation.colours import ROUNDING, observe, sum_within_band
from rppg_torch.model.posterior import Posterior
from rppg_torch.signals import Signals, green_of, shares
from rppg_torch.vitals.lock_in import LockIn
from rppg_torch.vitals.readers.phase import Count

# What a witness shows as a share of the skin's green, and how far that varies: for a pulse, and for a lamp.
_COLOUR = (0.44, 0.2), (0.0, 0.05)  # green less the mean of red and blue, which `BLOOD_COLOUR` makes 0.44
_OFF_SKIN = (0.0, 0.15), (1.0, 0.25)
_RARE_SNR = 5.0  # the threshold for a rhythm below the band, which noise passes in exp(-5) of windows
# These only set the scale of a measure, whose weight is then fitted.
_FAINT, _LARGE, _SWAY = 0.3, 10.0, 1e-3  # thousandths of green, twice, and face widths
_CODEC_MOST = 2.5  # thousandths. Of the simulated rhythms of codecs, none like blood was above 2.2
_STRONG_LOG_ODDS, _STRONG_SNR = 10.0, 30.0
_TINY = 1e-12


def gather_evidence(
    batch: Batch, inference: Inference, count: Count, band_bpm: tuple[float, float]
) -> dict[str, Tensor]:
    """Named measures, `(batch, window)`. One whose witness is lacking is zero. See `docs/vitals.md`."""
    posterior, observation, weight = inference.posterior, inference.observation, batch.signals.weight
    changes, lock, precision = observation.values.diff(), LockIn(posterior), inference.noise.root.square()
    variance = mean_where(changes.square().mean(2) * precision, observation.visible)
    quiet = precision * _liveliness(variance, observation.visible)
    skin, greens = shares(weight[..., None] * quiet, 1), green_of(changes)[:, :, 0]
    pooled = torch.einsum("brt,brct->bct", skin, changes)
    green = green_of(pooled)[:, 0]
    size = lock.power(green)[0] + _TINY

    # Is there a rhythm?
    log_odds = sum_nearby(posterior.log_odds, round(60 / posterior.step_s))
    unproven = 1 / (1 + log_odds.clamp(min=0) / _STRONG_LOG_ODDS)
    white = posterior.white * (posterior.precision + 1e-3).rsqrt()
    (power, chance), (lower, lower_chance) = lock.power(white), lock.power(white, 0.5)
    steps = {
        "fundamental": (power / chance).log1p(),
        "below_band": lower / (_RARE_SNR * lower_chance) * (60 * posterior.rate_hz < 2 * band_bpm[0]),
        "hump": (chance / lock.white_chance).log().clamp(min=0) / (1 + power / chance / _STRONG_SNR),
        "rivals": (posterior.rivals.sum(-1) * 1e3).log1p(),
        "faint": unproven * (_FAINT / (lock.amplitude(size) + _FAINT / 5)).square().log1p(),
        "interference": (mean_where(green.square(), posterior.precision) / size).log1p(),
    }

    # Is it the light's?
    chroma = green - (pooled[:, 0] + pooled[:, -1]) / 2
    is_colour = chroma.square().sum(-1, keepdim=True) > 1e-6 * green.square().sum(-1, keepdim=True)
    moves = batch.motion.diff() * (batch.signals.seen[:, 1:] & batch.signals.seen[:, :-1])[:, None]
    is_face = (moves != 0).flatten(1).any(-1, keepdim=True)
    rim, has_rim = _rim(greens, weight, quiet, skin, observation.seen)
    for name, expected, part, is_there in (
        ("colour", _COLOUR, chroma, is_colour),
        # A rectangle that the user chose may be all skin, so its rim is asked only if its colour cannot be.
        ("rim", _OFF_SKIN, rim, has_rim & (is_face | ~is_colour)),
        ("room", _OFF_SKIN, *_room(batch, inference, band_bpm)),
    ):
        for source, (share, spread) in zip(("pulse", "lamp"), expected, strict=True):
            misfit, chance = lock.power(part - share * green)
            steps[f"{name}_unlike_{source}"] = (misfit / (chance + spread**2 * size)).log1p() * is_there
    steps["in_room"] = unproven * steps["room_unlike_pulse"]  # a weak rhythm that shows there is no pulse
    steps["grey_room"] = ~is_colour * steps["room_unlike_pulse"]  # with no colour to ask, it counts for more
    # Noise that passed the combination has the colour of blood too, so that counts once a rhythm is shown.
    steps["blood"] = steps["colour_unlike_lamp"] * (log_odds / _STRONG_LOG_ODDS).tanh().clamp(min=0)
    steps["large"] = (lock.amplitude(size) / _LARGE).square().log1p()

    # Is it the head's, or the codec's?
    head = sum_within_band(moves, batch.signals.fps, band_bpm).diff()
    sway, half = (torch.sub(*lock.power(head, order), alpha=4).clamp(min=0).sum(1) for order in (1, 0.5))
    steps["sway"] = (lock.amplitude(sway + half) / _SWAY).square().log1p()
    apart = torch.sub(*lock.power(greens - green[:, None]), alpha=2) * shares(skin.sum(-1, keepdim=True), 1)
    steps["disagreement"] = (apart.sum(1).clamp(min=0) / size).log1p()
    locked = torch.maximum(_key_lock(batch, inference, lock), _comb_lock(inference, lock))
    steps["codec"] = locked.square() / (1 + (lock.amplitude(size) / _CODEC_MOST) ** 4)

    evidence = dict(zip(steps, count.mean(torch.stack(list(steps.values()), 1)).unbind(1), strict=True))
    return evidence | _in_window(posterior, count)


def _in_window(posterior: Posterior, count: Count) -> dict[str, Tensor]:
    """Does the rhythm go on in this very window, as it does in the minute around it?"""
    usual = sum_nearby(posterior.log_odds, round(30 / posterior.step_s)) * posterior.step_s / 60
    own, usual = (count.total(x) / _STRONG_LOG_ODDS for x in (posterior.log_odds, usual))
    trust = count.mean(in_steps(posterior.precision, round(posterior.step_s * posterior.fps)).mean(-1))
    fall = (2 * usual).asinh() - (2 * own).asinh()
    return {"odds": own.tanh(), "fall": fall.clamp(min=0), "burst": -(trust + 0.01).log().clamp(max=0)}


def _liveliness(variance: Tensor, visible: Tensor) -> Tensor:
    """Weights for `(batch, row, 1)` variances: less for noisy rows, and none for one that never changes."""
    is_alive = (variance > ROUNDING) * visible.amax(-1, keepdim=True)
    typical = mean_where((variance + ROUNDING).log().mT, is_alive.mT).exp()
    return is_alive * variance / (variance + typical / 4).square()


def _rim(greens: Tensor, weight: Tensor, quiet: Tensor, skin: Tensor, seen: Tensor) -> tuple[Tensor, Tensor]:
    """The changes of the regions with least skin, less what their skin explains; and if there are any."""
    weight = (weight / weight.amax(-1, keepdim=True).clamp(min=_TINY))[..., None]
    rim = shares(((1 - weight) ** 8 + 1e-6) * quiet, 1)
    leak = torch.div(*(mean_where((x * weight).sum(1), seen) + _TINY for x in (rim, skin)))
    return ((rim - leak[..., None] * skin) * greens).sum(1) / (1 - leak).clamp(min=0.2), leak < 0.8


def _room(batch: Batch, inference: Inference, band_bpm: tuple[float, float]) -> tuple[Tensor, Tensor]:
    """The changes of the rest of the picture, and whether it has any. What never changes is no witness."""
    seen, patches = batch.signals.seen[:, None], batch.surroundings.clamp(min=0).log1p()
    both_seen = seen[..., 1:] & seen[..., :-1]
    changes = 1e3 * patches.diff() * both_seen
    is_changing = mean_where((changes != 0).to(changes.dtype), both_seen) > 0.1
    weight = shares(_liveliness(mean_where(changes.square(), both_seen), is_changing.to(changes.dtype)), 1)
    light = Signals.of((weight * patches).sum(1).expm1()[:, None, None], batch.signals.fps, valid=seen)
    values = observe(light, band_bpm, inference.observation.comb_period).values
    return values[:, 0, 0].diff(), weight.sum(1) > 0


def _key_lock(batch: Batch, inference: Inference, lock: LockIn) -> Tensor:
    """Near one if the key frames all fall on one phase of the rhythm, less what few of them do by chance."""
    posterior, marks = inference.posterior, batch.key_frames[:, 1:]
    turns = posterior.sampled(batch.signals.fps, marks.shape[-1], first=0.5)[0]
    rows = torch.stack([marks * phasor(turns), marks + 0j])
    total, n = lock.context_sum(in_steps(rows, round(posterior.step_s * batch.signals.fps)).sum(-1))
    return ((squared(total) - n.real) / (n.real * (n.real - 1) + 6)).clamp(min=0)


def _comb_lock(inference: Inference, lock: LockIn) -> Tensor:
    """Near one if the phase keeps step with the codec's pattern. What is left of that has either sign."""
    observation, posterior = inference.observation, inference.posterior
    period = observation.comb_period[:, None]
    comb_hz = observation.fps * observation.factor / period.clamp(min=1).to(observation.seen.dtype)
    gained = posterior.advance - (posterior.rate_hz / comb_hz).round() * comb_hz * posterior.step_s
    total = lock.context_sum(phasor(2 * gained.cumsum(-1)) * posterior.seen)
    return total.abs() / (lock.context_sum(posterior.seen) + 1) * (period > 0)
