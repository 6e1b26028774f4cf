"""What `train` can minimise on a clip. Each is `None` if the reference covers none of its windows."""

from collections.abc import Callable

import numpy as np
from torch import Tensor, nn

from rppg_torch.datasets import Reference
from rppg_torch.dsp.ragged import Spans
from rppg_torch.methods import Joint, Method
from rppg_torch.model import Posterior
from rppg_torch.model.count import Count
from rppg_torch.signals import Signals
from rppg_torch.traces import Traces
from rppg_torch.vitals.confidence import Doubt, RateMixture, calibration

Loss = Callable[[Method, Traces, Reference], Tensor | None]

_WINDOW_S = 10.0
_LEAST_SEEN = 0.5  # of a window
_FAR = 1e-4  # as a density per bpm, and as a probability of one of the grid's rates


def waveform_loss(method: Method, clip: Traces, reference: Reference) -> Tensor | None:
    """The `incoherence` of the method's pulse."""
    return incoherence(method(**clip.inputs()), clip.time_s.numpy(force=True), clip.fps, reference)


def rate_loss(method: Method, clip: Traces, reference: Reference) -> Tensor | None:
    """The negative log posterior density of the reference's rate, averaged over windows."""
    assert isinstance(method, Joint)
    window_s = min(_WINDOW_S, clip.duration_s)
    start_s = np.arange(0, clip.duration_s - window_s + 1e-6, window_s / 2)
    rate_bpm = reference.rate_between(clip.start_s + start_s, clip.start_s + start_s + window_s)
    seen = clip.seen.numpy(force=True)
    share_seen = np.array(
        [seen[round(s * clip.fps) : round((s + window_s) * clip.fps)].mean() for s in start_s]
    )
    is_scored = np.isfinite(rate_bpm) & (share_seen >= _LEAST_SEEN)
    if not is_scored.any():
        return None
    inputs = clip.inputs()
    signals = Signals.of(inputs.pop("colour"), inputs.pop("fps"), **inputs)
    posterior = method.estimate(signals).posterior  # not its model alone: a subclass may add stages
    near, far = log_posterior(posterior, start_s[is_scored], window_s, rate_bpm[is_scored])
    return -(near + far).mean()


def log_posterior(
    posterior: Posterior, start_s: np.ndarray, window_s: float, rate_bpm: np.ndarray
) -> tuple[Tensor, Tensor]:
    """The log posterior density of each window's mean rate, per bpm, in two parts that add up to it.

    The first is by the mixture that gives the window's interval, down to `_FAR`. That mixture's tails say
    nothing of a rate further off. So the second, which is otherwise zero, goes on by the chain's own
    probability of that rate.
    """
    new = posterior.rate_hz.new_tensor
    count = Count.of(posterior, Spans.of(start_s, window_s, posterior.fps, posterior.seen))
    density = RateMixture.of(Doubt.of(posterior, count), calibration()["error"]).density(new(rate_bpm))[0]
    grid_bpm = 60 * posterior.grid_hz
    apart = (new(rate_bpm).clamp(grid_bpm[0], grid_bpm[-1]) / grid_bpm[:, None]).log().abs()
    between = (1 - apart / (grid_bpm[1] / grid_bpm[0]).log()).clamp(min=0)
    probability = (count.mean(posterior.probability.mT)[0] * between).sum(0)
    return (density + _FAR).log(), ((probability + 1e-30) / _FAR).log().clamp(max=0)


def incoherence(pulse: Tensor, time_s: np.ndarray, fps: float, reference: Reference) -> Tensor | None:
    """The share of the pulse's power that does not follow the reference's phase, averaged over windows.

    With `phi` the phase, which gains a turn at each reference beat, a window of `n` samples scores
    `1 - 2 |sum(p exp(-i phi))|^2 / (n sum(p^2))`. That ignores the pulse's size and its delay, so a
    finger PPG, an ECG and a list of beats all serve. `None` if the reference covers no window.
    """
    length = min(round(_WINDOW_S * fps), len(time_s))
    index = np.arange(0, len(time_s) - length + 1, length // 2)[:, None] + np.arange(length)
    rate_bpm = reference.rate_between(time_s[index[:, 0]], time_s[index[:, -1]])
    index, rate_bpm = index[np.isfinite(rate_bpm)], rate_bpm[np.isfinite(rate_bpm)]
    if not len(index):
        return None
    if len(beats_s := reference.beats_s) > 1:
        turns = np.interp(time_s[index], beats_s, np.arange(len(beats_s)))
    else:
        turns = time_s[index] * rate_bpm[:, None] / 60
    phase = pulse.new_tensor(2 * np.pi * (turns % 1))
    pieces = nn.functional.normalize(pulse[index] - pulse[index].mean(-1, keepdim=True), dim=-1)
    followed = (pieces * phase.cos()).sum(-1).square() + (pieces * phase.sin()).sum(-1).square()
    return 1 - 2 / length * followed.mean()


LOSSES: dict[str, Loss] = {"waveform": waveform_loss, "rate": rate_loss}
