"""How much of the pulse survives each way of sending camera frames, and at what bit rate.

    python scripts/benchmarks/transport.py [VIDEO ...]

The pulse is read by `pos` on the grid. Its signal-to-noise ratio is taken against the true pulse of a
simulated clip, or against the pulse in a given video's own frames.
"""

import argparse
from collections.abc import Iterable

import cv2
import numpy as np

from rppg_torch import methods, simulate
from rppg_torch.evaluation.waveforms import waveform_snr_db
from rppg_torch.face import Recorder
from rppg_torch.inputs import Frame
from rppg_torch.inputs.sources import open_frames
from rppg_torch.live.access import Limits
from rppg_torch.live.cameras import FORMAT, HEADER, Canvas

SCENES = {"bright": {}, "dim": {"light": 0.25}, "dark skin": {"melanin": 0.8}}
LONG_SIDE_PX = 320


class Route:
    """One way of sending frames, and the recorder at its far end."""

    def __init__(self, *, shrink=True, crop=False, image=None):
        self.shrink, self.image = shrink, image
        self.canvas = Canvas(Limits()) if crop else None
        self.recorder = Recorder()
        self.n_bytes = 0

    def send(self, rgb, time_s):
        if self.shrink:
            scale = LONG_SIDE_PX / max(rgb.shape)
            rgb = cv2.resize(rgb, None, fx=scale, fy=scale, interpolation=cv2.INTER_AREA)
        message = rgb.tobytes()
        if self.image:
            suffix, *quality = self.image
            message = cv2.imencode(suffix, rgb[..., ::-1], quality)[1]
            rgb = cv2.imdecode(message, cv2.IMREAD_COLOR)[..., ::-1]
        elif self.canvas:
            size, face = rgb.shape[1::-1], next(iter(self.recorder.outlines()), None)
            x, y, width, height = crop = self.canvas.crop_around(face.box) if face else (0, 0, *size)
            message = HEADER.pack(FORMAT, time_s, *size, *crop) + rgb[y : y + height, x : x + width].tobytes()
            rgb, _ = self.canvas.paste(message)
        self.n_bytes += len(message)
        self.recorder.push(Frame.from_array(rgb, time_s))


def measure(frames: Iterable[tuple[np.ndarray, float]], true_pulse=None) -> dict[str, str]:
    routes = {
        "Whole frame, raw, full size": Route(shrink=False),
        "Whole frame, raw": Route(),
        "Face crop, raw": Route(crop=True),
        "JPEG, quality 92": Route(image=(".jpg", cv2.IMWRITE_JPEG_QUALITY, 92)),
        "JPEG, quality 70": Route(image=(".jpg", cv2.IMWRITE_JPEG_QUALITY, 70)),
        "WebP, quality 80": Route(image=(".webp", cv2.IMWRITE_WEBP_QUALITY, 80)),
    }
    for rgb, time_s in frames:
        for route in routes.values():
            route.send(rgb, time_s)
    cells, reference = {}, true_pulse
    for name, route in routes.items():
        traces = route.recorder.traces()[0]
        pulse = methods.create("pos")(
            traces.colour, traces.fps, valid=traces.valid, weight=traces.weight
        ).numpy()
        snr = "reference" if reference is None else f"{waveform_snr_db(pulse, reference, traces.fps):.1f} dB"
        reference = pulse if reference is None else reference
        cells[name] = f"{snr}, {8e-6 * route.n_bytes / traces.duration_s:.1f} Mbit/s"
    return cells


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("videos", nargs="*")
    parser.add_argument("--duration", type=float, default=20.0, help="seconds of each simulated clip")
    arguments = parser.parse_args()
    columns = {}
    for name, settings in SCENES.items():
        scene = simulate.Scene(
            width=640, height=480, duration_s=arguments.duration, face_size=0.35, **settings
        )
        columns[name] = measure(simulate.frames(scene), simulate.truth(scene).pulse)
    for path in arguments.videos:
        with open_frames(path) as video:
            columns[path] = measure(
                (cv2.convertScaleAbs(frame.rgb().clip(0)), frame.time_s) for frame in video
            )
    print("| Form |", " | ".join(columns), "|\n" + "|---" * (len(columns) + 1) + "|")
    for form in columns["bright"]:
        print(f"| {form} |", " | ".join(cells[form] for cells in columns.values()), "|")


if __name__ == "__main__":
    main()
