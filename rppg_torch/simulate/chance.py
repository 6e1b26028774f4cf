"""Seeded randomness, with a stream for each purpose, so that changing one setting leaves the rest alone."""

import zlib

import numpy as np

from rppg_torch.simulate.scene import Scene

_N_TONES = 48


def generator(scene: Scene, purpose: str) -> np.random.Generator:
    return np.random.default_rng([scene.seed, zlib.crc32(purpose.encode())])


def wander(scene: Scene, purpose: str, time_s: np.ndarray, low_hz: float, high_hz: float) -> np.ndarray:
    """Smooth noise of unit variance with a 1/f spectrum between two frequencies.

    It is a function of time, so it does not depend on the frame rate or on the clip's length.
    """
    random = generator(scene, purpose)
    tones_hz = low_hz * (high_hz / low_hz) ** random.random(_N_TONES)
    total = np.zeros_like(time_s)
    for tone_hz, start in zip(tones_hz, random.random(_N_TONES), strict=True):
        total += np.cos(2 * np.pi * (tone_hz * time_s + start))
    return total * np.sqrt(2 / _N_TONES)
