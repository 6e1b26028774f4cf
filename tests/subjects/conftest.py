import cv2
import numpy as np
import pytest
from skimage import data as samples

from rppg_torch import simulate

FPS = 12


class Studio:
    """Short clips at 12 fps, as lists of pictures. Only the simulated face comes from the package."""

    fps = FPS

    @staticmethod
    def face(**settings):
        usual = {"duration_s": 8, "fps": FPS, "width": 192, "height": 160, "face_size": 0.5, "rate_bpm": 84}
        scene = simulate.Scene(**(usual | {"pulse_amplitude": 0.02, "position": (0.5, 0.5)} | settings))
        return [rgb for rgb, _ in simulate.frames(scene)]

    @staticmethod
    def blood(bpm=84, duration_s=8, lag_s=0.0):
        """`(time, ...)`, with a fundamental of amplitude one. The rate wanders, as a heart's does."""
        time_s = np.subtract.outer(np.arange(round(duration_s * FPS)) / FPS, lag_s)
        phase = 2 * np.pi * bpm / 60 * time_s + 0.4 * np.sin(2 * np.pi * 0.15 * time_s)
        return np.sin(phase) + 0.3 * np.sin(2 * phase)

    @staticmethod
    def shot(pictures, noise=1.0, seed=0):
        random = np.random.default_rng(seed)
        return [
            (one + noise * random.standard_normal(one.shape, np.float32))
            .round()
            .clip(0, 255)
            .astype(np.uint8)
            for one in pictures
        ]

    @staticmethod
    def room():
        """A real photograph with no face, and much brown wood."""
        return cv2.resize(samples.coffee(), (192, 128), interpolation=cv2.INTER_AREA) * np.float32(0.8)

    def skin(self, bpm=84, size=(40, 56), colour=(190, 140, 120), depth=0.008):
        """Mottled skin with a pulse, before the sensor."""
        mottle = cv2.GaussianBlur(np.random.default_rng(1).normal(0, 0.5, size), (0, 0), 1.5)
        still = (1 + mottle[..., None]) * colour
        return [still * (1 - depth * value * np.array([0.45, 1, 0.7])) for value in self.blood(bpm)]

    def wandering(self, reach_px=40, **skin):
        """Skin that crosses a patterned blue wall, and its box in each frame."""
        patches = self.skin(**skin)
        wall = cv2.GaussianBlur(np.random.default_rng(2).normal(1, 0.3, (96, 160)), (0, 0), 2)[..., None]
        left = np.round(50 + reach_px * np.sin(np.arange(len(patches)) / FPS * 0.7)).astype(int)
        boxes = np.array([(x, 28, 56, 40) for x in left])
        pictures = [wall * (60, 90, 140) for _ in patches]
        for picture, patch, (x, y, width, height) in zip(pictures, patches, boxes, strict=True):
            picture[y : y + height, x : x + width] = patch
        return self.shot(pictures), boxes

    @staticmethod
    def masks_of(boxes, shape=(96, 160)):
        masks = np.zeros((len(boxes), *shape), bool)
        for mask, (x, y, width, height) in zip(masks, boxes, strict=True):
            mask[y : y + height, x : x + width] = True
        return masks


@pytest.fixture(scope="session")
def studio():
    return Studio()


@pytest.fixture(scope="session")
def person(studio):
    return studio.face()


@pytest.fixture(scope="session")
def wanderer(studio):
    return studio.wandering()


@pytest.fixture(scope="session")
def write_tracks():
    """Write each list of pictures as a video track, with PyAV alone."""
    import av

    def write(path, *tracks):
        with av.open(str(path), "w") as video:
            streams = [video.add_stream("libx264", FPS, {"qp": "2", "preset": "ultrafast"}) for _ in tracks]
            for stream, pictures in zip(streams, tracks, strict=True):
                stream.height, stream.width = pictures[0].shape[:2]
            for pictures in zip(*tracks, strict=True):
                for stream, rgb in zip(streams, pictures, strict=True):
                    video.mux(stream.encode(av.VideoFrame.from_ndarray(rgb, format="rgb24")))
            for stream in streams:
                video.mux(stream.encode())
        return path

    return write
