"""`Train`: what the single beats say, where they are to be believed rather than the oscillator."""

from dataclasses import dataclass

from torch import Tensor


@dataclass(frozen=True, eq=False)
class Train:
    """Tensors are `(batch, step)`, on the steps of a `Posterior`, unless said otherwise.

    Attributes:
        share: From 0 to 1, how far the single beats count in place of the oscillator.
        upstrokes: `(batch, step, sample)`, the probability of a beat's steepest rise at even times in a step.
        miscount: The variance of the number of beats.
        unevenness: The sum over the beats of the square of `Feet.kink`.
        lead_cycles: The beats that a term on the waveform adds.
    """

    share: Tensor
    upstrokes: Tensor
    miscount: Tensor
    unevenness: Tensor
    lead_cycles: Tensor
