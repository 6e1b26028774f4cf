"""Whether a colour could be skin. It only ranks guesses: the pulse decides what is alive."""

import numpy as np

# Blood makes every skin redder than it is green. Melanin and warm light both raise red over blue, so that
# axis is wide; brightness is not asked at all.
_REDNESS = (0.1, 0.03)  # log(R / G) at which a colour is half likely, and the width of that step
_WARMTH = (0.5, 0.6)  # log(R / B): the middle and the spread
_PINKNESS = (0.15, 0.3)  # log(R B / G^2), likewise


def skin_colour(log_red: np.ndarray, log_blue: np.ndarray) -> np.ndarray:
    """From 0 to 1, given the logarithms of red over green and of blue over green."""
    is_red = (1 + np.tanh((log_red - _REDNESS[0]) / (2 * _REDNESS[1]))) / 2
    warmth = (log_red - log_blue - _WARMTH[0]) / _WARMTH[1]
    pinkness = (log_red + log_blue - _PINKNESS[0]) / _PINKNESS[1]
    return is_red * np.exp(-0.5 * (warmth**2 + pinkness**2))
