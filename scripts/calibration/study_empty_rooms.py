"""How often a picture with nobody in it gets a rate from a patch of the colour of skin.

    python scripts/calibration/study_empty_rooms.py [--clips 120]

Each clip is 15 s of one of scikit-image's photographs, or of a blank wall, with sensor noise, a camera that
may shake, a lamp that may flicker, and H.264.
"""

import argparse
import tempfile
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
import torch
from skimage import data

import rppg_torch
from rppg_torch.inputs.video.writer import write_video

FPS, DURATION_S, SIZE = 30, 15, (256, 192)
LAMPS = {
    "steady": (0, 0, 0),
    "white": (1, 1, 1),
    "warm": (1, 0.7, 0.4),
    "cool": (0.4, 0.7, 1),
    "green": (0, 1, 0),
}


def views() -> dict[str, np.ndarray]:
    tinted = {"bricks": (data.brick(), (1.3, 0.9, 0.7)), "gravel": (data.gravel(), (1.1, 0.9, 0.75))}
    pictures = {"coffee": data.coffee(), "cat": data.chelsea(), "rocket": data.rocket()}
    pictures |= {name: grey[..., None] * np.array(tint) for name, (grey, tint) in tinted.items()}
    pictures["wall"] = np.linspace(0.8, 1, 64)[:, None, None] * np.full((64, 64, 3), (220, 185, 160))
    return {
        name: 0.8 * cv2.resize(one.astype("f"), SIZE, interpolation=cv2.INTER_AREA)
        for name, one in pictures.items()
    }


def frames(picture: np.ndarray, lamp: str, random: np.random.Generator) -> Iterator[tuple[np.ndarray, float]]:
    noise, flicker = random.uniform(0.5, 4), 10 ** random.uniform(-2.7, -1.2) * np.float32(LAMPS[lamp])
    shake_px, (flicker_hz, shake_hz) = random.choice([0, 0.2, 2]), random.uniform(0.8, 2.5, 2)
    for time_s in np.arange(FPS * DURATION_S) / FPS:
        shift = np.array([[1, 0, 1], [0, 1, 0.6]]) * [1, 1, shake_px * np.sin(2 * np.pi * shake_hz * time_s)]
        rgb = cv2.warpAffine(picture, shift, SIZE, borderMode=cv2.BORDER_REFLECT)
        rgb = rgb * (1 + flicker * np.float32(np.sin(2 * np.pi * flicker_hz * time_s)))
        yield (rgb + noise * random.standard_normal(rgb.shape, "f")).round().clip(0, 255).astype("u1"), time_s


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("--clips", type=int, default=120)
    n_clips, pictures, n_false = parser.parse_args().clips, views(), 0
    torch.set_num_threads(1)
    cv2.setNumThreads(1)
    with tempfile.TemporaryDirectory() as folder:
        for seed in range(n_clips):
            random, path = np.random.default_rng(seed), Path(folder, "room.mp4")
            view, lamp = list(pictures)[seed % len(pictures)], list(LAMPS)[seed % len(LAMPS)]
            write_video(
                path,
                frames(pictures[view], lamp, random),
                fps=FPS,
                bit_rate_kbps=random.choice([150, 600, 3000]),
            )
            if (result := rppg_torch.fit(path)).rate_bpm:
                n_false += 1
                print(
                    f"{seed}: {view}, {lamp} lamp: {result.rate_bpm:.0f} bpm. {result.warnings[0]}",
                    flush=True,
                )
    print(f"{n_false} of {n_clips} clips got a rate")


if __name__ == "__main__":
    main()
