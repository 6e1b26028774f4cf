"""The time for which a face is kept, by the brightness of its skin, on clips that are made harder.

    python scripts/benchmarks/keeping.py DATA [--clips FOLDER]

`DATA` has `talkers/` and `portraits/`, as in docs/data.md. Each portrait is filmed by a camera that sways.
"""

import argparse
import tempfile
from collections.abc import Iterator
from itertools import islice, pairwise
from pathlib import Path

import av
import cv2
import numpy as np

from rppg_torch import extract_faces, face

FPS, LONGEST_S, PORTRAIT_S = 25, 20, 8
FACE_PX = 130
NOISE_LEVELS = 1.5  # of the sensor, after the light has changed
DARK_SKIN = np.float32([0.4, 0.33, 0.3])  # times red, green and blue. Eyes, teeth, hair and the room stay
LIGHTS = ("as filmed", "a quarter", "from one side", "dark skin", "dark skin, a quarter")
BRIGHTNESS = (0, 20, 50, 100, 256)  # of the skin's green, in levels

Clip = Iterator[tuple[np.ndarray, complex]]  # pictures, each with the middle of the face


def talker(video: Path) -> Clip:
    track = np.genfromtxt(video.with_suffix(".csv"), delimiter=",", names=True)
    width = np.median(track["width"])
    left, top = (max(0, int(track[axis].min() - 1.3 * width)) for axis in "xy")
    right, bottom = (int(track[axis].max() + 1.3 * width) for axis in "xy")
    scale = FACE_PX / width
    with av.open(str(video)) as container:
        for index, frame in enumerate(islice(container.decode(video=0), LONGEST_S * FPS)):
            rgb = frame.to_ndarray(format="rgb24")[top:bottom, left:right]
            x, y = (np.interp(index, track["frame"], track[axis]) for axis in "xy")
            small = cv2.resize(rgb, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
            yield small, complex(x - left, y - top) * scale


def portrait(path: Path) -> Clip:
    rgb = cv2.cvtColor(cv2.imread(str(path)), cv2.COLOR_BGR2RGB)
    [box] = face.track([(rgb, 0.0)])
    scale, middle = FACE_PX / box.width, box.centre
    rgb = cv2.GaussianBlur(rgb, (0, 0), 0.4 / scale)
    for time_s in np.arange(PORTRAIT_S * FPS) / FPS:
        place = complex(160 + 30 * np.sin(2 * time_s), 160 + 10 * np.sin(3 * time_s))
        affine = cv2.getRotationMatrix2D((middle.real, middle.imag), 15 * np.sin(1.3 * time_s), scale)
        affine[:, 2] += (place - middle).real, (place - middle).imag
        yield cv2.warpAffine(rgb, affine, (320, 320), borderMode=cv2.BORDER_REPLICATE), place


def inner_face(rgb: np.ndarray, middle: complex) -> np.ndarray:
    """`(pixel, channel)`, the nose and the cheeks."""
    return cv2.getRectSubPix(rgb, (FACE_PX // 2, FACE_PX // 3), (middle.real, middle.imag)).reshape(-1, 3)


def gain_of(light: str, rgb: np.ndarray, middle: complex, tone: np.ndarray) -> np.ndarray:
    """What each pixel is multiplied by. `tone` is the skin's log colour."""
    gain = np.float32(0.25 if "quarter" in light else 1)
    if light == "from one side":  # the far cheek is in the nose's shadow, and gets an eighth
        across = (np.arange(rgb.shape[1], dtype=np.float32) - middle.real) / FACE_PX
        gain = (0.56 + 0.44 * np.tanh(across / 0.12))[:, None]
    if "dark skin" in light:
        offset = cv2.log(cv2.GaussianBlur(rgb, (5, 5), 1).astype(np.float32) + 4) - tone
        green = offset[..., 1]
        distance = ((offset[..., 0] - green) ** 2 + (offset[..., 2] - green) ** 2) / 0.25**2 + green**2
        gain = gain * (1 + cv2.exp(-(distance**2) / 4)[..., None] * (DARK_SKIN - 1))
    return gain


def write(path: Path, clip: list[tuple[np.ndarray, complex]], light: str) -> None:
    """As H.264, with the brightness of the skin as its title."""
    tone = np.log(np.median(inner_face(*clip[0]), 0).astype(np.float32) + 4)
    shape = clip[0][0].shape
    noise = np.random.default_rng(0).normal(0, NOISE_LEVELS, (len(clip) + shape[0], *shape[1:])).astype("f4")
    frames = [
        cv2.convertScaleAbs((rgb * gain_of(light, rgb, middle, tone) + noise[n : n + len(rgb)]).clip(0))
        for (rgb, middle), n in zip(clip, np.random.default_rng(1).permutation(len(clip)), strict=True)
    ]
    with av.open(str(path), "w") as video:
        video.metadata["title"] = str(np.median(inner_face(frames[0], clip[0][1])[:, 1]))
        stream = video.add_stream("libx264", FPS, {"crf": "21", "preset": "superfast", "threads": "1"})
        stream.height, stream.width = height, width = shape[0] // 2 * 2, shape[1] // 2 * 2
        for rgb in frames:
            video.mux(stream.encode(av.VideoFrame.from_ndarray(rgb[:height, :width].copy(), format="rgb24")))
        video.mux(stream.encode())


def make_clips(data: Path, folder: Path) -> Iterator[tuple[str, str, Path]]:
    """Each clip's set, its light and its path. Those that are in `folder` already are kept."""
    videos = [path for path in sorted(data.glob("talkers/*")) if path.suffix in (".mp4", ".mov")]
    for source in [*videos, *sorted(data.glob("portraits/*.jpg"))]:
        clip = []
        for light in LIGHTS:
            if not (path := folder / f"{source.stem} {light}.mp4").exists():
                clip = clip or list(talker(source) if source in videos else portrait(source))
                write(path, clip, light)
            yield source.parent.name, light, path


def report(name: str, kept: list[float]) -> None:
    if kept:
        n_whole = sum(share >= 0.95 for share in kept)
        print(f"{name:45} {np.mean(kept):6.1%} of the time; {n_whole} of {len(kept)} clips for 95 % or more")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("data", type=Path)
    parser.add_argument("--clips", type=Path, help="a folder that keeps the clips between runs")
    args, rows = parser.parse_args(), []
    with tempfile.TemporaryDirectory() as scratch:
        for kind, light, path in make_clips(args.data, args.clips or Path(scratch)):
            faces = extract_faces(path, faces=3, regions="box").faces
            shares = [round(traces.seen.float().mean().item(), 3) for traces in faces]
            with av.open(str(path)) as video:
                rows.append((kind, light, float(video.metadata["title"]), max(shares, default=0), len(faces)))
            if len(faces) != 1 or shares[0] < 0.95:
                print(f"  {path.stem}: {shares}", flush=True)
    for kind in ("talkers", "portraits"):
        own = [row[1:] for row in rows if row[0] == kind]
        for name in LIGHTS:
            report(f"{kind}, {name}", [kept for light, _, kept, _ in own if light == name])
        for low, high in pairwise(BRIGHTNESS):
            in_range = [kept for _, green, kept, _ in own if low <= green < high]
            report(f"{kind}, skin from {low} to {high - 1}", in_range)
        print(
            f"{kind}: {sum(n_faces > 1 for *_, n_faces in own)} of {len(own)} clips have more than one face"
        )


if __name__ == "__main__":
    main()
