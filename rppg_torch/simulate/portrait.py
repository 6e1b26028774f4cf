"""A still picture of a face, upright and at the size that a scene asks for."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.limits import check_resolution

_EYES_APART = 0.47  # in face widths
_REACH = 3.0  # face widths of the picture that are kept on each side of the face
# Eyes, nose and corners of the mouth, as x and y.
_ASTRONAUT_LANDMARKS = np.array([[203.5, 100.7], [246.7, 103.2], [223, 125], [204.2, 140], [243.5, 141.7]])


@dataclass(frozen=True, eq=False)
class Portrait:
    """A picture whose eyes are level.

    Attributes:
        rgb: `(height, width, 3)`, float32 from 0 to 255.
        centre: The face's x and y in `rgb`, half-way from the eyes to the mouth.
        face_px: The face's width.
        mouth: How far the mouth is below `centre`, and the eyes above it, in face widths.
    """

    rgb: np.ndarray
    centre: np.ndarray
    face_px: float
    mouth: float


def load_portrait(path: str | Path | None, *, face_px: float, frame_px: int) -> Portrait:
    """Read a picture, or take the astronaut, and scale it for a frame whose longer side is `frame_px`."""
    rgb, landmarks = _astronaut() if path is None else _read(Path(path))
    eyes, mouth = landmarks[:2].mean(0), landmarks[3:].mean(0)
    across = landmarks[1] - landmarks[0]
    scale = _EYES_APART * face_px / float(np.hypot(*across))
    picture: np.ndarray = rgb.astype(np.float32)
    if scale < 1:
        picture = cv2.GaussianBlur(picture, (0, 0), 0.5 * np.sqrt(scale**-2 - 1) + 1e-3)

    half = int(max(1.5 * face_px, min(_REACH * face_px, 0.75 * frame_px)))
    centre = (eyes + mouth) / 2
    matrix = cv2.getRotationMatrix2D(tuple(centre), np.degrees(np.arctan2(across[1], across[0])), scale)
    matrix[:, 2] += half - centre
    size = (2 * half, 2 * half)
    picture = cv2.warpAffine(picture, matrix, size, flags=cv2.INTER_CUBIC, borderMode=cv2.BORDER_REPLICATE)
    drop = float(np.hypot(*(mouth - centre))) * scale / face_px
    return Portrait(picture.clip(0, 255), np.array([half, half], dtype=float), face_px, drop)


def _astronaut() -> tuple[np.ndarray, np.ndarray]:
    """NASA's portrait of Eileen Collins, with the fringe lifted: some methods read only the forehead."""
    from skimage.data import astronaut

    rgb = astronaut()
    y, x = np.indices(rgb.shape[:2], dtype=np.float32)
    above_brows = 87 + 0.11 * (x - 225) - y
    lift = np.interp(above_brows, [1, 23, 75], [0, 19, 0]) * np.exp(-(((x - 227) / 42) ** 4))
    return cv2.remap(rgb, x, (y + lift).astype(np.float32), cv2.INTER_CUBIC), _ASTRONAUT_LANDMARKS


def _read(path: Path) -> tuple[np.ndarray, np.ndarray]:
    """A picture, and the landmarks of its largest face."""
    from rppg_torch.face import DETECTORS  # loads torch, which the default portrait does not need

    try:
        picture = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR)
    except OSError as error:
        raise InputError(f"Cannot read the portrait {path}: {error.strerror}.") from None
    except cv2.error:
        picture = None
    if picture is None:
        raise InputError(f"The portrait {path} is not a picture. Give a JPEG or PNG file.")
    check_resolution(picture.shape[1], picture.shape[0], f"The portrait {path}")
    rgb = cv2.cvtColor(picture, cv2.COLOR_BGR2RGB)
    faces = DETECTORS["mtcnn"](rgb, max(20, min(rgb.shape[:2]) / 12))
    if not faces:
        raise InputError(f"No face was found in the portrait {path}. It needs one that faces the camera.")
    return rgb, np.asarray(max(faces, key=lambda face: face.box[2]).landmarks, dtype=float)
