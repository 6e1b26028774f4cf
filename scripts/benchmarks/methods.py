"""Time `pos`, `ica` and the Lomb periodogram on a batch, beside the usual code run on one trace at a time.

    python scripts/benchmarks/methods.py [--device cuda] [--batch 256]

Each row first checks that both sides give the same answer. Needs scikit-learn, from the `dev` extra.
"""

import argparse
import time
import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
import torch
from scipy import linalg, signal
from sklearn.decomposition import FastICA

from rppg_torch import dsp, methods

FPS, SAMPLES = 30.0, 1800
BAND_PASS = signal.butter(4, [0.6, 220 / 60 / 0.9], "bandpass", fs=FPS, output="sos")


def make_colour(batch: int, random: np.random.Generator) -> np.ndarray:
    """`(batch, 3, time)`: skin with a pulse, drifting light and sensor noise."""
    pulse = np.sin(2 * np.pi * random.uniform(0.9, 2.5, (batch, 1, 1)) * np.arange(SAMPLES) / FPS)
    light = 1 + 4e-4 * random.laplace(size=(batch, 1, SAMPLES)).cumsum(-1)
    skin = np.c_[[180.0, 130.0, 110.0]] * (1 - 0.003 * np.c_[[0.33, 0.77, 0.53]] * pulse)
    return skin * light + random.normal(0, 0.03, (batch, 3, SAMPLES))


def pos_by_frame(colour: np.ndarray, length: int = 48) -> np.ndarray:
    plane, pulse = np.array([[0.0, 1.0, -1.0], [-2.0, 1.0, 1.0]]), np.zeros(SAMPLES)
    for start in range(SAMPLES - length + 1):
        window = colour[:, start : start + length]
        s1, s2 = plane @ (window / window.mean(1, keepdims=True))
        h = s1 + s2 * (s1.std() / s2.std())
        pulse[start : start + length] += h - h.mean()
    return signal.sosfiltfilt(BAND_PASS, pulse)


def ica_by_trace(colour: np.ndarray, smoothing: float = 39.6) -> np.ndarray:
    bands = np.repeat([[6 + smoothing**-2], [-4.0], [1.0]], SAMPLES - 2, 1)
    solved = linalg.solveh_banded(bands, np.diff(colour, 2).T, lower=True)
    sources = FastICA(random_state=0).fit_transform(np.diff(np.pad(solved, ((2, 2), (0, 0))), 2, axis=0)).T
    hz, power = signal.periodogram(sources, FPS)
    return signal.sosfiltfilt(BAND_PASS, sources[power[:, (hz > 0.66) & (hz < 3.67)].max(1).argmax()])


def best_time(work: Callable[[], np.ndarray], repeats: int) -> tuple[float, np.ndarray]:
    times = []
    for _ in range(repeats):
        start = time.perf_counter()
        result = work()
        times.append(time.perf_counter() - start)
    return min(times), result


def compare(
    name: str, target: int, ours: Callable, theirs: Callable, *inputs: np.ndarray, device: str
) -> None:
    tensors = [torch.tensor(values, dtype=torch.float32, device=device) for values in inputs]
    our_s, our_rows = best_time(lambda: ours(*tensors).cpu().numpy(), repeats=7)
    their_s, their_rows = best_time(lambda: np.array(list(map(theirs, *inputs))), repeats=1)
    likeness = np.median([abs(np.corrcoef(a, b)[0, 1]) for a, b in zip(our_rows, their_rows, strict=True)])
    if not likeness > 0.99:
        raise SystemExit(f"{name}: the two sides disagree (median correlation {likeness:.3f}).")
    print(f"{name:22} {our_s * 1e3:9.1f} {their_s * 1e3:12.1f} {their_s / our_s:8.1f} {target:7}", flush=True)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--device", default="cpu")
    parser.add_argument("--batch", type=int, default=256)
    arguments = parser.parse_args()
    warnings.filterwarnings("ignore", "FastICA did not converge")
    random, row = np.random.default_rng(0), partial(compare, device=arguments.device)
    colour = make_colour(arguments.batch, random)
    green = colour[:, 1] - colour[:, 1].mean(-1, keepdims=True)
    times_s = (np.arange(SAMPLES) + random.uniform(0, 0.5, green.shape)) / FPS
    hz = np.arange(40, 220, 0.25) / 60
    pos, ica = methods.create("pos"), methods.create("ica")

    def our_lomb(x: torch.Tensor, time_s: torch.Tensor) -> torch.Tensor:
        return dsp.lomb_periodogram(x, time_s, x.new_tensor(hz))

    def their_lomb(x: np.ndarray, time_s: np.ndarray) -> np.ndarray:
        return signal.lombscargle(time_s, x, 2 * np.pi * hz)

    print(f"{arguments.batch} one-minute traces on {arguments.device}, {torch.get_num_threads()} threads")
    print(f"{'':22} {'ours, ms':>9} {'baseline, ms':>12} {'ratio':>8} {'target':>7}")
    row("pos", 100, lambda x: pos(x[:, None], FPS), pos_by_frame, colour)
    row("ica", 5, lambda x: ica(x[:, None], FPS), ica_by_trace, colour)
    row("lomb, shared times", 5, lambda x, t: our_lomb(x, t[0]), their_lomb, green, times_s[[0] * len(green)])
    row("lomb, times per trace", 5, our_lomb, their_lomb, green, times_s)


if __name__ == "__main__":
    main()
