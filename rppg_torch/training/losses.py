"""The losses by which `train` learns a video network. Those of a model are `rppg_torch.model`'s."""

from collections.abc import Callable, Mapping
from typing import Any

import torch
from torch import Tensor
from torch.nn.functional import mse_loss, normalize

from rppg_torch._options import check_name
from rppg_torch.errors import UsageError
from rppg_torch.methods import VideoNetwork

ClipBatch = Mapping[str, Any]
ClipLoss = Callable[[Tensor, ClipBatch], Tensor]
"""From a network's pulse, `(batch, frames)`, and a batch of `datasets.Clips`, to one number."""

_GRID_STEP_BPM = 1.0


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
