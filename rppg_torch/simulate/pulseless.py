"""Scenes that hold no pulse, but much that looks like one."""

from dataclasses import replace
from typing import Any

import numpy as np

from rppg_torch.simulate.scene import Scene

_KINDS = ("still", "shaken", "flickering", "key frames", "coloured flicker", "mixed")
_LAMPS = ((1.0, 0.7, 0.4), (0.4, 0.7, 1.0), (0.43, 1.0, 0.69), (0.0, 1.0, 0.0))


def pulseless_scene(seed: int, base: Scene | None = None) -> tuple[str, Scene]:
    """A photograph of the face of `base`, disturbed at random, and its kind. Seeds take the kinds in turn."""
    random, kind = np.random.default_rng(seed), _KINDS[seed % len(_KINDS)]

    def one_of(*choices: Any) -> Any:
        return choices[random.integers(len(choices))]

    def has(*kinds: str) -> bool:
        return kind in kinds or (kind == "mixed" and random.random() < 0.6)

    settings = {
        "motion": one_of(0.0, 0.0, 0.003, 0.02),
        "noise": random.uniform(0.5, 4),
        "melanin": one_of(0.0, 0.0, 0.5),
        "light": one_of(1.0, 1.0, 0.5),
        "grey": random.random() < 0.12,
        "codec": one_of("h264", "h264", "mpeg4", "lossless"),
    }
    if has("shaken"):
        settings |= {"shake": 10 ** random.uniform(-2.5, -1.2), "shake_hz": random.uniform(0.8, 2.5)}
    if has("flickering", "coloured flicker"):
        settings |= {"flicker": 10 ** random.uniform(-2.7, -1.2), "flicker_hz": random.uniform(0.8, 3)}
    if kind == "coloured flicker":
        settings["flicker_colour"] = one_of(*_LAMPS)
    if has("key frames"):
        settings |= {
            "key_interval_s": one_of(0.4, 0.5, 0.8, 1.0, 1.0, 2.0),
            "bit_rate_kbps": random.uniform(30, 300),
            "codec": one_of("h264", "h264", "mpeg4", "hevc"),
        }
    return kind, replace(base or Scene(), seed=seed, pulse_amplitude=0.0, breathing_depth=0.0, **settings)
