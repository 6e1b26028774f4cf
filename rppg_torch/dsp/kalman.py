"""The three-state Kalman filter of Jiang et al., in a batched and a sample-by-sample form.

The state is `[x[k], x[k-1], x[k-2]]`, and it moves by linear extrapolation (eq. 7). The measurement is
`H = [1 + alpha, 0, 1 - alpha] / 2`. It predicts what eq. 18 does, `(1 + alpha) x[k-1] - alpha x[k-2]`, and
is the paper's `[1, 0, 0]` and `[0, 0, 1]` at the two ends. With `alpha = 1` the filter only smooths. With
less it takes the measurement to be late, and so overshoots, which amplifies rates near 60 a minute.
"""

from collections.abc import Iterator
from itertools import islice

import numpy as np
import torch
from torch import Tensor

from rppg_torch.dsp.constants import to_tensor

_TRANSITION = np.array([[2.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])


class KalmanFilter:
    """The causal form. It starts from a zero state with unit covariance.

    Args:
        alpha: From -1 to 1.
        process_noise: The first entry of `Q`, against a measurement noise of 1 (eq. 14).
    """

    def __init__(self, *, alpha: float = -1.0, process_noise: float = 0.02) -> None:
        self._measurement = _measurement(alpha)
        self._gains = kalman_gains(alpha=alpha, process_noise=process_noise)
        self._state = np.zeros(3)
        self._gain = np.zeros(3)

    def step(self, sample: float) -> float:
        """Take the next measurement, and return the estimate of `x[k]`."""
        self._gain = next(self._gains, self._gain)
        predicted = _TRANSITION @ self._state
        self._state = predicted + self._gain * (sample - self._measurement @ predicted)
        return float(self._state[0])


def kalman_filter(x: Tensor, *, alpha: float = -1.0, process_noise: float = 0.02) -> Tensor:
    """What `KalmanFilter` returns for each sample of `(..., time)`, by a parallel scan.

    The gains do not depend on the data, so each step is a known affine map of the state. Composing
    neighbouring maps, then neighbouring pairs and so on takes `log2(time)` steps.
    """
    n_samples = x.shape[-1]
    early = np.array(list(islice(kalman_gains(alpha=alpha, process_noise=process_noise), n_samples)))
    gains = np.pad(early, ((0, n_samples - len(early)), (0, 0)), "edge")
    carry = to_tensor(
        _TRANSITION - gains[:, :, None] * (_measurement(alpha) @ _TRANSITION), x.device, x.dtype
    )
    state = (
        to_tensor(gains, x.device, x.dtype)[:, :, None] * x.reshape(-1, n_samples).T[:, None]
    )  # (time, 3, batch)
    for span in (1 << level for level in range((n_samples - 1).bit_length())):
        state = torch.cat([state[:span], state[span:] + carry[span:] @ state[:-span]])
        carry = torch.cat([carry[:span], carry[span:] @ carry[:-span]])
    return state[:, 0].T.reshape(x.shape)


def kalman_gains(*, alpha: float, process_noise: float) -> Iterator[np.ndarray]:
    """Yield each step's gain, `(3,)`, until it has settled (eqs. 10, 11 and 13)."""
    measurement, covariance = _measurement(alpha), np.eye(3)
    while True:
        predicted = _TRANSITION @ covariance @ _TRANSITION.T + np.diag([process_noise, 0.0, 0.0])
        gain = predicted @ measurement / (measurement @ predicted @ measurement + 1)
        yield gain
        previous, covariance = covariance, predicted - np.outer(gain, measurement @ predicted)
        if np.abs(covariance - previous).max() <= 1e-13 * covariance.max():
            return


def _measurement(alpha: float) -> np.ndarray:
    return np.array([1 + alpha, 0.0, 1 - alpha]) / 2
