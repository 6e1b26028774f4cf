"""Real people who talk and move, with a real contact pulse laid on their skin before a codec.

Nothing here is taken from the model. The pulse's colour and size are drawn from those that real recordings
show, it is uneven over the face, and each clip is played once.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from fractions import Fraction
from pathlib import Path

import av
import cv2
import numpy as np
from scipy import signal

import rppg_torch

CONTACT_HZ = 60
RATE_FACTORS = (15, 18, 21, 23, 26)  # x264's, whose default is 23
FACE_PX = (100, 190)
LONGEST_S = 20
UNEVENNESS = 0.45  # the spread of the log of the pulse's size over the face
TONE_SPREAD = 0.05  # of normalised red and green, over the skin
SENSOR_NOISE = 2.0  # levels
REACH = 1.0  # face widths of the picture that are kept around the face's path


@dataclass(frozen=True)
class RealPulses:
    """`colours` are `(recording, 3)` over green; `sizes` are the RMS of green, as shares of its level."""

    colours: np.ndarray
    sizes: np.ndarray

    @classmethod
    def of(cls, data: Path) -> "RealPulses":
        """What keeps step with the reference's beats: its colour in PURE, and its size on foreheads."""
        colours, sizes = [], []
        for folder in sorted(data.glob("pure/*")):
            traces = rppg_torch.extract(folder / "colour.csv")
            beats_s = np.genfromtxt(folder / "beats.csv", delimiter=",", names=True)["time_s"]
            swing = _fundamental(traces.colour[0].numpy(), traces.fps, beats_s)
            colours.append((swing / swing[1]).real)
        for path in sorted(data.glob("foreheads/*.csv")):
            rows = np.genfromtxt(path, delimiter=",", names=True)
            peaks, _ = signal.find_peaks(rows["ppg"], prominence=rows["ppg"].std(), distance=10)
            sizes.append(abs(_fundamental(rows["green"][None], 30, peaks / 30)[0]) / np.sqrt(2))
        colours = np.array(colours)
        return cls(colours[(colours > 0).all(1) & (colours < 1.2).all(1)], np.array(sizes))

    def draw(self, random: np.random.Generator) -> np.ndarray:
        """The RMS in red, green and blue. Sizes are spread by a further factor of about two."""
        return random.choice(self.colours) * random.choice(self.sizes) * random.lognormal(0.2, 0.5)


def write_clip(
    video: Path,
    donors: list[Path],
    pulses: RealPulses,
    seed: list[int],
    path: Path,
    *,
    size: float | None = None,
    rate_factor: int | None = None,
    is_still: bool = False,
) -> np.ndarray:
    """Encode one draw to `path`, and return the times of its beats.

    The pulse's `size`, as in `RealPulses`, and x264's `rate_factor` are drawn unless they are given. A clip
    that `is_still` holds the video's first picture, under a sensor's noise.
    """
    random = np.random.default_rng(seed)
    donor, offset_s, speed = random.choice(donors), random.uniform(5, 60), random.uniform(0.85, 1.15)
    ppg = np.genfromtxt(donor / "ppg.csv", delimiter=",", names=True)["ppg"]
    ppg = signal.sosfiltfilt(signal.butter(2, 0.4, "high", fs=CONTACT_HZ, output="sos"), ppg)
    rms = pulses.draw(random) if size is None else size * random.choice(pulses.colours)
    depth = (rms / ppg.std()).astype(np.float32)
    rate_factor = random.choice(RATE_FACTORS) if rate_factor is None else rate_factor
    options = {"crf": str(rate_factor), "preset": "veryfast", "threads": "1"}
    options |= {"tune": "zerolatency"} if random.random() < 0.3 else {}  # as in a call, with no B frames
    with av.open(str(video)) as source, av.open(str(path), "w") as target:
        fps = Fraction(source.streams.video[0].average_rate).limit_denominator(1001)
        stream = target.add_stream("libx264", fps, options)
        faces = _faces(source, video.with_suffix(".csv"), random)
        if is_still:
            faces = _held(*next(faces), round(LONGEST_S * fps), random)
        for index, (rgb, skin) in enumerate(faces):
            if not index:
                stream.height, stream.width = rgb.shape[:2]
            blood = np.interp((offset_s + speed * index / fps) * CONTACT_HZ, np.arange(len(ppg)), ppg)
            rgb *= cv2.merge([1 - skin * np.float32(blood * one) for one in depth])
            rgb = (rgb + random.random(rgb.shape, np.float32)).clip(0, 255).astype(np.uint8)
            target.mux(stream.encode(av.VideoFrame.from_ndarray(rgb, format="rgb24")))
        target.mux(stream.encode())
    return (np.genfromtxt(donor / "beats.csv", delimiter=",", names=True)["time_s"] - offset_s) / speed


def _faces(
    source: av.container.InputContainer, track_path: Path, random: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    """The picture around the face, and the pulse's strength in each of its pixels."""
    track, stream = np.genfromtxt(track_path, delimiter=",", names=True), source.streams.video[0]
    width = np.median(track["width"])
    scale = min(random.uniform(*FACE_PX) / width, 1.0)
    left, top = (max(0, int(track[axis].min() - REACH * width)) for axis in "xy")
    right, bottom = (int(track[axis].max() + REACH * width) for axis in "xy")
    n_frames = min(stream.frames, round(LONGEST_S * stream.average_rate))
    first = random.integers(stream.frames - n_frames + 1)
    field, tone = random.lognormal(-(UNEVENNESS**2) / 2, UNEVENNESS, (5, 4)).astype(np.float32), None
    for index, frame in enumerate(source.decode(video=0)):
        if not first <= index < first + n_frames:
            continue
        whole = [round(side * scale) for side in (frame.width, frame.height)]
        rgb = frame.to_ndarray(width=whole[0], height=whole[1], format="rgb24", interpolation="AREA")
        rgb = rgb[round(top * scale) : round(bottom * scale), round(left * scale) : round(right * scale)]
        rgb = rgb[: len(rgb) // 2 * 2, : rgb.shape[1] // 2 * 2].astype(np.float32)
        x, y, face = (np.interp(index, track["frame"], track[key]) for key in ("x", "y", "width"))
        small = cv2.pyrDown(rgb)
        down, across = np.indices(small.shape[:2], np.float32) * np.float32(2 / scale / face)
        across, down = across + np.float32((left - x) / face), down + np.float32((top - y) / face)
        shares = small[..., :2] / (small @ np.ones((3, 1), np.float32) + 12)  # normalised red and green
        radius = np.hypot(across / 0.55, down / 0.8)
        tone = np.median(shares[radius < 0.5], 0) if tone is None else tone
        is_skin = np.exp(-(np.square(shares - tone) @ np.full(2, TONE_SPREAD**-2, np.float32))) * (
            4 * (1.15 - radius)
        ).clip(0, 1)
        uneven = cv2.remap(
            field, 3 * across + 1.5, 2.5 * down + 2, cv2.INTER_LINEAR, None, cv2.BORDER_REPLICATE
        )
        yield rgb, cv2.resize((is_skin * uneven).astype(np.float32), rgb.shape[1::-1])


def _held(
    rgb: np.ndarray, skin: np.ndarray, n_frames: int, random: np.random.Generator
) -> Iterator[tuple[np.ndarray, np.ndarray]]:
    for _ in range(n_frames):
        yield rgb + SENSOR_NOISE * random.standard_normal(rgb.shape, np.float32), skin


def _fundamental(colour: np.ndarray, fps: float, beats_s: np.ndarray) -> np.ndarray:
    """Each row's complex amplitude at the phase of the beats, as a share of its level."""
    band = signal.butter(2, [0.6, 4], "band", fs=fps, output="sos")
    time_s = np.arange(colour.shape[1]) / fps
    turns = np.interp(time_s, beats_s, np.arange(len(beats_s)), np.nan, np.nan)
    return 2 * np.nanmean(signal.sosfiltfilt(band, np.log(colour)) * np.exp(-2j * np.pi * turns), 1)
