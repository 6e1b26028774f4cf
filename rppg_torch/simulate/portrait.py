"""The person in a clip: a still portrait, how its skin reflects light, its shape in depth, and a hand."""

from dataclasses import dataclass
from pathlib import Path

import cv2
import numpy as np

from rppg_torch.errors import InputError
from rppg_torch.inputs.limits import check_resolution
from rppg_torch.simulate.scene import Colour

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


# The skin

_MELANIN = np.array([1.4, 1.95, 2.6])  # optical depth of the darkest epidermis, in and out again
_SURFACE = 0.1  # share of the portrait's brightness that never entered the skin
_HEADROOM = 0.85  # portraits are exposed close to white, where the pulse would clip


@dataclass(frozen=True, eq=False)
class Skin:
    """A picture, and the patterns that are added to the part of it within `box`.

    Attributes:
        picture: `(height, width, 3)`, float32 RGB at mean blood volume.
        box: The rows and columns of `picture` that hold the head.
        blood: What a unit of blood volume adds, at a pulse amplitude of 1. It is negative.
        shading: What a unit turn towards the light adds.
        highlights: What a unit of shine adds.
        jaw: `(rows, columns)`, how far each pixel follows the chin, from 0 to 1.
    """

    picture: np.ndarray
    box: tuple[slice, slice]
    blood: np.ndarray
    shading: np.ndarray
    highlights: np.ndarray
    jaw: np.ndarray


def model_skin(portrait: Portrait, *, melanin: float, pulse_colour: Colour) -> Skin:
    """Split the skin's light into a neutral sheen from its surface, and coloured light from beneath.

    Only the second passes through melanin and blood.
    """
    column, row = portrait.centre
    size = portrait.face_px
    box = (
        slice(int(row - 1.1 * size), int(row + 1.2 * size)),
        slice(int(column - 0.8 * size), int(column + 0.8 * size)),
    )
    y, x = (np.mgrid[box] - np.array([row, column])[:, None, None]) / size
    picture = portrait.rgb * np.float32(_HEADROOM)
    head = picture[box].copy()
    mask = _skin_mask(head, x, y, portrait)[..., None]

    brightness = head.mean(-1, keepdims=True)
    surface = np.minimum(_SURFACE * brightness, head)
    transmitted = np.exp(-melanin * _MELANIN * _pigmented(mask, size))
    picture[box] = surface + (head - surface) * transmitted
    body = mask * (head - surface) * transmitted
    perfusion = _perfusion(x, y, portrait.mouth)[..., None]
    forehead, nose = _spot(x, y, 0, -0.5, 0.3, 0.15), _spot(x, y, 0, 0, 0.08, 0.2)
    shiny = forehead + nose + _spot(abs(x), y, 0.27, 0, 0.14, 0.1)  # and both cheekbones
    below_lips = ((y - portrait.mouth) / 0.08 + 0.3).clip(0, 1)
    return Skin(
        picture=picture,
        box=box,
        blood=(-body * perfusion * np.array(pulse_colour) / (1 - _SURFACE)).astype(np.float32),
        shading=(mask * picture[box] * (x[..., None] + 0.2)).astype(np.float32),
        highlights=(mask * brightness * (0.2 + shiny[..., None]) * np.ones(3)).astype(np.float32),
        jaw=(below_lips * _spot(x, y, 0, portrait.mouth + 0.15, 0.35, 0.4)).astype(np.float32),
    )


def _skin_mask(head: np.ndarray, x: np.ndarray, y: np.ndarray, portrait: Portrait) -> np.ndarray:
    """From 0 to 1: within the outline of a face and neck, and coloured like the cheeks and nose."""
    colour = np.log(cv2.GaussianBlur(head, (0, 0), 0.008 * portrait.face_px) + 4)
    red, green, blue = np.moveaxis(colour, -1, 0)
    features = np.stack([red - green, green - blue, green], -1)
    sample = features[(abs(x) < 0.36) & (abs(y + 0.02) < 0.1)]
    tolerance = np.array([0.09, 0.13, 0.45]) + 1.5 * sample.std(0)
    distance = np.linalg.norm((features - np.median(sample, 0)) / tolerance, axis=-1)

    face = np.hypot(x / 0.53, (y + 0.06) / 0.7)
    neck = np.hypot(x / 0.42, (y - 0.4) / 0.5)
    eyes = np.hypot((abs(x) - 0.235) / 0.09, (y + portrait.mouth) / 0.035)
    teeth = np.hypot(x / 0.17, (y - portrait.mouth - 0.02) / 0.035)
    outline = ((1.03 - np.minimum(face, neck)) / 0.06).clip(0, 1)
    outline *= ((np.minimum(eyes, teeth) - 0.7) / 0.5).clip(0, 1)
    return outline * ((1.9 - distance) / 0.8).clip(0, 1)


def _pigmented(mask: np.ndarray, face_px: float) -> np.ndarray:
    """The skin with its creases and edges, which would stand out if they stayed light."""
    disc = cv2.getStructuringElement(cv2.MORPH_ELLIPSE, (2 * round(0.02 * face_px) + 1,) * 2)
    return cv2.GaussianBlur(cv2.dilate(np.minimum(3 * mask, 1), disc), (0, 0), 0.015 * face_px)[..., None]


def _perfusion(x: np.ndarray, y: np.ndarray, mouth: float) -> np.ndarray:
    """1 on the forehead and cheeks, falling to 0.4 on the chin and neck."""
    forehead, cheeks = _spot(x, y, 0, -mouth - 0.25, 0.4, 0.22), _spot(abs(x), y, 0.25, 0.02, 0.22, 0.2)
    return 0.4 + 0.6 * np.maximum(forehead, cheeks)


def _spot(x: np.ndarray, y: np.ndarray, at_x: float, at_y: float, wide: float, tall: float) -> np.ndarray:
    return np.exp(-(((x - at_x) / wide) ** 2) - ((y - at_y) / tall) ** 2)


# The head in depth

_HALF_WIDTH, _HALF_HEIGHT, _DEPTH = 0.56, 0.95, 0.45  # of the head, in face widths
_NOSE = 0.14
_LAMP = np.array([0.2, -0.2, 0.96])  # towards the light: to the right, up, and towards the camera
_AMBIENT = 0.6


class HeadShape:
    """A rounded head with a nose, lit from one side, on which the `box` of a portrait is wrapped to turn it.

    The surface turns about an upright axis in the plane of the head's outline, so the outline stays put while
    the features slide, one cheek narrows and hides, and the shading changes.
    """

    def __init__(self, portrait: Portrait, box: tuple[slice, slice]) -> None:
        y, x = (np.mgrid[box] - portrait.centre[::-1, None, None]) / portrait.face_px
        dome = np.sqrt((1 - (x / _HALF_WIDTH) ** 2 - (y / _HALF_HEIGHT) ** 2).clip(0))
        depth = _DEPTH * dome + _NOSE * np.exp(-((x / 0.09) ** 2) - (y / 0.16) ** 2)
        self._depth_px = cv2.GaussianBlur(depth * portrait.face_px, (0, 0), 0.02 * portrait.face_px)
        down, across = np.gradient(self._depth_px)
        normal = np.stack([-across, -down, np.ones_like(down)], -1)
        self._normal = normal / np.linalg.norm(normal, axis=-1, keepdims=True)
        self._inside = (1.5 * dome**2).clip(0, 1)
        self._rows, self._columns = np.indices(depth.shape, dtype=np.float32)

    def turned(self, picture: np.ndarray, yaw: float) -> np.ndarray:
        """`picture`, float32 RGB of the box, turned by `yaw` radians towards the right of the frame."""
        gain = 1 + self._inside * (self._lit(yaw) / self._lit(0.0) - 1)
        lands = self._columns + self._depth_px * np.sin(yaw)
        # Where the surface folds over, the nearer part hides the rest.
        if yaw > 0:
            lands = np.maximum.accumulate(lands, 1)
        else:
            lands = np.minimum.accumulate(lands[:, ::-1], 1)[:, ::-1]
        columns = self._columns[0]
        source = np.array([np.interp(columns, row, columns) for row in lands], np.float32)
        shaded = picture * gain[..., None].astype(np.float32)
        return cv2.remap(shaded, source, self._rows, cv2.INTER_LINEAR, borderMode=cv2.BORDER_REPLICATE)

    def _lit(self, yaw: float) -> np.ndarray:
        """Lambert's law. To turn the head one way is to turn the lamp the other."""
        x, y, z = _LAMP
        lamp = np.array([x * np.cos(yaw) - z * np.sin(yaw), y, x * np.sin(yaw) + z * np.cos(yaw)])
        return _AMBIENT + (1 - _AMBIENT) * (self._normal @ lamp).clip(0)


# The hand

# From, to and radius, in face widths from the middle of the palm: arm, palm, thumb and four fingers.
_HAND_PARTS = (
    (0.2j, 0.3 + 3j, 0.17),
    (-0.03j, 0.1j, 0.26),
    (-0.17 + 0.15j, -0.42 - 0.12j, 0.065),
    (-0.19 - 0.1j, -0.25 - 0.62j, 0.06),
    (-0.06 - 0.1j, -0.08 - 0.7j, 0.06),
    (0.07 - 0.1j, 0.09 - 0.65j, 0.058),
    (0.19 - 0.1j, 0.26 - 0.5j, 0.052),
)
_PALM_BELOW = 0.35  # face widths below the middle of the face
_SHADOW, _SHADOW_OFFSET, _SHADOW_BLUR = 0.25, -0.08 + 0.05j, 0.05


class Hand:
    """A hand that passes in front of the face, with its shadow. It has the face's colour, and no pulse."""

    def __init__(self, portrait: Portrait, canvas: np.ndarray) -> None:
        self._face_px = portrait.face_px
        y, x = (np.indices(canvas.shape[:2]) - portrait.centre[::-1, None, None]) / portrait.face_px
        points = x + 1j * (y - _PALM_BELOW)
        colour = np.median(canvas[(abs(x) < 0.36) & (abs(y) < 0.1)], 0)
        inset = _inset(points)
        roundness = 0.7 + 0.3 * np.sqrt((inset / 0.06).clip(0, 1))
        cover = (inset * portrait.face_px + 0.5).clip(0, 1)
        shadow = (0.5 + _inset(points - _SHADOW_OFFSET) / (2 * _SHADOW_BLUR)).clip(0, 1)
        hidden = 1 - (1 - cover) * (1 - _SHADOW * shadow)
        self._layers = np.dstack([(cover * roundness)[..., None] * colour, hidden]).astype(np.float32)

    def over(self, canvas: np.ndarray, x: float) -> np.ndarray:
        """A copy of `canvas`, with the palm `x` face widths to the right of the middle of the face."""
        shift = np.array([[1, 0, x * self._face_px], [0, 1, 0]])
        layers = cv2.warpAffine(self._layers, shift, canvas.shape[1::-1])
        return canvas * (1 - layers[..., 3:]) + layers[..., :3]


def _inset(points: np.ndarray) -> np.ndarray:
    """How far inside the hand's outline each point is."""
    insets = []
    for start, end, radius in _HAND_PARTS:
        along = ((points - start) / (end - start)).real.clip(0, 1)
        insets.append(radius - abs(points - start - along * (end - start)))
    return np.max(insets, 0)
