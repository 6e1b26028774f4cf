"""Run a method that padding could sway once for each length of recording."""

from collections.abc import Callable, Sequence

from torch import Tensor

from rppg_torch.dsp.tensors import joined, rows_by, to_tensor
from rppg_torch.signals import Estimate, Signals


def estimate_by_length(
    estimate: Callable[[Signals], Estimate], signals: Signals, lengths: Sequence[int]
) -> Estimate:
    """Each item of the batch is seen with as many samples as `lengths` gives it."""
    parts = rows_by(lengths)
    if len(parts) == 1:
        return estimate(signals)
    device = signals.colour.device
    estimates = [
        estimate(signals.shortened(lengths[rows[0]]).select(to_tensor(rows, device), signals.fps))
        for rows in parts
    ]

    def optional(name: str) -> Tensor | None:
        pieces = [getattr(one, name) for one in estimates]
        return None if pieces[0] is None else joined(pieces, parts)

    history = {  # a fit that converged sooner stays at its last value
        name: joined([one.history[name] for one in estimates], parts, "replicate")
        for name in estimates[0].history
    }
    pulse = joined([one.pulse for one in estimates], parts)
    return Estimate(pulse, optional("region_weights"), optional("motion_noise"), history)
