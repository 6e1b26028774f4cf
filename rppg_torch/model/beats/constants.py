"""The constants of the single beats."""

from dataclasses import dataclass

from rppg_torch.model.tunable import Scalar


@dataclass(frozen=True)
class BeatModel:
    """`scripts/calibration/study_beats.py` varies these. A pair is the start and the end of a gradual change.

    Attributes:
        rounds: Of expectation-maximisation. The last weighs the two accounts.
        height_spread: The standard deviation of a beat's height, over the expected height.
        least_height: Likewise, the smallest hump that is a beat.
        early_loss: The share of its height that the earliest beat lacks, since the heart has not refilled.
        silent: The probability that a free span holds no beat.
        dicrotic_cost: In the first round, the log odds against a beat that comes when a dicrotic wave would.
        noise_floor: Of the signal's power. The shape is never exact.
        noise_share: Of the misfit, which is taken for noise. The rest is beats that are yet to be found.
        paced_spread: The standard deviation of an interval's logarithm about the oscillator's period.
        recovery: The probability that a free interval is followed by one that is paced.
        upset: The probability that an interval is free, over which its beats come to count.
        lasting: The share of free intervals in half a minute, over which all beats come to count.
        asymmetry: `Upstrokes.asymmetry`, over which the signal comes to count as a pulse.
        misfit_ratio: In half a minute, beats may leave this much of the power that the oscillator leaves.
        allowed_misfit: But always the first of these shares of the power, and never more than the second.
        change: The root mean square change of the log interval, over which beats come to be needed
            even where the oscillator fits.
        advantage: The power that the oscillator leaves, over what the beats leave, over which they come to
            be needed even where they are even.
        doubt: The variance of the number of beats, for each beat, over which they cease to count.
        local_misfit: The share of the power left in a few seconds, over which beats cease to be clear.
    """

    rounds: int = 3
    height_spread: Scalar = 0.35
    least_height: Scalar = 0.5
    early_loss: Scalar = 0.4
    silent: float = 0.02
    dicrotic_cost: Scalar = 3.0
    noise_floor: Scalar = 0.04
    noise_share: Scalar = 0.6
    paced_spread: Scalar = 0.08
    recovery: Scalar = 0.02
    upset: tuple[float, float] = (0.5, 0.8)
    lasting: tuple[float, float] = (0.35, 0.5)
    asymmetry: tuple[float, float] = (2.5, 3.5)
    misfit_ratio: Scalar = 0.47
    allowed_misfit: tuple[float, float] = (0.2, 0.33)
    change: tuple[float, float] = (0.15, 0.22)
    advantage: tuple[float, float] = (1.3, 1.8)
    doubt: tuple[float, float] = (0.04, 0.06)
    local_misfit: tuple[float, float] = (0.18, 0.26)
