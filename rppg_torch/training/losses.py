"""What `train` can minimise: losses of a model's findings in a batch, and of a network's pulse."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor
from torch.nn.functional import mse_loss, normalize

from rppg_torch._options import check_name
from rppg_torch.config import SHORTEST_S
from rppg_torch.datasets import Reference
from rppg_torch.dsp.ragged import Spans, is_before, stack_padded, take
from rppg_torch.dsp.tensors import to_tensor
from rppg_torch.errors import UsageError
from rppg_torch.estimator import Findings
from rppg_torch.methods import VideoNetwork
from rppg_torch.model import Posterior
from rppg_torch.model.count import Count
from rppg_torch.traces import Traces
from rppg_torch.vitals.confidence import Doubt, RateMixture, calibration

ClipBatch = Mapping[str, Any]
ClipLoss = Callable[[Tensor, ClipBatch], Tensor]
"""From a network's pulse, `(batch, frames)`, and a batch of `datasets.Clips`, to one number."""

_WINDOW_S = 10.0
_LEAST_SEEN = 0.5  # of a window
_FAR = 1e-4  # as a density per bpm, and as a probability of one of the grid's rates
_GRID_STEP_BPM = 1.0


# --- For a model -------------------------------------------------------------------------------------------


class Target(NamedTuple):
    """A clip, and what its reference says of the windows that can be scored. Those overlap by half.

    Attributes:
        recording: The name of the clip's.
        clip: Its traces.
        start_s: `(window,)`, from the clip's first sample.
        window_s: The length of each.
        rate_bpm: `(window,)`, the reference's mean rate.
        turns: `(window, sample)`, the reference's phase, which gains a turn at each beat.
    """

    recording: str
    clip: Traces
    start_s: np.ndarray
    window_s: float
    rate_bpm: np.ndarray
    turns: np.ndarray

    @classmethod
    def of(cls, recording: str, clip: Traces, reference: Reference) -> "Target | None":
        """`None` if no window has both a face and a reference."""
        if clip.duration_s < SHORTEST_S:
            return None
        time_s, seen = clip.time_s.numpy(), clip.seen.numpy()
        length = min(round(_WINDOW_S * clip.fps), len(time_s))
        index = np.arange(0, len(time_s) - length + 1, length // 2)[:, None] + np.arange(length)
        window_s, time_s = length / clip.fps, time_s[index]
        rate_bpm = reference.rate_between(time_s[:, 0], time_s[:, 0] + window_s)
        is_scored = np.isfinite(rate_bpm) & (seen[index].mean(1) >= _LEAST_SEEN)
        if not is_scored.any():
            return None
        time_s, rate_bpm = time_s[is_scored], rate_bpm[is_scored]
        if len(beats_s := reference.beats_s) > 1:
            turns = np.interp(time_s, beats_s, np.arange(len(beats_s)))
        else:
            turns = time_s * rate_bpm[:, None] / 60
        return cls(recording, clip, index[is_scored, 0] / clip.fps, window_s, rate_bpm, turns % 1)


def waveform_loss(findings: Findings, targets: Sequence[Target]) -> Tensor:
    """`(batch,)`: the share of the pulse's power that does not follow the reference's phase.

    With `phi` that phase, a window of `n` samples scores `1 - 2 |sum(p exp(-i phi))|^2 / (n sum(p^2))`. That
    ignores the pulse's size and its delay, so a finger PPG, an ECG and a list of beats all serve.
    """
    pulse = findings.estimate.pulse
    spans, _, weight = _windows(targets, pulse)
    phase = to_tensor(2 * np.pi * stack_padded([one.turns for one in targets]), pulse.device, pulse.dtype)
    n_samples = to_tensor(spans.length, pulse.device, pulse.dtype)
    is_inside = is_before(spans.length[..., None], phase)
    samples = spans.first[..., None] + torch.arange(phase.shape[-1], device=pulse.device)
    pieces = take(pulse[:, None], samples) * is_inside
    pieces = normalize((pieces - pieces.sum(-1, keepdim=True) / n_samples[..., None]) * is_inside, dim=-1)
    followed = (pieces * phase.cos()).sum(-1).square() + (pieces * phase.sin()).sum(-1).square()
    return 1 - (weight * 2 * followed / n_samples).sum(-1)


def rate_loss(findings: Findings, targets: Sequence[Target]) -> Tensor:
    """`(batch,)`: the negative log posterior density of the reference's rate."""
    if (posterior := findings.estimate.posterior) is None:
        raise UsageError("The loss 'rate' needs a posterior, and the method's estimate has none.")
    spans, rate_bpm, weight = _windows(targets, findings.estimate.pulse)
    near, far = log_posterior(posterior, spans, rate_bpm)
    return -(weight * (near + far)).sum(-1)


def log_posterior(posterior: Posterior, spans: Spans, rate_bpm: Tensor) -> tuple[Tensor, Tensor]:
    """The log posterior density of each window's mean rate, per bpm, in two parts that add up to it.

    The first is by the mixture that gives the window's interval, down to `_FAR`. That mixture's tails say
    nothing of a rate further off. So the second, which is otherwise zero, goes on by the chain's own
    probability of that rate. The rates and both parts are `(batch, window)`.
    """
    count = Count.of(posterior, spans)
    density = RateMixture.of(Doubt.of(posterior, count), calibration()["error"]).density(rate_bpm)
    grid_bpm = 60 * posterior.grid_hz
    # The grid is of a whole frame rate, and the reference's rate of the true one.
    on_grid_bpm = (rate_bpm * 60 / posterior.step_s / count.step_bpm).clamp(grid_bpm[0], grid_bpm[-1])
    apart = (on_grid_bpm[:, None] / grid_bpm[:, None]).log().abs()
    between = (1 - apart / (grid_bpm[1] / grid_bpm[0]).log()).clamp(min=0)
    probability = (count.mean(posterior.probability.mT) * between).sum(1)
    return (density + _FAR).log(), ((probability + 1e-30) / _FAR).log().clamp(max=0)


MODEL_LOSSES = {"waveform": waveform_loss, "rate": rate_loss}


def _windows(targets: Sequence[Target], like: Tensor) -> tuple[Spans, Tensor, Tensor]:
    """The targets' windows, and their rates and weights as `(batch, window)`. Padding has no weight."""
    counts = np.array([[len(one.start_s)] for one in targets])
    window = np.arange(counts.max())
    start_s = np.array([one.start_s.take(window, mode="clip") for one in targets])
    rate_bpm = np.array([one.rate_bpm.take(window, mode="clip") for one in targets])
    window_s, fps = np.array([[one.window_s, one.clip.fps] for one in targets]).T[..., None]
    return (
        Spans.of(start_s, window_s, fps, like),
        to_tensor(rate_bpm, like.device, like.dtype),
        to_tensor((window < counts) / counts, like.device, like.dtype),
    )


# --- For a network -----------------------------------------------------------------------------------------


def pearson(pulse: Tensor, batch: ClipBatch, network: VideoNetwork) -> Tensor:
    """One less the correlation with the contact PPG (Yu, Li and Zhao 2019)."""
    estimate, label = (normalize(_as_output(x, network), dim=-1) for x in (pulse, batch["pulse"]))
    return 1 - (estimate * label).sum(-1).mean()


def mse(pulse: Tensor, batch: ClipBatch, network: VideoNetwork) -> Tensor:
    """The squared error from the contact PPG at unit variance (Chen and McDuff 2018)."""
    label = _as_output(batch["pulse"], network)
    return mse_loss(_as_output(pulse, network), normalize(label, dim=-1) * label.shape[-1] ** 0.5)


def frequency(pulse: Tensor, batch: ClipBatch, network: VideoNetwork) -> Tensor:
    """The cross-entropy of the spectrum over the band, at the reference's rate. It ignores the PPG's delay.

    The spectrum is averaged with a flat one, or a chance null at that rate would rule a step's gradient.
    A clip with no rate, or one outside the band, adds nothing.
    """
    series, (low_bpm, high_bpm) = _as_output(pulse, network), network.band_bpm
    like: dict[str, Any] = {"dtype": series.dtype, "device": series.device}
    grid_bpm = torch.arange(low_bpm, high_bpm + _GRID_STEP_BPM / 2, _GRID_STEP_BPM, **like)
    time_s = torch.arange(series.shape[-1], **like) / batch["fps"][:, None]
    phase = 2 * torch.pi / 60 * grid_bpm[:, None] * time_s[:, None]
    tapered = (series * torch.hann_window(series.shape[-1], periodic=False, **like))[..., None]
    power = ((phase.cos() @ tapered).square() + (phase.sin() @ tapered).square())[..., 0]
    log_share = ((normalize(power, p=1, dim=-1) + 1 / len(grid_bpm)) / 2).log()
    nearness = (1 - (grid_bpm - batch["rate_bpm"][:, None]).abs() / _GRID_STEP_BPM).clamp(min=0).nan_to_num()
    return -(nearness * log_share).sum() / nearness.sum().clamp(min=1)


NETWORK_LOSSES = {"pearson": pearson, "mse": mse, "frequency": frequency}


def network_loss(loss: str | ClipLoss, network: VideoNetwork) -> ClipLoss:
    """A user's function as it is, or the sum of those that are named, as in `pearson+frequency`."""
    if callable(loss):
        return loss
    if not isinstance(loss, str):
        raise UsageError(f"loss must be a name or a function; got {loss!r:.40}.")
    names = [name.strip() for name in loss.split("+")]
    for name in names:
        check_name(name, NETWORK_LOSSES, "loss for a network")
    return lambda pulse, batch: torch.stack(
        [NETWORK_LOSSES[name](pulse, batch, network) for name in names]
    ).sum()


def _as_output(pulse: Tensor, network: VideoNetwork) -> Tensor:
    """The pulse or its derivative, whichever the network gives, less its mean."""
    series = pulse.diff() if network.output == "derivative" else pulse
    return series - series.mean(-1, keepdim=True)
