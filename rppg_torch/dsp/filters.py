"""Linear filters: Butterworth and FIR, Gaussian smoothing, resampling, and a Kalman filter.

None of them loops over samples. SciPy designs the Butterworth and FIR filters, which run as FFT convolutions.
It is slow to import, so it loads when a filter is first designed.
"""

import math
from collections.abc import Iterator
from functools import lru_cache
from itertools import islice

import numpy as np
import torch
from torch import Tensor, fft

from rppg_torch.dsp.ragged import PerRow, is_before, stack_padded, take
from rppg_torch.dsp.tensors import mean_where, to_tensor
from rppg_torch.errors import UsageError

BAND_MARGIN = 0.9
"""A filter's edges lie this factor outside the band that is searched, so that all of the band passes."""

_NEGLIGIBLE = 1e-18  # an impulse response is cut off where it has decayed to this
_ALL_PASS = np.array([[1.0, 0, 0, 1, 0, 0]])

_BLUR_PADDING = 5  # standard deviations
_MATRIX_MOST_SAMPLES = 320  # up to this length, a matrix blurs faster than FFTs do
_MATRIX_LEAST_WIDTH = 1.5  # samples. From this width on, the two give the same
_MATRIX_REACH = 7  # standard deviations. Beyond, a product would meet subnormal numbers
_REAL_FFT, _COMPLEX_FFT = (fft.rfftfreq, fft.rfft, fft.irfft), (fft.fftfreq, fft.fft, fft.ifft)

_KEPT_SHARE = 0.8  # of the new Nyquist frequency, in resampling

_TRANSITION = np.array([[2.0, -1.0, 0.0], [1.0, 0.0, 0.0], [0.0, 1.0, 0.0]])


def convolve(x: Tensor, taps: Tensor) -> Tensor:
    """Filter `(..., time)` causally and from rest with `(..., tap)`. The length is kept."""
    n_samples = x.shape[-1]
    taps = taps[..., :n_samples]
    n_fft = fast_length(n_samples + taps.shape[-1] - 1)
    return torch.fft.irfft(torch.fft.rfft(x, n_fft) * torch.fft.rfft(taps, n_fft), n_fft)[..., :n_samples]


def sosfiltfilt(x: Tensor, sos: np.ndarray) -> Tensor:
    """Filter `(..., time)` forwards and backwards, as `scipy.signal.sosfiltfilt` does.

    A signal too short for SciPy's padding gets as much padding as it has samples for.

    Args:
        x: The signal.
        sos: `(section, 6)`, a stable filter as second-order sections.

    Examples:
        >>> from scipy import signal
        >>> sos, step = signal.butter(2, 4, fs=30, output="sos"), np.repeat([0.0, 1.0], 50)
        >>> np.allclose(dsp.sosfiltfilt(step, sos), signal.sosfiltfilt(sos, step))
        True
    """
    return _both_ways(x, [sos], ())


def band_pass(
    x: Tensor,
    fps: PerRow,
    band_hz: tuple[float, float],
    *,
    order: int = 4,
    n_samples: PerRow | Tensor | None = None,
) -> Tensor:
    """Zero-phase Butterworth band-pass of `(..., time)`. A constant becomes exactly zero.

    If the band reaches the Nyquist frequency, only its lower edge applies. `fps` may differ from row to row,
    in an array that broadcasts to `(..., 1)`. So may `n_samples`, after which a row is padding.

    Examples:
        >>> time_s = np.arange(600) / 30
        >>> pulse = np.sin(2 * np.pi * 1.2 * time_s)
        >>> kept = dsp.band_pass(100 + time_s + pulse, 30, (0.7, 3.5))
        >>> np.allclose(kept[150:450], pulse[150:450], atol=0.01)
        True
    """
    filters = [_butterworth(order, _edges(band_hz, rate), rate, "highpass") for rate in np.ravel(fps)]
    return _both_ways(x - x[..., :1], filters, np.shape(fps), n_samples)


def low_pass(x: Tensor, fps: PerRow, cutoff_hz: float, *, order: int = 4) -> Tensor:
    """Zero-phase Butterworth low-pass of `(..., time)`. A cut-off past the Nyquist frequency passes all."""
    filters = [
        _butterworth(order, (cutoff_hz,), rate, "lowpass") if cutoff_hz < rate / 2 else _ALL_PASS
        for rate in np.ravel(fps)
    ]
    return _both_ways(x, filters, np.shape(fps))


def keep_band(
    x: Tensor, fps: PerRow, band_bpm: tuple[float, float], n_samples: PerRow | Tensor | None = None
) -> Tensor:
    """Band-pass `(..., time)` so that every pulse rate in `band_bpm` survives."""
    band_hz = band_bpm[0] / 60 * BAND_MARGIN, band_bpm[1] / 60 / BAND_MARGIN
    return band_pass(x, fps, band_hz, n_samples=n_samples)


def fir_band_pass(fps: float, band_hz: tuple[float, float], n_taps: int) -> np.ndarray:
    """The taps of a linear-phase band-pass with a rectangular window. It lags `(n_taps - 1) / 2` samples.

    The taps are shifted to sum to zero, since a short filter would otherwise let drift through.
    """
    from scipy.signal import firwin

    edges = _edges(band_hz, fps)
    if len(edges) < 2:
        raise UsageError(f"A pass band up to {band_hz[1]:g} Hz needs more than {2 * band_hz[1]:g} fps.")
    taps = firwin(n_taps, edges, window="boxcar", pass_zero=False, fs=fps)
    return taps - taps.mean()


def _both_ways(
    x: Tensor, filters: list[np.ndarray], shape: tuple[int, ...], n_samples: PerRow | Tensor | None = None
) -> Tensor:
    """Extend each row oddly at its own two ends, and filter it twice. `filters` are laid out in `shape`."""
    edges, length = list(map(_edge, filters)), x.shape[-1] if n_samples is None else n_samples
    longest = x.shape[-1] + 2 * max(edges)
    responses = [_impulse_response(sos.astype(float).tobytes(), longest) for sos in filters]
    gains = [np.prod(sos[:, :3].sum(1) / sos[:, 3:].sum(1)) for sos in filters]
    response = to_tensor(stack_padded(responses).reshape(*shape[:-1], -1), x.device, x.dtype)
    steady_gain = to_tensor(np.reshape(gains, shape), x.device, x.dtype)
    last = to_tensor(length, x.device, torch.long) - 1
    edge = to_tensor(np.reshape(edges, shape), x.device).minimum(last)

    steps = torch.arange(longest, device=x.device)
    pivot = (steps - edge).clamp(min=0).minimum(last)
    y = 2 * take(x, pivot) - take(x, 2 * pivot - steps + edge)
    for _ in range(2):  # each pass starts in the steady state of its first sample, and ends reversed
        y = take(convolve(y - y[..., :1], response) + steady_gain * y[..., :1], last + 2 * edge - steps)
    return take(y, steps[: x.shape[-1]] + edge) * is_before(length, x)


def _edge(sos: np.ndarray) -> int:
    """The samples by which SciPy extends a signal: three times the filter's taps."""
    return 3 * int(2 * len(sos) + 1 - min((sos[:, 2] == 0).sum(), (sos[:, 5] == 0).sum()))


@lru_cache(1024)
def _butterworth(order: int, edges_hz: tuple[float, ...], fps: float, one_edge_is: str) -> np.ndarray:
    from scipy.signal import butter

    kind = "bandpass" if len(edges_hz) == 2 else one_edge_is
    return butter(order, np.squeeze(edges_hz), kind, fs=fps, output="sos")


def _edges(band_hz: tuple[float, float], fps: float) -> tuple[float, ...]:
    """The edges of a pass band that lie below the Nyquist frequency."""
    low_hz, high_hz = band_hz
    if not 0 < low_hz < min(high_hz, fps / 2):
        raise UsageError(
            f"A pass band must rise from above 0 and start below {fps / 2:g} Hz, half the frame rate; "
            f"got {low_hz:g} to {high_hz:g} Hz."
        )
    return (low_hz, high_hz) if high_hz < 0.99 * fps / 2 else (low_hz,)


@lru_cache(256)
def _impulse_response(sections: bytes, longest: int) -> np.ndarray:
    """Until it has died away. The second-order sections come as bytes, which a cache can hash."""
    from scipy.signal import sosfilt, unit_impulse

    sos = np.frombuffer(sections).reshape(-1, 6).copy()
    slowest = max(np.abs(np.roots(section[3:])).max(initial=0.5) for section in sos)
    decayed = 2 * len(sos) + math.log(_NEGLIGIBLE) / math.log(slowest) if slowest < 1 else longest
    return sosfilt(sos, unit_impulse(min(longest, math.ceil(decayed))))


def fast_length(least: int) -> int:
    """The shortest length from `least` on that is a small odd factor times a power of two."""
    return min(factor << (math.ceil(least / factor) - 1).bit_length() for factor in (1, 3, 5))


def blur(x: Tensor, fps: float, width_s: Tensor | float, *, widest_s: float = 3.0) -> Tensor:
    """Convolve `(..., time)`, zero beyond its ends, with a Gaussian of standard deviation `width_s`.

    That is a number, or a tensor of at most `widest_s` that broadcasts to `(..., 1)`. `x` may be complex.
    """
    if (
        not isinstance(width_s, Tensor)
        and x.shape[-1] <= _MATRIX_MOST_SAMPLES
        and width_s * fps >= _MATRIX_LEAST_WIDTH
    ):
        return _blur_by_matrix(x, width_s * fps)
    reach_s = _BLUR_PADDING * (widest_s if isinstance(width_s, Tensor) else width_s)
    n_fft = fast_length(x.shape[-1] + math.ceil(reach_s * fps) + 8)
    frequencies, there, back = _COMPLEX_FFT if x.is_complex() else _REAL_FFT
    frequency_hz = frequencies(n_fft, 1 / fps, dtype=x.real.dtype, device=x.device)
    response = torch.exp(-2 * (math.pi * width_s * frequency_hz).square().clamp(max=20))
    return back(there(x, n_fft) * response, n_fft)[..., : x.shape[-1]]


def _blur_by_matrix(x: Tensor, width: float) -> Tensor:
    n_samples = x.shape[-1]
    apart = torch.arange(1 - n_samples, n_samples, dtype=x.real.dtype, device=x.device).abs() / width
    bell = (-apart.clamp(max=_MATRIX_REACH).square() / 2).exp() * (apart < _MATRIX_REACH)
    kernel = (bell / (width * math.sqrt(2 * math.pi))).unfold(0, n_samples, 1).flip(0)
    return torch.complex(x.real @ kernel, x.imag @ kernel) if x.is_complex() else x @ kernel


def local_mean(x: Tensor, weight: Tensor, fps: float, width_s: Tensor | float) -> Tensor:
    """The mean of `(..., time)` under a moving Gaussian. It fades to zero where `weight` does."""
    return blur(x * weight, fps, width_s) / (blur(weight, fps, width_s) + 1e-3)


def usual_level(x: Tensor, weight: Tensor, fps: float, width_s: float) -> Tensor:
    """The geometric mean of `(..., time)` under a moving Gaussian. A few wild values barely move it."""
    overall = mean_where(x.log(), weight)
    return (overall + local_mean(x.log() - overall, weight, fps, width_s)).exp()


def resample(
    x: Tensor, fps: float, new_fps: float, *, n_samples: int | None = None, start_s: float = 0.0
) -> Tensor:
    """Interpolate `(..., time)` with Catmull-Rom cubics, after a low-pass if the rate falls.

    Args:
        x: The signal. Its first and last values hold beyond its ends.
        fps: Its samples a second.
        new_fps: The result's samples a second.
        n_samples: The result's length. By default it covers the signal.
        start_s: The time of the result's first sample, from the signal's first.
    """
    if n_samples is None:
        n_samples = 1 + math.ceil((x.shape[-1] - 1) * new_fps / fps)
    if (new_fps, n_samples, start_s) == (fps, x.shape[-1], 0):
        return x
    if new_fps < fps:
        x = x[..., :1] + low_pass(x - x[..., :1], fps, _KEPT_SHARE * new_fps / 2)
    whole, fraction = np.divmod((start_s + np.arange(n_samples) / new_fps) * fps, 1)
    index, t = to_tensor(whole, x.device, torch.long), to_tensor(fraction, x.device, x.dtype)
    neighbours = (x[..., (index + step).clamp(0, x.shape[-1] - 1)] for step in (-1, 0, 1, 2))
    return cubic_between(*neighbours, fraction=t)


def cubic_between(*neighbours: Tensor, fraction: Tensor) -> Tensor:
    """The Catmull-Rom cubic through four even samples, at a `fraction` from the second to the third."""
    a, b, c, d = neighbours
    a, c, d, t = a - b, c - b, d - b, fraction
    return b + t / 2 * (c - a + t * (2 * a + 4 * c - d + t * (d - a - 3 * c)))


class KalmanFilter:
    """The three-state Kalman filter of Jiang et al. (2014), sample by sample.

    The state is `[x[k], x[k-1], x[k-2]]`. It starts at zero with unit covariance, and moves by linear
    extrapolation (eq. 7). The measurement is `H = [1 + alpha, 0, 1 - alpha] / 2`. That predicts what eq. 18
    does, `(1 + alpha) x[k-1] - alpha x[k-2]`, and is the paper's `[1, 0, 0]` and `[0, 0, 1]` at the two ends.
    With `alpha = 1` the filter only smooths. With less it takes the measurement to be late, and so
    overshoots, which amplifies rates near 60 a minute.

    Args:
        alpha: From -1 to 1.
        process_noise: The first entry of `Q`, against a measurement noise of 1 (eq. 14).

    Examples:
        >>> live, samples = dsp.KalmanFilter(), [0.0, 0.4, 0.7, 1.0]
        >>> np.allclose([live.step(sample) for sample in samples], dsp.kalman_filter(samples), atol=1e-6)
        True
    """

    def __init__(self, *, alpha: float = -1.0, process_noise: float = 0.02) -> None:
        self._measurement = _measurement(alpha)
        self._gains = kalman_gains(alpha=alpha, process_noise=process_noise)
        self._state = np.zeros(3)
        self._gain = np.zeros(3)

    def step(self, sample: float) -> float:
        """Take the next measurement, and return the estimate of `x[k]`."""
        if np.ndim(sample):
            raise UsageError("step takes one number. Give whole signals to kalman_filter.")
        self._gain = next(self._gains, self._gain)
        predicted = _TRANSITION @ self._state
        self._state = predicted + self._gain * (float(sample) - self._measurement @ predicted)
        return float(self._state[0])


def kalman_filter(x: Tensor, *, alpha: float = -1.0, process_noise: float = 0.02) -> Tensor:
    """What `KalmanFilter` returns for each sample of `(..., time)`, by a parallel scan.

    The gains do not depend on the data, so each step is a known affine map of the state. Composing
    neighbouring maps, then neighbouring pairs and so on takes `log2(time)` steps.

    Examples:
        >>> pulse = np.sin(2 * np.pi * np.arange(600) / 15)  # 60 bpm at 15 fps
        >>> print(f"amplified {dsp.kalman_filter(pulse)[300:].std() / pulse.std():.1f} times")
        amplified 1.5 times
    """
    n_samples = x.shape[-1]
    early = np.array(list(islice(kalman_gains(alpha=alpha, process_noise=process_noise), n_samples)))
    gains = np.pad(early, ((0, n_samples - len(early)), (0, 0)), "edge")
    transitions = _TRANSITION - gains[:, :, None] * (_measurement(alpha) @ _TRANSITION)
    carry = to_tensor(transitions, x.device, x.dtype)
    samples = x.reshape(-1, n_samples).T[:, None]
    state = to_tensor(gains, x.device, x.dtype)[:, :, None] * samples  # (time, 3, batch)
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
