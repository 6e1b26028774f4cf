"""What the traces themselves say about a claimed pulse.

A method can fit a plausible waveform to pure noise, so its waveform is no evidence. Only its phase is used
here. The regions are pooled with weights that know nothing of that phase, and are then asked whether they
oscillate with it as skin with a pulse would.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor
from torch.nn.functional import avg_pool1d, pad

from rppg_torch.model.joint.model import blind_combination
from rppg_torch.model.joint.observation import ROUNDING, Observation, observe
from rppg_torch.signals import Signals, green_of, shares
from rppg_torch.traces import Traces
from rppg_torch.vitals.phase import PulsePhase
from rppg_torch.vitals.probe import Measured, Probe

_NOT_SKIN = 0.3  # a region with less weight is a witness of the light alone
_MOST_LEAK = 0.8  # a rim with more skin than this says nothing of the light
_FEWEST_REGIONS = 12  # among fewer, signs agree by chance
_LEAST_CHANGING = 0.1  # of its frames
_FEWEST_KEY_FRAMES = 5
_COMB_WIDTH_BPM = 8.0
_GREY_LEVELS = 0.5


@dataclass(frozen=True, eq=False)
class Evidence:
    """Each is `(step,)`, over the 30 s around the step unless said otherwise; `None` if it cannot be had.

    Attributes:
        step_s: The time between steps. The first is at the first sample.
        is_face: Whether the regions follow a face, rather than stand in a fixed rectangle or a table.
        seen_s: The seconds with data.
        own_snr: The power at the pulse's rate over the noise floor, within the 5 s around the step alone.
        snr: Its geometric mean.
        amplitude: Of the pooled green, in thousandths.
        agreement: That amplitude over the mean of the regions' own: one if all swing together.
        blood: How much more green swings than red and blue, as a share of green. White light gives 0.
        background: How much the regions that are not skin swing, as a share of the skin's. Light gives 1.
        rim: The same for the edge of the face, less the share that its own skin explains.
        surroundings: The same for the rest of the picture, away from the face.
        sway: How far the head moves at the pulse's rate, in face widths.
        sway_snr: The power of that movement over its noise floor.
        codec_lock: One if the pulse keeps time with the key frames, or with the codec's pattern.
    """

    step_s: float
    is_face: bool
    seen_s: Tensor
    own_snr: Tensor
    snr: Tensor
    amplitude: Tensor
    agreement: Tensor | None
    blood: Measured | None
    background: Measured | None
    rim: Measured | None
    surroundings: Measured | None
    sway: Tensor
    sway_snr: Tensor
    codec_lock: Tensor


def gather_evidence(traces: Traces, phase: PulsePhase, band_bpm: tuple[float, float]) -> Evidence:
    """Weigh the traces of one face against the phase of its pulse. Both are on the CPU."""
    weight = traces.weight.to(phase.radians)
    # The least weight keeps the regions that are not skin at all in view.
    signals = Signals.of(traces.colour.to(weight), traces.fps, valid=traces.valid, weight=weight + 1e-6)
    observation = observe(signals, band_bpm)
    probe, regions = Probe(phase, observation, band_bpm), observation.values[0]
    quiet, greens = _quietness(observation), green_of(regions)[:, 0]
    skin = shares(weight * quiet)
    pooled, green = torch.einsum("r,rct->ct", skin, regions), skin @ greens
    own_snr, snr = probe.snr(torch.stack([green, blind_combination(observation, signals.weight)[0]]))
    amplitude = probe.amplitude(green)

    is_colour = len(pooled) == 3 and (signals.colour[..., ::30].diff(dim=2).abs() > _GREY_LEVELS).any()
    is_many = 0 < skin.square().sum() < 1 / _FEWEST_REGIONS
    not_skin = shares((_NOT_SKIN * weight.max() - weight).clamp(min=0) * quiet)
    sway, sway_snr = _sway(traces, probe, observation.factor)
    return Evidence(
        step_s=probe.step_s,
        is_face=traces.motion is not None and bool(traces.motion.diff().any()),
        seen_s=probe.context_sum(probe.per_step(observation.seen[0])) / probe.fps,
        own_snr=own_snr,
        snr=snr,
        amplitude=amplitude,
        agreement=amplitude / (skin @ probe.amplitude(greens) + 1e-12) if is_many else None,
        blood=probe.share(green - (pooled[0] + pooled[2]) / 2, green) if is_colour else None,
        background=probe.share(not_skin @ greens, green) if not_skin.any() else None,
        rim=_rim(traces, probe, greens, quiet, skin),
        surroundings=_surroundings(traces, probe, green, observation.comb_period),
        sway=sway,
        sway_snr=sway_snr,
        codec_lock=torch.maximum(_key_lock(traces, phase, probe), _comb_lock(observation, probe)),
    )


def _quietness(observation: Observation) -> Tensor:
    """The inverse of each region's noise, but for a floor; zero for a region that never changes."""
    share = observation.visible[0].mean(-1)
    variance = (observation.values[0].diff().square() * observation.precision[:, 1:]).mean((1, 2))
    variance = variance / (share + 1e-6)
    moving = variance > ROUNDING
    return moving * share / (variance + 0.2 * variance[moving].nanmedian().nan_to_num() + ROUNDING)


def _rim(traces: Traces, probe: Probe, greens: Tensor, quiet: Tensor, skin: Tensor) -> Measured | None:
    """The swing of the outermost and least skin-like regions, beyond what the skin in them explains."""
    if traces.polygons is None or len(skin) < _FEWEST_REGIONS:
        return None
    weight, centres = traces.weight.to(skin) / traces.weight.max(), traces.polygons.to(skin).mean(1)
    outwards = (centres - centres.mean(0)).norm(dim=1)
    rim = shares((1 - weight) ** 8 * (outwards / outwards.max()) ** 6 * quiet)
    leak = rim @ weight / (skin @ weight)
    if not (rim.any() and leak < _MOST_LEAK):
        return None
    swing = probe.share(rim @ greens, skin @ greens)
    return Measured((swing.value - leak) / (1 - leak), swing.error / (1 - leak))


def _surroundings(traces: Traces, probe: Probe, green: Tensor, comb_period: Tensor) -> Measured | None:
    """The swing of the rest of the picture. A patch that is clipped or frozen is no witness."""
    if traces.surroundings is None:
        return None
    seen, patches = traces.seen, traces.surroundings.to(green).clamp(min=0).log1p()
    changes = patches.diff()[:, seen[1:] & seen[:-1]]
    is_alive = (changes != 0).sum(-1) > _LEAST_CHANGING * changes.shape[-1]
    if not is_alive.any():
        return None
    variance = changes[is_alive].square().mean(-1)
    light = (shares(1 / (variance + variance.median())) @ patches[is_alive]).expm1()
    signals = Signals.of(light[None, None], traces.fps, valid=seen[None])
    return probe.share(observe(signals, probe.band_bpm, comb_period).values[0, 0, 0], green)


def _sway(traces: Traces, probe: Probe, factor: int) -> tuple[Tensor, Tensor]:
    if traces.motion is None:
        return torch.zeros(probe.n_steps), torch.zeros(probe.n_steps)
    seen = traces.seen
    moves = traces.motion.to(probe.precision).diff() * (seen[1:] & seen[:-1])
    moves = avg_pool1d(pad(moves, (1 + factor // 2, factor)), factor)[:, : probe.precision.shape[-1]]
    speed = probe.amplitude(moves).norm(dim=0) * traces.fps
    return speed / (2 * math.pi * probe.rate_hz.mean()), probe.snr(moves.cumsum(-1))[1]


def _key_lock(traces: Traces, phase: PulsePhase, probe: Probe) -> Tensor:
    """How nearly the key frames all fall on one phase of the pulse."""
    key_s = torch.zeros(0) if traces.key_frames_s is None else traces.key_frames_s - traces.start_s
    key_s = key_s[(key_s > 0) & (key_s < traces.duration_s - 1 / traces.fps)]
    turns = torch.exp(1j * phase.radians[0, (key_s * traces.fps).round().long()])
    step = (key_s / probe.step_s).long()
    total, count = (
        probe.context_sum(x.new_zeros(probe.n_steps).index_add(0, step, x)) for x in (turns, turns.abs())
    )
    return torch.where(count.round() >= _FEWEST_KEY_FRAMES, total.abs() / count.clamp(min=1), 0.0)


def _comb_lock(observation: Observation, probe: Probe) -> Tensor:
    """How near the rate is to a harmonic of the codec's pattern, which is never removed entirely."""
    if not (period := int(observation.comb_period)):
        return torch.zeros(probe.n_steps)
    comb_hz = observation.fps * observation.factor / period
    apart_bpm = 60 * ((probe.rate_hz[0] + comb_hz / 2) % comb_hz - comb_hz / 2)
    nearness = torch.exp(-(apart_bpm / min(_COMB_WIDTH_BPM, 15 * comb_hz)).square())
    return probe.per_step(nearness) / probe.per_step(torch.ones_like(nearness)).clamp(min=1)
