"""The face detectors, each of which finds the faces in one picture: MTCNN, and a boosted cascade."""

import hashlib
import io
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache
from importlib import metadata, resources
from pathlib import Path
from typing import Any

import cv2
import numpy as np
import torch
from torch import Tensor, nn
from torch.nn import functional as F

from rppg_torch.errors import InputError
from rppg_torch.face.pose import FACE, LANDMARKS, Box, Pose, to_complex


@dataclass(frozen=True, eq=False)
class Detection:
    """One face in a picture.

    Attributes:
        box: Its x, y, width and height in pixels, from the forehead to the chin.
        landmarks: `(5, 2)`, x and y of the eyes, the nose and the corners of the mouth, each pair from
            the left of the picture. Without them, the face is taken to be upright.
        score: The detector's confidence, up to 1. A doubtful face must be found in more views to count.
    """

    box: tuple[float, float, float, float]
    landmarks: np.ndarray | None = None
    score: float = 1.0

    @property
    def pose(self) -> Pose:
        """The face's pose in the picture: from its landmarks, or upright in its box."""
        if self.landmarks is not None:
            return Pose.fit(LANDMARKS, to_complex(self.landmarks))
        box = Box(*map(float, self.box))
        return Pose(box.centre, complex((box.width * box.height / FACE.height) ** 0.5))


Detector = Callable[[np.ndarray, float], Sequence[Detection]]
"""`detector(rgb, min_face_px)` finds the faces in `(height, width, 3)` uint8. It may miss smaller ones."""


# MTCNN (Zhang, Zhang, Li and Qiao 2016): three small networks, each of which checks the boxes of the last.

_WINDOW_PX = 12  # the first network sees a window this wide, every second pixel
_PYRAMID_STEP = 0.709
_MIN_PROPOSAL, _MIN_REFINED, _MIN_FINAL = 0.6, 0.7, 0.9  # the score that each network must give
_MAX_PROPOSALS, _MAX_REFINED = 128, 32
_MID_LEVEL = 140  # what the networks are shown of any part of the picture
_EVENNESS = 0.8  # the share of the differences in log brightness between parts that is taken out
_DARK_SHARE = 0.1  # of the mean brightness. It bounds the gain in deep shadows


def detect_mtcnn(rgb: np.ndarray, min_face_px: float) -> list[Detection]:
    """Find faces and their five landmarks in `(height, width, 3)` uint8, the surest first."""
    even = _evenly_lit(rgb, min_face_px)
    boxes, score = _propose(even, min_face_px)
    boxes = _square(boxes[_suppress(boxes, score, 0.5, _MAX_PROPOSALS)])
    boxes, score, _ = _refine([even], boxes, "rnet", 24, _MIN_REFINED)
    boxes = _square(boxes[_suppress(boxes, score, 0.5, _MAX_REFINED)])
    boxes, score, landmarks = _refine([rgb, even], boxes, "onet", 48, _MIN_FINAL)
    rectangles = np.hstack([boxes[:, :2], _size(boxes)])
    return [
        Detection(tuple(rectangles[index].tolist()), landmarks[index], float(score[index]))
        for index in _suppress(boxes, score, 0.3, _MAX_REFINED)
    ]


def _evenly_lit(rgb: np.ndarray, face_px: float) -> np.ndarray:
    """With every part of a face's size about equally bright.

    The networks were trained on well-lit faces. They miss one that is half in shadow, or dark.
    """
    grey, size = cv2.cvtColor(rgb, cv2.COLOR_RGB2GRAY).astype(np.float32), (int(face_px) | 1,) * 2
    light = cv2.blur(cv2.blur(grey, size), size) + _DARK_SHARE * grey.mean() + 1
    gain = _MID_LEVEL / light.mean() * cv2.pow(light.mean() / light, _EVENNESS)
    return cv2.multiply(rgb, cv2.merge([gain] * 3), dtype=cv2.CV_8U)


def _run(name: str, pictures: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    with torch.no_grad():
        score, shifts = load_network(name)(torch.from_numpy(pictures).float())
    return score.float().numpy(), shifts.float().numpy()


def _propose(rgb: np.ndarray, min_face_px: float) -> tuple[np.ndarray, np.ndarray]:
    """Scan a pyramid. Boxes are `(face, 4)`: left, top, right and bottom."""
    boxes, scores = [np.empty((0, 4))], [np.empty(0)]
    full_size = np.array(rgb.shape[1::-1])
    scale, level = _WINDOW_PX / min_face_px, rgb
    while min(size := (full_size * scale).round().astype(int)) >= _WINDOW_PX:
        interpolation = cv2.INTER_AREA if level is rgb else cv2.INTER_LINEAR
        level = cv2.resize(level, size.tolist(), interpolation=interpolation)
        score, shifts = (output[0] for output in _run("pnet", level[None]))
        rows, columns = found = np.nonzero(score > _MIN_PROPOSAL)
        corner = 2 * np.stack([columns, rows], 1)
        window = np.hstack([corner, corner + _WINDOW_PX])
        boxes.append((window + _WINDOW_PX * shifts[found]) * np.tile(full_size / size, 2))
        scores.append(score[found])
        scale *= _PYRAMID_STEP
    return np.concatenate(boxes), np.concatenate(scores)


def _refine(
    pictures: Sequence[np.ndarray], boxes: np.ndarray, name: str, side: int, min_score: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Score the crop of each square box in each picture. Returns better boxes, scores and any landmarks."""
    if not len(boxes):
        return boxes, np.empty(0), np.empty((0, 5, 2))
    crops = np.stack([_crop(rgb, box, side) for rgb in pictures for box in boxes])
    boxes = np.tile(boxes, (len(pictures), 1))
    score, shifts = (output[:, 0, 0] for output in _run(name, crops))
    boxes, shifts, score = (part[score > min_score] for part in (boxes, shifts, score))
    size = _size(boxes)
    landmarks = shifts[:, 4:].reshape(len(boxes), 2, shifts.shape[1] // 2 - 2).swapaxes(1, 2)
    return boxes + shifts[:, :4] * np.tile(size, 2), score, boxes[:, None, :2] + landmarks * size[:, None]


def _crop(rgb: np.ndarray, box: np.ndarray, side: int) -> np.ndarray:
    left, top, right, bottom = box.tolist()
    width = max(round(right - left), 1)
    crop = cv2.getRectSubPix(rgb, (width, width), ((left + right - 1) / 2, (top + bottom - 1) / 2))
    return cv2.resize(crop, (side, side), interpolation=cv2.INTER_AREA if width > side else cv2.INTER_LINEAR)


def _size(boxes: np.ndarray) -> np.ndarray:
    return boxes[:, 2:] - boxes[:, :2]


def _square(boxes: np.ndarray) -> np.ndarray:
    centre, half = (boxes[:, :2] + boxes[:, 2:]) / 2, _size(boxes).max(1, keepdims=True) / 2
    return np.hstack([centre - half, centre + half])


def _suppress(boxes: np.ndarray, score: np.ndarray, max_overlap: float, most: int) -> np.ndarray:
    """Indices of the best boxes, less those whose intersection over union with a better one is large."""
    rectangles = np.hstack([boxes[:, :2], _size(boxes)])
    kept = cv2.dnn.NMSBoxes(rectangles.tolist(), score.tolist(), 0.0, max_overlap)
    return np.array(kept, dtype=np.intp).ravel()[:most]


# MTCNN's networks, with the weights that the `mtcnn` wheel carries.

_SHA256 = {
    "pnet": "ea6b0c3e685ebee3165326ad6484acc95f2ef78f1c94fbf40a55704fa989f7b5",
    "rnet": "cb00e6460f3c98b0bfafaba3c0a0ded4bdf6e62cee7174d969e8670d7e757fee",
    "onet": "94f6ea2f4cf985275ee958cdd762d17b6009348a4fb9d8c6be39ba73ffd22ca3",
}
# The size of the max-pool after each hidden layer, or 0 for none.
_POOLS = {"pnet": (2, 0, 0), "rnet": (3, 3, 0, 0), "onet": (3, 3, 2, 0, 0)}
_REINSTALL = "Run: pip install --force-reinstall mtcnn==1.0.0"


class _Network(nn.Module):
    """Convolutions with PReLU and max-pooling, then a linear head. Dense layers run as convolutions."""

    def __init__(self, arrays: Sequence[np.ndarray], pools: Sequence[int]) -> None:
        super().__init__()
        self.pools = pools
        hidden, heads = list(arrays[: 3 * len(pools)]), arrays[3 * len(pools) :]
        hidden += [np.concatenate(heads[0::2], -1), np.concatenate(heads[1::2])]
        n_inputs = 3
        for index in range(0, len(hidden), 3):  # each layer has a kernel, a bias and PReLU's slopes
            hidden[index] = _kernel(hidden[index], n_inputs)
            n_inputs = len(hidden[index])
        self.weights = nn.ParameterList(
            nn.Parameter(torch.from_numpy(array if array.ndim == 4 else array.ravel()), requires_grad=False)
            for array in hidden
        )

    def forward(self, rgb: Tensor) -> tuple[Tensor, Tensor]:
        """Score `(batch, height, width, 3)` pictures from 0 to 255.

        Returns:
            The probability of a face, `(batch, row, column)`, and `(batch, row, column, 4 or 14)`: the
            shifts of the box's edges, then the landmarks' five x and five y, all in box sizes.
        """
        x = (rgb.permute(0, 3, 1, 2) - 127.5) / 128
        weights = self.parameters()
        for pool in self.pools:
            x = F.prelu(F.conv2d(x, next(weights), next(weights)), next(weights))
            x = F.max_pool2d(x, pool, 2, ceil_mode=True) if pool else x
        x = F.conv2d(x, next(weights), next(weights)).permute(0, 2, 3, 1)
        return (x[..., -1] - x[..., -2]).sigmoid(), x[..., :-2]


@cache
def load_network(name: str) -> _Network:
    """Load `pnet`, `rnet` or `onet`. The file is a pickle, so only the known bytes are accepted."""
    import joblib

    try:
        path = Path(str(metadata.distribution("mtcnn").locate_file(f"mtcnn/assets/weights/{name}.lz4")))
        stored = path.read_bytes()
    except (metadata.PackageNotFoundError, OSError):
        raise InputError(f"The face detector's weights are missing. {_REINSTALL}") from None
    if hashlib.sha256(stored).hexdigest() != _SHA256[name]:
        raise InputError(f"{path} is not the expected file. {_REINSTALL}")
    return _Network(joblib.load(io.BytesIO(stored)), _POOLS[name])


def _kernel(stored: np.ndarray, n_inputs: int) -> np.ndarray:
    """From Keras's layout to torch's. A dense layer was trained on its input flattened column by column."""
    if stored.ndim == 2:
        side = round((len(stored) / n_inputs) ** 0.5)
        stored = stored.reshape(side, side, n_inputs, -1).swapaxes(0, 1)
    return np.ascontiguousarray(stored.transpose(3, 0, 1, 2)).transpose(0, 3, 1, 2)  # channels last


# scikit-image's boosted cascade of local binary patterns, a detector in the manner of Viola and Jones.

_CASCADE_WINDOW_PX = 24


def detect_cascade(rgb: np.ndarray, min_face_px: float) -> list[Detection]:
    """Find upright, frontal faces in `(height, width, 3)` uint8. It gives no landmarks."""
    smallest, largest = max(round(min_face_px), _CASCADE_WINDOW_PX), min(rgb.shape[:2])
    if smallest >= largest:
        return []
    found = _cascade().detect_multi_scale(
        rgb, scale_factor=1.1, step_ratio=1, min_size=(smallest, smallest), max_size=(largest, largest)
    )
    return [Detection((face["c"], face["r"], face["width"], face["height"])) for face in found]


@cache
def _cascade() -> Any:
    from skimage.feature import Cascade

    # Named directly, because scikit-image's own look-up may try to download it.
    return Cascade(str(resources.files("skimage") / "data" / "lbpcascade_frontalface_opencv.xml"))


DETECTORS: dict[str, Detector] = {"mtcnn": detect_mtcnn, "cascade": detect_cascade}
"""The face detectors by name. Each is `detector(rgb, min_face_px) -> list[Detection]`."""
